"""Which channel measures which views."""

import math

import numpy as np

from .._errors import non_negative, one_of, whole

PATTERNS = ("full", "switching", "short")


def scan_angles(
    pattern: str, views: int, *, channels: int = 2, fan_angle: float = 0.0, gap: float = 0.0
) -> list[np.ndarray]:
    """Each channel's angles, taken from `views` even steps per turn. All angles are in radians.

    ``"full"``
        Every channel measures every view.
    ``"switching"``
        kVp switching: the channels take turns, view by view.
    ``"short"``
        One short scan after another, each covering π + `fan_angle` (the whole fan). The next starts `gap`
        after the end of the last, rounded to a whole step.
    """
    pattern = one_of("pattern", pattern, PATTERNS)
    step = 2 * np.pi / whole("views", views, least=whole("channels", channels))
    if pattern == "short":
        steps = math.ceil((np.pi + non_negative("fan_angle", fan_angle)) / step - 1e-9)
        stride = steps + round(non_negative("gap", gap) / step)
        return [(n * stride + np.arange(steps + 1)) * step for n in range(channels)]
    turn = np.arange(views) * step
    return [turn[n::channels] if pattern == "switching" else turn.copy() for n in range(channels)]
