"""Cells that are stuck at one value. They have no noise, and no object can take that away."""

import numpy as np
from scipy import ndimage

from .channel import ChannelCorrection

_STILL = 0.05  # of the change from view to view that is expected, which a stuck cell stays below
_NOISE_STEP = 2  # standard deviations of a reading: no more change than this is expected of any cell
_BINS_BESIDE = 16  # on each side, among which some cell must change
_LEAST_PAIRS = 0.5  # the share of pairs of successive views in which a cell must be good, to be judged
_LEAST_PHOTONS = 4  # in a reading. A cell that gets fewer may read nothing in most views


def leave_out_stuck_cells(channel: ChannelCorrection) -> None:
    """Leave out the cells that stay as they are from view to view, between cells that do not."""
    good_pairs = channel.good[1:] & channel.good[:-1]
    total_change = np.abs(np.diff(channel.transmission, axis=0)).sum(axis=0, where=good_pairs)
    change = total_change / np.maximum(good_pairs.sum(axis=0), 1)

    window = _BINS_BESIDE + 1
    most_on_left = ndimage.maximum_filter1d(change, window, origin=_BINS_BESIDE // 2, mode="constant")
    most_on_right = ndimage.maximum_filter1d(change, window, origin=-_BINS_BESIDE // 2, mode="constant")

    # A starved cell changes little too, but no less than its noise.
    level = np.mean(channel.transmission, axis=0)
    shot = np.mean(channel.shot, axis=0)
    noise = np.sqrt(shot * np.maximum(level, 0))
    expected_change = np.minimum(np.minimum(most_on_left, most_on_right), _NOISE_STEP * noise)

    can_be_judged = (good_pairs.mean(axis=0) > _LEAST_PAIRS) & (level > _LEAST_PHOTONS * shot)
    is_stuck = can_be_judged & (change < _STILL * expected_change)
    channel.leave_out(is_stuck, "bad cell", f"stuck cells are left out ({channel.name_cells(is_stuck)})")
