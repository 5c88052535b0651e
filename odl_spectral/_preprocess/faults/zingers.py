"""Zingers: direct hits on the sensor, which make single readings far too bright.

A gap in the object is as bright as a direct hit. But it is no brighter than air, and other channels see it too.
"""

from collections.abc import Sequence

import numpy as np

from ..._compute.arrays import fill_gaps
from ..._statistics.robust import SIGNIFICANT
from .channel import ChannelCorrection
from .evidence import BRIGHT_FRINGE, OVER_OTHER_CHANNEL, OVER_WITNESS

_VIEWS_AROUND = 1  # on each side of a reading, that belong to its surroundings
_BINS_AROUND = 2  # likewise
_LOW_RANK = 2  # the third darkest of the surroundings stands for their low end
_HIGH_RANK = -2  # and the second brightest for their high end, since a hit may cover two cells
_OVER_SURROUNDINGS = OVER_WITNESS / 2  # times their range, which spans both sides, if no other channel is a witness
_OVERSHOOT = 2  # times the rise from their median to their high end, by which an edge may leave a reading above air

Places = tuple[np.ndarray, ...]  # the views, rows and bins of some readings


def leave_out_zingers(channel: ChannelCorrection, witnesses: Sequence[ChannelCorrection], gain_error: float) -> None:
    """Leave out the readings far above their surroundings that no gap in the object explains.

    The `witnesses` are the other channels of the same rays. `gain_error` is the standard deviation of the cells' gains.
    """
    shape = channel.good.shape
    transmission = _fill_bad_readings(channel)
    peaks = _find_peaks(_anscombe(transmission, channel.shot, channel.read))

    # From here on, arrays have one value for each peak.
    value = transmission[peaks]
    shot = np.broadcast_to(channel.shot, shape)[peaks]
    read = np.broadcast_to(channel.read, shape)[peaks]
    air = np.broadcast_to(channel.air, shape)[peaks]
    around = _sort_surroundings(transmission, channel.view_order, peaks)
    low = np.maximum(around[_LOW_RANK], shot)  # one photon is the least that has a logarithm
    median = np.maximum(around[len(around) // 2], shot)
    high = np.maximum(around[_HIGH_RANK], shot)

    def exceeds(limit: np.ndarray) -> np.ndarray:
        """Tell which peaks lie above a transmission by more than their noise explains."""
        return _anscombe(value, shot, read) > _anscombe(limit, shot, read) + SIGNIFICANT

    gain_margin = SIGNIFICANT * gain_error
    stands_out = exceeds(high * (1 + gain_margin))
    is_above_air = exceeds(air * (1 + BRIGHT_FRINGE + gain_margin) + _OVERSHOOT * (high - median))

    contrast = np.log(np.maximum(value, shot) / high)
    range_around = np.log(high / low)
    if witnesses:
        seen = np.median([_largest_contrast(witness, channel.view_order, peaks) for witness in witnesses], axis=0)
        is_unwitnessed = contrast > np.maximum(OVER_OTHER_CHANNEL * seen, range_around)
    else:
        is_unwitnessed = contrast > _OVER_SURROUNDINGS * range_around

    zingers = np.zeros(shape, bool)
    zingers[peaks] = stands_out & (is_above_air | is_unwitnessed) & channel.good[peaks]
    text = f"{zingers.sum()} zingers, single readings far brighter than all around them, are left out"
    channel.leave_out(zingers, "zinger", text)


def _fill_bad_readings(channel: ChannelCorrection) -> np.ndarray:
    """Return the channel's transmissions, with those that are left out interpolated."""
    if channel.good.all():
        return channel.transmission
    transmission = channel.transmission.copy()
    fill_gaps(transmission[None], channel.good)
    return transmission


def _anscombe(transmission: np.ndarray, shot: np.ndarray, read: np.ndarray) -> np.ndarray:
    """Return the generalised Anscombe transform 2 √(T / shot + 3/8 + read / shot²), whose noise has unit variance."""
    shot = shot.astype(transmission.dtype)
    read = read.astype(transmission.dtype)
    return 2 * np.sqrt(np.maximum(transmission / shot + 3 / 8 + read / shot**2, 0))


def _find_peaks(values: np.ndarray) -> Places:
    """Find the values of unit noise that stand above both sides along the detector, alone or as one of a pair."""
    padded = np.pad(values, [(0, 0), (0, 0), (2, 2)], mode="reflect")
    lower_on_left = np.minimum(padded[..., :-4], padded[..., 1:-3])
    lower_on_right = np.minimum(padded[..., 3:-1], padded[..., 4:])
    sides = np.maximum(lower_on_left, lower_on_right, out=lower_on_left)
    return np.nonzero(values > sides + SIGNIFICANT)


def _sort_surroundings(values: np.ndarray, view_order: np.ndarray, places: Places) -> np.ndarray:
    """Return the values ``[rank, place]`` in the views and bins around each place, from the least to the greatest."""
    views, rows, bins = places
    positions = np.argsort(view_order)[views]
    neighbours = []
    for view_step in range(-_VIEWS_AROUND, _VIEWS_AROUND + 1):
        their_views = view_order[_reflect(positions + view_step, values.shape[0])]
        for bin_step in range(-_BINS_AROUND, _BINS_AROUND + 1):
            if view_step or bin_step:
                their_bins = _reflect(bins + bin_step, values.shape[2])
                neighbours.append(values[their_views, rows, their_bins])
    return np.sort(neighbours, axis=0)


def _reflect(index: np.ndarray, length: int) -> np.ndarray:
    """Return indices with those beyond either end of an axis reflected back into it."""
    last = length - 1
    return last - np.abs(last - np.abs(index))


def _largest_contrast(witness: ChannelCorrection, view_order: np.ndarray, places: Places) -> np.ndarray:
    """Return the most contrast that another channel may have at each place, given its noise. A bad reading has any."""
    transmission = _fill_bad_readings(witness)
    shot = np.broadcast_to(witness.shot, transmission.shape)[places]
    usual = np.maximum(np.median(_sort_surroundings(transmission, view_order, places), axis=0), shot)
    contrast = np.abs(transmission[places] / usual - 1)
    noise = np.sqrt(shot / usual)
    return np.where(witness.good[places], contrast + noise, np.inf)
