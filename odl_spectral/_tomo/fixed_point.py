"""Positions along a ray as fixed-point integers, in which the projectors step without accumulating rounding errors.

A position p stands for p / ONE pixels. The pixel at or below it is ``p >> FRACTION_BITS``, and it lies
``(p & FRACTION_MASK) / ONE`` of the way to the next.
"""

import numpy as np

FRACTION_BITS = 32
ONE = 1 << FRACTION_BITS
FRACTION_MASK = ONE - 1


def to_fixed_point(pixels: np.ndarray) -> np.ndarray:
    """Return the nearest fixed-point numbers."""
    return np.rint(pixels * ONE).astype(np.int64)


def steps_inside(start: np.ndarray, slope: np.ndarray, limit: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each line the first step n, and the last plus one, at which 0 ≤ start + n · slope < limit.

    `start` and `slope` are in fixed point, `limit` is in pixels, and n is in ``range(steps)``. The arithmetic is
    exact, so a kernel that takes just these steps needs no checks of its indices.
    """
    highest = limit * ONE - 1
    rising_start = np.where(slope < 0, highest - start, start)  # a falling line is mirrored into a rising one
    rise = np.maximum(np.abs(slope), 1)
    first = np.clip(-(rising_start // rise), 0, steps)
    stop = np.clip((highest - rising_start) // rise + 1, first, steps)

    is_level = slope == 0
    starts_inside = (start >= 0) & (start <= highest)
    first[is_level] = 0
    stop[is_level] = np.where(starts_inside[is_level], steps, 0)
    return first, stop
