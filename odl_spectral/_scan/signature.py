"""A few numbers that tell one scan from another, so that a result knows its own."""

import numpy as np

from .._compute.arrays import sketch
from .lazy import LazyScan
from .resampling import Selection

_TOLERANCE = 1e-5  # above the rounding of a saved and loaded scan, and below the noise of 10⁹ photons
_ZERO = 1e-9  # the same for arrays that are all but zero


def signature(scan: LazyScan) -> np.ndarray:
    """Return the norm and one projection, ``[array, 2]``, of each channel's readings, spectrum and cells.

    Of a volume, only the middle row is read.
    """
    model = scan.model
    middle_rows = [_middle_row(shape) for shape in model.acquisition.shapes]
    arrays = [readings.data * readings.good for readings in scan.source.read(middle_rows)]
    for transmission in model.transmissions:
        arrays.append(transmission.mean_attenuation.reshape(len(model.materials), -1).mean(axis=1))
    for rays in model.acquisition.rays:
        arrays.append(np.zeros(1) if rays is None else rays.distances())
    return np.array([sketch(array) for array in arrays])


def _middle_row(shape: tuple[int, ...]) -> Selection:
    """Select the middle row of a sinogram of this shape, or all of one that has no rows."""
    if len(shape) < 3:
        return Selection()
    return Selection(rows=slice(shape[1] // 2, shape[1] // 2 + 1))


def is_same_scan(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two signatures agree, up to rounding."""
    if first.shape != second.shape:
        return False
    norms = first[:, :1]
    return bool((np.abs(first - second) <= _TOLERANCE * norms + _ZERO).all())
