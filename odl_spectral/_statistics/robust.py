"""Measures of noise that a few outliers do not disturb."""

import numpy as np

SIGNIFICANT = 6.0  # standard deviations, which noise reaches once in 10⁹ readings

_STD_PER_MEDIAN = 1.4826  # a Gaussian's standard deviation, over the median of its absolute values
_MEDIAN_OVER_MEAN = 1.25  # the standard error of a Gaussian sample's median, over that of its mean


def robust_std(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the standard deviation about zero of the Gaussian bulk of `values`."""
    return _STD_PER_MEDIAN * np.median(np.abs(values), axis)


def error_of_median(std: np.ndarray, count: int) -> np.ndarray:
    """Return the standard error of the median of `count` values that each have this standard deviation."""
    return _MEDIAN_OVER_MEAN * std / count**0.5
