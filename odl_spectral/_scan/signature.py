"""A few numbers that tell one scan from another, so that a result knows its own."""

import numpy as np

from .._compute.arrays import sketch
from .._odl.model import forward_of
from .._odl.scan import Scan, part_of_data

_TOLERANCE = 1e-5  # above the rounding of a saved and loaded scan, and below the noise of 10⁹ photons


def signature(scan: Scan) -> np.ndarray:
    """The `sketch` of each channel's readings, spectrum and cells. Of a volume, only the middle row is read."""
    model = forward_of(scan.model)
    rows = [slice(shape[1] // 2, shape[1] // 2 + 1) for shape in model.acquisition.shapes if len(shape) == 3]
    windows = [(slice(None), row) for row in rows] or [(slice(None), slice(None))] * len(model.spectra)
    arrays = [channel.data * channel.good for channel in part_of_data(scan, windows)]
    arrays += [t.mean_attenuation.reshape(len(model.materials), -1).mean(axis=1) for t in model.transmissions]
    arrays += [np.zeros(1) if rays is None else rays.distances() for rays in model.acquisition.rays]
    return np.array([sketch(array) for array in arrays])


def is_same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and bool((np.abs(first - second) <= _TOLERANCE * first[:, :1] + 1e-9).all())
