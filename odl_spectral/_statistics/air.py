"""Which of a detector's cells see only air."""

import numpy as np
from scipy import ndimage

_AIR = 0.01  # of the deepest shadow: a cell whose mean is darker than air by less sees only air


def cells_in_air(transmission: np.ndarray) -> np.ndarray:
    """Return the mask ``[1, row, bin]`` of the cells that only ever see air, from readings ``[view, row, bin]``."""
    means = transmission.mean(axis=0, keepdims=True)
    deepest_shadow = max(1 - float(means.min()), 0)
    return ndimage.minimum_filter1d(means, 3) > 1 - _AIR * deepest_shadow
