"""The thresholds that project onto an ℓ₁ ball, on plain arrays.

The nearest point of the ball Σ |v| ≤ radius has each magnitude |v| lowered by one threshold t, but not below zero.
"""

import numpy as np

from .simd import kernel

_MAX_NEWTON_STEPS = 200  # only a safeguard, since the iteration ends by itself


@kernel
def l1_threshold(magnitudes: np.ndarray, radius: float, guess: float) -> float:
    """Return the t ≥ 0 for which Σ max(magnitudes − t, 0) = radius, or 0 if the sum is already less.

    That sum is convex and piecewise linear in t, and its slope is minus the count of the magnitudes above t. So
    Newton's method lands below the root after one step from any `guess`, and then climbs to it in finitely many, with
    no sorting.
    """
    values = magnitudes.reshape(-1)
    rounded = np.empty(1, values.dtype)
    threshold = guess
    previous_count = -1
    for step in range(_MAX_NEWTON_STEPS):
        # The threshold and a zero in the precision of the values keep the inner loop in that precision.
        rounded[0] = threshold
        level = rounded[0]
        zero = level - level

        excess = 0.0
        count = 0
        for index in range(values.size):
            excess += max(values[index] - level, zero)
            count += values[index] > level

        if count == 0 and step == 0 and threshold > 0:
            threshold = 0.0  # the guess is above all values, where the sum has no slope
        elif count == 0 or count == previous_count:
            break  # the last step stayed on one linear piece, so it was exact
        else:
            threshold = max(level + (excess - radius) / count, 0.0)
            previous_count = count
    return threshold


def weighted_l1_threshold(magnitudes: np.ndarray, weights: np.ndarray, radius: float) -> float:
    """Return the t ≥ 0 for which Σ weights · max(magnitudes − t, 0) = radius, or 0 if the sum is already less.

    If just the k largest magnitudes were above it, t would be (Σ weights · magnitudes − radius) / Σ weights, with sums
    over those k. The true t is the largest of these candidates.
    """
    descending = np.argsort(magnitudes, axis=None)[::-1]
    sorted_magnitudes = magnitudes.ravel()[descending]
    sorted_weights = weights.ravel()[descending].astype(float)
    candidates = (np.cumsum(sorted_weights * sorted_magnitudes) - radius) / np.cumsum(sorted_weights)
    return max(float(candidates.max()), 0.0)
