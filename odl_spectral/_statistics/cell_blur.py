"""The noise that a blur between cells hides.

A scintillator shares each photon among neighbouring cells. Their noise is then correlated, and their differences show
only a part of it. The difference between the means of two runs of cells shows more, and it levels off once the runs are
wider than the blur. An object's traces, in contrast, go on growing with the width.
"""

import numpy as np
from scipy import ndimage

from .high_pass import (
    ALONG_VIEWS,
    BIN_AXIS,
    FEWEST_READINGS,
    VIEW_AXIS,
    brightness_classes,
    filters_for,
    high_pass,
    usable_differences,
)

_NARROW_RUN = 3  # cells, about as many as share a photon
_WIDE_RUN = 2 * _NARROW_RUN  # cells, at which the noise must be levelling off
_CLASS_SIZE = 10 * FEWEST_READINGS  # the fewest readings in a class of brightness
_LEAST_FACTOR = 1.35  # a smaller factor is no evidence of blur
_MOST_FACTOR = 100.0  # by which a blur is believed to hide the variance
_OBJECT_GROWTH = 2  # a variance that grows so many times from the narrow runs to the wide ones is the object's


def estimate_blur_factor(transmission: np.ndarray, good: np.ndarray, brightness: np.ndarray) -> float:
    """Estimate how many times larger the variance is than neighbouring cells show. It is 1 if there is no blur.

    All three arrays are a sample ``[view, row, bin]``.
    """
    has_good_runs = ndimage.minimum_filter1d(good, 2 * _WIDE_RUN + 1, BIN_AXIS, mode="constant")
    usable = usable_differences(good) & has_good_runs
    has_both_filters = len(filters_for(good.shape)) == 2
    if usable.sum() < _CLASS_SIZE or not has_both_filters:
        return 1.0

    classes = brightness_classes(brightness[usable], _CLASS_SIZE)
    along_views = ndimage.correlate1d(transmission, ALONG_VIEWS, VIEW_AXIS)
    of_cells = _median_squares(high_pass(transmission)[usable], classes)
    of_narrow_runs = _median_squares(_run_differences(along_views, _NARROW_RUN)[usable], classes)
    of_wide_runs = _median_squares(_run_differences(along_views, _WIDE_RUN)[usable], classes)
    if not (of_cells > 0).all():
        return 1.0

    # The object only raises the ratio, so the class with the least is the one to go by.
    quietest = np.argmin(of_narrow_runs / of_cells)
    factor = float(of_narrow_runs[quietest] / of_cells[quietest])
    if factor <= _LEAST_FACTOR:
        return 1.0
    growth = float(of_wide_runs[quietest] / of_narrow_runs[quietest])
    if growth >= _OBJECT_GROWTH:
        return 1.0
    return min(factor * max(growth, 1), _MOST_FACTOR)


def _run_differences(values: np.ndarray, length: int) -> np.ndarray:
    """Return the differences between adjacent runs of `length` cells, scaled to keep the variance of white noise."""
    taps = np.repeat([1, -1], length) / (2 * length) ** 0.5
    return ndimage.correlate1d(values, taps, BIN_AXIS)


def _median_squares(differences: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
    """Return the median of the squared differences in each class, which is in proportion to their noise's variance."""
    return np.array([np.median(differences[members] ** 2) for members in classes])
