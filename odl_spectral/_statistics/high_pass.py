"""Telling the noise of readings from the object, by the differences between neighbours.

An object's sinogram is smooth nearly everywhere, and noise is not. So a high-pass filter leaves mostly noise, and a
robust variance ignores the edges that remain. All functions work on a sample ``[view, row, bin]`` of one channel.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

VIEW_AXIS = 0
ROW_AXIS = 1
BIN_AXIS = 2

# All filters have the norm 1, so that they keep the variance of white noise.
ALONG_VIEWS = np.array([1, -4, 6, -4, 1]) / 70**0.5  # the fourth difference
ALONG_BINS = np.array([1, -2, 1]) / 6**0.5  # the second difference
_ACROSS_A_VIEW = np.array([1, 0, -1]) / 2**0.5

FEWEST_READINGS = 100  # from which a variance is estimated

_SAMPLE = 120_000  # readings that are enough to estimate a channel's noise
_BLOCK_ROWS = 24
_FEWEST_BLOCK_VIEWS = 16
_MOST_CLASSES = 10  # of brightness
_FEW_PHOTONS = 15  # below this, differences are too far from Gaussian to be clipped
_CLIP = 3.0  # standard deviations, beyond which a difference is taken for an edge
_CLIPPINGS = 3  # times that the variance is estimated anew from the differences that are kept
_CLIPPED_VARIANCE = 0.9733  # of a standard Gaussian that is cut at ±_CLIP
_MEDIAN_SQUARE = 0.455  # of a standard Gaussian


def sample_rows(values: ArrayLike, shape: tuple[int, ...], bin_axis: int) -> np.ndarray:
    """Return as few detector rows as give enough readings, as ``[view, row, bin]`` in double precision.

    `values` broadcast against a sinogram of this `shape`, whose bins lie along `bin_axis`.
    """
    sinogram = np.moveaxis(np.broadcast_to(values, shape), bin_axis, -1)
    if sinogram.ndim == 1:
        sinogram = sinogram[None, None]
    elif sinogram.ndim == 2:
        sinogram = sinogram[:, None]
    rows = sinogram.shape[1]
    stride = min(max(1, sinogram.size // _SAMPLE), rows)
    return sinogram[:, stride // 2 :: stride].astype(float)


def sample_block(values: ArrayLike, shape: tuple[int, ...], bin_axis: int) -> np.ndarray:
    """Return neighbouring rows from the middle of a detector, in as few views as give enough readings.

    The arguments and the axes are those of `sample_rows`.
    """
    sinogram = np.moveaxis(np.broadcast_to(values, shape), bin_axis, -1)
    first_row = max(sinogram.shape[ROW_AXIS] - _BLOCK_ROWS, 0) // 2
    block = sinogram[:, first_row : first_row + _BLOCK_ROWS]
    return block[: max(_SAMPLE // block[0].size, _FEWEST_BLOCK_VIEWS)].astype(float)


def filters_for(shape: tuple[int, ...]) -> dict[int, np.ndarray]:
    """Return the high-pass filters by their axis, but for those that a sample of this shape is too short for."""
    filters = {VIEW_AXIS: ALONG_VIEWS, BIN_AXIS: ALONG_BINS}
    return {axis: taps for axis, taps in filters.items() if shape[axis] > 2 * len(taps)}


def high_pass(values: np.ndarray) -> np.ndarray:
    """Return differences along the views and the bins, which keep white noise as strong and little of an object."""
    for axis, taps in filters_for(values.shape).items():
        values = ndimage.correlate1d(values, taps, axis, mode="nearest")
    return values


def band_pass(values: np.ndarray) -> np.ndarray:
    """Return what `high_pass` does, but from the middle frequencies along the views, where an object has far more."""
    values = ndimage.correlate1d(values, _ACROSS_A_VIEW, VIEW_AXIS, mode="nearest")
    if BIN_AXIS in filters_for(values.shape):
        values = ndimage.correlate1d(values, ALONG_BINS, BIN_AXIS, mode="nearest")
    return values


def high_pass_variance(variances: np.ndarray) -> np.ndarray:
    """Return the variances after `high_pass` of independent readings that have these. They are local means."""
    for axis, taps in filters_for(variances.shape).items():
        variances = ndimage.correlate1d(variances, taps**2, axis, mode="nearest")
    return variances


def usable_differences(good: np.ndarray) -> np.ndarray:
    """Return the mask of the places where `high_pass` takes only `good` readings, and none beyond the sample's ends."""
    for axis, taps in filters_for(good.shape).items():
        good = ndimage.minimum_filter1d(good, len(taps), axis, mode="constant")
    return good


def robust_variance(differences: np.ndarray, signal: float = math.inf) -> float:
    """Estimate the variance of the noise in `differences`, without the large ones that edges leave.

    `signal` is the mean of the readings, in the same units. If it stands for few photons, large differences are part
    of the noise, and all count.
    """
    squares = differences**2
    plain_variance = float(squares.mean())
    if signal**2 < _FEW_PHOTONS * plain_variance:
        return plain_variance

    variance = float(np.median(squares)) / _MEDIAN_SQUARE
    for _ in range(_CLIPPINGS):
        is_noise = squares <= _CLIP**2 * variance
        variance = float(squares[is_noise].mean()) / _CLIPPED_VARIANCE
    return variance


def brightness_classes(brightness: np.ndarray, class_size: int) -> list[np.ndarray]:
    """Sort the indices of a vector into equal classes of rising brightness, with at least `class_size` members each.

    Too few readings for that make one class.
    """
    count = int(np.clip(brightness.size // class_size, 1, _MOST_CLASSES))
    return np.array_split(np.argsort(brightness), count)
