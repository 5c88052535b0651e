"""The noise that a correlation between cells hides.

A scintillator, or charge sharing, spreads each photon over neighbouring cells and rows. Their differences then show
only a part of the noise. An image is made of the low frequencies, which have all of it, so the noise model needs the
noise power spectrum at zero frequency, S₀.

The difference between two adjacent runs of n cells has the variance V(n) = S₀ (1 − c / n), once the runs are wider than
the blur. So S₀ = 2 V(2n) − V(n). An object's traces, in contrast, go on growing with the width of the runs.
"""

import numpy as np
from scipy import ndimage

from .high_pass import (
    ALONG_VIEWS,
    BIN_AXIS,
    FEWEST_READINGS,
    ROW_AXIS,
    VIEW_AXIS,
    brightness_classes,
    filters_for,
    high_pass,
    usable_differences,
)

_RUN = 3  # n: about as many cells as share a photon
_CLASS_SIZE = 10 * FEWEST_READINGS  # the fewest readings in a class of brightness
_RATIO_ERROR = 4.0  # of a ratio of two variances from the medians of N differences, times √N
_EVIDENCE = 3.0  # standard errors, by which such a ratio must exceed another to count as larger
_OBJECT_GROWTH = 2  # a variance that grows so many times from the narrow runs to the wide ones is the object's
_MOST_FACTOR = 100.0  # by which a blur is believed to hide the variance


def estimate_blur_factor(transmission: np.ndarray, good: np.ndarray, brightness: np.ndarray) -> float:
    """Estimate S₀ along the bins, over the variance that `high_pass` shows. It is 1 if there is no correlation.

    All three arrays are a sample ``[view, row, bin]``.
    """
    if len(filters_for(good.shape)) < 2:
        return 1.0
    along_views = ndimage.correlate1d(transmission, ALONG_VIEWS, VIEW_AXIS)
    return _estimate_factor(high_pass(transmission), along_views, good, brightness, BIN_AXIS, _RUN)


def estimate_row_factor(transmission: np.ndarray, good: np.ndarray, brightness: np.ndarray) -> float:
    """Estimate S₀ across the rows, over the variance within one. The sample's rows must be neighbours."""
    run = min(_RUN, (good.shape[ROW_AXIS] - 1) // 4)
    if run < 1 or not filters_for(good.shape):
        return 1.0
    differences = high_pass(transmission)
    return _estimate_factor(differences, differences, good, brightness, ROW_AXIS, run)


def _estimate_factor(
    shown: np.ndarray, noise: np.ndarray, good: np.ndarray, brightness: np.ndarray, axis: int, run: int
) -> float:
    """Return S₀ of the `noise` along an axis, over the variance of what is `shown`, from runs of so many cells."""
    usable = ndimage.minimum_filter1d(usable_differences(good), 4 * run + 1, axis, mode="constant")
    if usable.sum() < _CLASS_SIZE:
        return 1.0
    classes = brightness_classes(brightness[usable], _CLASS_SIZE)
    of_cells = _median_squares(shown[usable], classes)
    if not (of_cells > 0).all():
        return 1.0
    narrow = _median_squares(_run_differences(noise, run, axis)[usable], classes) / of_cells
    wide = _median_squares(_run_differences(noise, 2 * run, axis)[usable], classes) / of_cells

    # The object only raises the ratios, so those that agree with the least are the ones to go by.
    error = _RATIO_ERROR / len(classes[0]) ** 0.5
    is_quiet = narrow <= narrow.min() * (1 + _EVIDENCE * error)
    at_narrow = float(narrow[is_quiet].mean())
    at_wide = float(wide[is_quiet].mean())
    is_proven = at_narrow > 1 + _EVIDENCE * error / is_quiet.sum() ** 0.5
    if not is_proven or at_wide >= _OBJECT_GROWTH * at_narrow:
        return 1.0
    # A blur has most of its effect on narrow runs. Any further growth is noise in the ratios, or the object.
    still_to_come = np.clip(at_wide - at_narrow, 0, (at_narrow - 1) / 2)
    return float(min(at_narrow + 2 * still_to_come, _MOST_FACTOR))


def _run_differences(values: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Return the differences between adjacent runs of `length` cells, scaled to keep the variance of white noise."""
    taps = np.repeat([1, -1], length) / (2 * length) ** 0.5
    return ndimage.correlate1d(values, taps, axis)


def _median_squares(differences: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
    """Return the median of the squared differences in each class, which is in proportion to their noise's variance."""
    return np.array([np.median(differences[members] ** 2) for members in classes])
