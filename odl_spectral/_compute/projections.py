"""The projection onto an ℓ₁ ball, on plain arrays."""

import numpy as np

from .simd import kernel


@kernel
def l1_threshold(magnitudes: np.ndarray, radius: float, guess: float) -> float:
    """The t >= 0 for which Σ max(magnitudes - t, 0) = radius, or 0 if the sum is already less.

    That sum is convex and piecewise linear in t. So Newton's method lands below the root after one step from
    any `guess`, and then climbs to it in finitely many, with no sorting.
    """
    values = magnitudes.reshape(-1)
    level = np.empty(1, values.dtype)
    threshold, previous = guess, -1
    for step in range(200):
        level[0] = threshold
        limit, excess, count = level[0], 0.0, 0
        for n in range(values.size):
            excess += max(values[n] - limit, limit - limit)
            count += values[n] > limit
        if count == 0 and step == 0 and threshold > 0:
            threshold = 0.0
        elif count == 0 or count == previous:
            break
        else:
            threshold, previous = max(limit + (excess - radius) / count, 0.0), count
    return threshold


def weighted_l1_threshold(magnitudes: np.ndarray, weights: np.ndarray, radius: float) -> float:
    """`l1_threshold` for Σ weights · max(magnitudes - t, 0), by sorting."""
    order = np.argsort(magnitudes, axis=None)[::-1]
    values, weights = magnitudes.ravel()[order], weights.ravel()[order].astype(float)
    return max(float(((np.cumsum(weights * values) - radius) / np.cumsum(weights)).max()), 0.0)
