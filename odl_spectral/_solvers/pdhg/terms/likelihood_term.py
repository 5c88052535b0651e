from ..linearisation.likelihood import LikelihoodTerm  # noqa: F401  # ALIAS
