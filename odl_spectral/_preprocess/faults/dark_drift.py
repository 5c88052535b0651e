"""Telling a drift of the dark level from one of the tube.

Cells in air show both alike. But the tube scales every reading, while the dark level adds to it, which behind an object
is far more. A line that is measured twice, from opposite sides and at different times, must read the same both times.
"""

import numpy as np

from ..._errors import InputError
from ..._tomo.offset import ConjugateRays
from .channel import ChannelCorrection

_BRIGHTNESS_FLOOR = 0.05  # transmission: darker pairs of rays weigh alike, and brighter ones less
_PAIRS_PER_INDEPENDENT = 10  # neighbouring pairs share their errors, since the sinogram is smoothed
_PROOF = 3.0  # standard errors, by which the dark level's share of the drift must exceed one half
_MOST_SHARE = 1.5  # a larger share is the work of something else, such as motion


def is_drift_in_dark_level(channel: ChannelCorrection, output: np.ndarray) -> bool:
    """Tell whether opposite rays prove that a dark level made air read `output` ``[view]``, and not the tube."""
    rays = channel.rays
    if rays is None or rays.is_helical:
        return False
    row = rays.central_row() if rays.is_cone else 0
    readings = (channel.transmission / channel.air)[:, row].astype(float)
    good = channel.good[:, row]
    if not good.any():
        return False
    if_tube = readings / output[:, None]
    if_dark = (readings - output[:, None]) / output.mean() + 1
    try:
        ours, opposite = ConjugateRays(if_tube, good, rays).pairs()
        ours_if_dark, opposite_if_dark = ConjugateRays(if_dark, good, rays).pairs()
    except InputError:  # the orbit is no circle, or there is no object
        return False

    # The differences that are left by taking it for the tube are fitted by those that a dark level would leave.
    weights = 1 / (np.abs(ours + opposite) / 2 + _BRIGHTNESS_FLOOR)
    left = weights * (ours - opposite)
    expected = left - weights * (ours_if_dark - opposite_if_dark)
    power = expected @ expected
    if not power:
        return False
    share = left @ expected / power
    error = np.sqrt(_PAIRS_PER_INDEPENDENT * np.sum((expected * (left - share * expected)) ** 2)) / power
    return bool(0.5 + _PROOF * error < share < _MOST_SHARE)
