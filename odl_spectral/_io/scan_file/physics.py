from .materials import parse_material as material_from  # noqa: F401  # ALIAS
