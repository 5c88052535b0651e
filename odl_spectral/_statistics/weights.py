"""The rays' weights in least squares."""

from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._scan.scan import ArrayScan


def ray_weights(scan: ArrayScan, statistical: bool) -> list[np.ndarray] | None:
    """Return each channel's weights, with a mean of 1 over the good rays and 0 elsewhere, or None if all are 1.

    A statistical weight is 1 / (v + mean v), where v = 1 / counts is the variance of a reading. The added mean stands
    for the error of the model. Without it the brightest rays would rule, and those graze the object, where pixels fit
    worst.
    """
    if not statistical and all(readings.mask is None for readings in scan.readings):
        return None
    masks = [readings.good for readings in scan.readings]
    if statistical:
        variances = _variances(scan)
        model_error = _mean_of_good(variances, masks)
        weights = [good / (variance + model_error) for good, variance in zip(masks, variances, strict=True)]
    else:
        weights = [good.astype(float) for good in masks]
    # The scale does not change the solution. A mean of 1 keeps the paper's step sizes meaningful.
    mean = _mean_of_good(weights, masks)
    return [(weight / mean).astype(scan.model.grid.dtype) for weight in weights]


def _variances(scan: ArrayScan) -> list[np.ndarray]:
    """Return each reading's variance in -ln transmission, which is one over its counts."""
    variances = []
    for channel, readings in enumerate(scan.readings):
        if readings.photons is None:
            raise InputError(
                f"statistical weights need the counts, but channel {channel + 1} has none; "
                'give its data as kind = "counts", or give its `photons` in air'
            )
        variances.append(np.exp(np.where(readings.good, readings.data, 0), dtype=float) / readings.photons)
    return variances


def _mean_of_good(sinograms: Sequence[np.ndarray], masks: Sequence[np.ndarray]) -> float:
    """Return the mean over the good rays of all channels."""
    total = sum(float(values.sum(where=good)) for values, good in zip(sinograms, masks, strict=True))
    return total / sum(int(good.sum()) for good in masks)
