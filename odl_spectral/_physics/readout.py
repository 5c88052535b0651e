from .effects import blur

blurred = blur  # ALIAS
