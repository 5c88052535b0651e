from ..linearisation.least_squares import WeightedLeastSquares  # noqa: F401  # ALIAS
