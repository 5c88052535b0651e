from .paper_scanners import paper_model  # noqa: F401  # ALIAS
