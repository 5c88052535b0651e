"""Hot, weak and dead cells: short runs of cells that stand out from their neighbours in most views.

A centred wall marks the same cells in all views too. But its shadow has a tail towards the axis, and it falls on the
other side of the axis and on the other channels as well. A wire on the axis has only that last witness.

Arrays ``[row, run]`` have a value for each run of `width` bins, at the number of its first bin.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..._findings import Finding
from ..._statistics.robust import SIGNIFICANT, error_of_median, robust_std
from .channel import BlockMeans, ChannelCorrection
from .evidence import BRIGHT_FRINGE, OVER_OTHER_CHANNEL, OVER_WITNESS

_WIDEST_RUN = 3  # bad cells side by side
_SIDE = 3  # cells on each side of a run, with which it is compared
_HIDDEN = 2  # standard errors, by which noise may hide what a witness sees
_OVER_SLOPE = 2 * OVER_WITNESS  # times the change from bin to bin, by which a run at a detector's end must stand out
_PHOTOELECTRIC_MARGIN = 2  # on the ratio of two channels' photoelectric absorptions, which fall as the energy cubed
_ABOVE_AIR = 0.5  # of a bright run's contrast, that must lie above the level of air to prove it hot
_OPAQUE = 3.0  # in -ln transmission: a lone cell that is so much darker is reported even without proof
_SAMPLED_VIEWS = 90  # at most, to judge how near the axis a wire would have to be


@dataclass(frozen=True, eq=False)
class _Contrasts:
    """How each run and the cells beside it depart from a smooth profile, in -ln transmission.

    Attributes
    ----------
    values, errors
        ``[filter, row, run]``: the medians over the blocks, and their standard errors. There is a filter for each cell
        of the run, which gives its departure from the parabola through both sides. The next gives the step between
        the sides, and the last two the curvature of each side.
    """

    width: int
    values: np.ndarray
    errors: np.ndarray

    @functools.cached_property
    def size(self) -> np.ndarray:
        """The least departure ``[row, run]`` of any of the run's cells."""
        return np.abs(self.values[: self.width]).min(axis=0)

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The most ``[filter, row, run]`` that the size of each value could be, given its noise."""
        return np.abs(self.values) + _HIDDEN * self.errors


def leave_out_bad_cells(
    channels: Sequence[ChannelCorrection], gain_errors: Sequence[float], energies: Sequence[float]
) -> None:
    """Leave out the cells that stand out as no object could make them, and report those that may be dead.

    Each channel has a standard deviation of its cells' gains, and a mean energy in keV.
    """
    bad = [np.zeros(channel.good.shape[1:], bool) for channel in channels]
    opaque = []
    for width in range(1, _WIDEST_RUN + 1):
        contrasts = [_measure_contrasts(channel.block_means, width) for channel in channels]
        for number, (channel, own) in enumerate(zip(channels, contrasts, strict=True)):
            profile = np.median(channel.block_means.means, axis=0)
            stands_out = _stands_out(own, profile, gain_errors[number])

            is_no_object = _is_unseen_in_own_channel(channel, own) | _is_brighter_than_air(own, profile)
            for other, theirs, their_energy in zip(channels, contrasts, energies, strict=True):
                if channel.shares_cells_with(other):
                    is_no_object |= _is_unseen_in_other_channel(own, theirs, their_energy / energies[number])

            bad[number] |= _cells_of_runs(stands_out & is_no_object, width)
            if width == 1:
                opaque.append(stands_out & _is_opaque(own))

    for channel, bad_cells, opaque_cells in zip(channels, bad, opaque, strict=True):
        bad_cells &= channel.good.any(axis=0)
        text = f"hot, weak or dead cells are left out ({channel.name_cells(bad_cells)})"
        channel.leave_out(bad_cells, "bad cell", text)
        _report_unproven(channel, opaque_cells & channel.good.any(axis=0))


def _report_unproven(channel: ChannelCorrection, cells: np.ndarray) -> None:
    """Report the opaque cells ``[row, bin]`` that stay in use, if there are any."""
    if cells.any():
        text = (
            f"{channel.name_cells(cells)} is dark in every view. That is a dense wire on the axis, or else a dead "
            "cell, which needs a 0 in the channel's mask"
        )
        channel.findings.append(Finding("bad cell", text))


def _cells_of_runs(runs: np.ndarray, width: int) -> np.ndarray:
    """Return the mask ``[row, bin]`` of all cells in the runs of a mask ``[row, run]``."""
    row_count, run_count = runs.shape
    cells = np.zeros((row_count, run_count + width - 1), bool)
    for step in range(width):
        cells[:, step : step + run_count] |= runs
    return cells


@functools.cache
def _filters(width: int) -> np.ndarray:
    """Return the filters ``[filter, cell]`` of `_Contrasts`, over a run and the cells on both of its sides."""
    x = np.arange(width + 2 * _SIDE) - _SIDE - (width - 1) / 2  # in bins from the middle of the run
    identity = np.eye(len(x))
    is_side = np.abs(x) > width / 2

    def fit(cells: np.ndarray, degree: int) -> np.ndarray:
        """Return the matrix from these cells' values to the coefficients of their polynomial, the highest first."""
        return np.linalg.pinv(np.vander(x[cells], degree + 1))

    parabola_in_run = np.vander(x[~is_side], 3) @ fit(is_side, degree=2) @ identity[is_side]
    departures = identity[~is_side] - parabola_in_run

    is_left = is_side & (x < 0)
    is_right = is_side & (x > 0)
    middle_from_left = fit(is_left, degree=1)[-1] @ identity[is_left]
    middle_from_right = fit(is_right, degree=1)[-1] @ identity[is_right]

    curvatures = np.diff(identity, 2, axis=0)
    return np.vstack([departures, middle_from_left - middle_from_right, curvatures[0], curvatures[-1]])


def _measure_contrasts(blocks: BlockMeans, width: int) -> _Contrasts:
    """Apply the filters to every run of `width` bins, and keep what lasts through the blocks."""
    # A bad cell's own noise says nothing, so each cell gets that of its neighbours.
    cell_errors = np.median(blocks.errors, axis=0, keepdims=True)
    cell_errors = ndimage.median_filter(cell_errors, (1, 1, 2 * _SIDE + 1))
    means = _windows(blocks.means, width)
    variances = _windows(cell_errors**2, width)[0]

    values = []
    errors = []
    for taps in _filters(width).astype(np.float32):
        by_block = means @ taps
        lasting = np.median(by_block, axis=0)
        scatter = robust_std(by_block - lasting, axis=0)
        noise = np.sqrt(variances @ taps**2)
        values.append(lasting)
        errors.append(error_of_median(np.maximum(scatter, noise), len(by_block)))
    return _Contrasts(width, np.array(values), np.array(errors))


def _windows(values: np.ndarray, width: int) -> np.ndarray:
    """Return each run with its sides, ``[block, row, run, cell]``. Beyond the detector's ends, cells are reflected."""
    padded = np.pad(values, [(0, 0), (0, 0), (_SIDE, _SIDE)], mode="reflect").astype(np.float32)
    return sliding_window_view(padded, width + 2 * _SIDE, axis=2)


def _stands_out(contrasts: _Contrasts, profile: np.ndarray, gain_error: float) -> np.ndarray:
    """Tell for each run whether all of its cells depart by more than its sides, the noise and the gains explain.

    `profile` is each cell's usual -ln transmission, ``[row, bin]``.
    """
    width = contrasts.width
    departures = np.abs(contrasts.values[:width])
    roughness_beside = np.abs(contrasts.values[width:]).max(axis=0)
    errors = np.hypot(contrasts.errors[:width], gain_error)
    stands_out = (departures > roughness_beside + SIGNIFICANT * errors).all(axis=0)

    # The runs at the ends are compared with their own reflection, which turns a slope into a peak.
    for end in (slice(None, 2 * _SIDE), slice(-2 * _SIDE, None)):
        slope = np.median(np.abs(np.diff(profile[:, end])), axis=1, keepdims=True)
        stands_out[:, end] &= contrasts.size[:, end] > _OVER_SLOPE * slope
    return stands_out


def _is_unseen_in_own_channel(channel: ChannelCorrection, contrasts: _Contrasts) -> np.ndarray:
    """Tell for each run whether the cells beside it, or else those opposite, show too little for it to be a wall."""
    width = contrasts.width
    beside = contrasts.bounds[width:].max(axis=0)

    opposite_runs = _mean_over_runs(channel.opposite_bins, width) - (width - 1) / 2
    departures_and_step = contrasts.bounds[: width + 1].max(axis=0)
    last_run = len(opposite_runs) - 1
    below = np.clip(np.nan_to_num(np.floor(opposite_runs)).astype(int), 0, last_run)
    above = np.clip(np.nan_to_num(np.ceil(opposite_runs)).astype(int), 0, last_run)
    opposite = np.maximum(departures_and_step[:, below], departures_and_step[:, above])
    opposite[:, np.isnan(opposite_runs)] = np.inf

    is_unseen = contrasts.size > OVER_WITNESS * np.minimum(beside, opposite)
    return is_unseen & ~_could_be_a_wire(channel, width)


def _could_be_a_wire(channel: ChannelCorrection, width: int) -> np.ndarray:
    """Tell for each run whether the shadow of some point stays within it through the scan, as near the axis.

    In a view with the unit normal n, the point p lies n · p from the central ray. So the point that best stays at the
    distance 1 solves n · p = 1 for all views by least squares, and its miss grows in proportion to the distance.
    """
    rays = channel.rays
    if rays is None:
        return np.ones(channel.good.shape[2] - width + 1, bool)
    views = slice(None, None, math.ceil(rays.view_count / _SAMPLED_VIEWS))
    directions = rays.lines(views).direction
    central = directions[:, :, directions.shape[2] // 2]
    normals = central.T / np.hypot(*central)[:, None]  # but for a quarter turn, which does not change the miss
    point = np.linalg.lstsq(normals, np.ones(len(normals)))[0]
    relative_miss = np.median(np.abs(1 - normals @ point))

    distances = rays.distances()
    bins_from_axis = np.abs(_mean_over_runs(distances / np.gradient(distances), width))
    return relative_miss * bins_from_axis < (width + 1) / 2


def _mean_over_runs(values: np.ndarray, width: int) -> np.ndarray:
    """Return the mean ``[run]`` of values ``[bin]`` in each run."""
    return np.convolve(values, np.ones(width) / width, "valid")


def _is_unseen_in_other_channel(own: _Contrasts, theirs: _Contrasts, energy_ratio: float) -> np.ndarray:
    """Tell for each run whether another channel, of `energy_ratio` times our energy, shows too little of it."""
    most_contrast_ratio = max(OVER_OTHER_CHANNEL, _PHOTOELECTRIC_MARGIN * energy_ratio**3)
    return own.size > most_contrast_ratio * theirs.bounds[: own.width].max(axis=0)


def _is_brighter_than_air(contrasts: _Contrasts, profile: np.ndarray) -> np.ndarray:
    """Tell for each run whether its first cell is brighter than its sides, and clearly brighter than air."""
    is_bright = contrasts.values[0] < 0
    above_air = -profile[:, : is_bright.shape[1]]
    return is_bright & (above_air > np.maximum(_ABOVE_AIR * contrasts.size, BRIGHT_FRINGE))


def _is_opaque(contrasts: _Contrasts) -> np.ndarray:
    """Tell for each single cell whether it is far darker than two sides that agree with each other."""
    darker_by = contrasts.values[0]
    step_between_sides = contrasts.bounds[1]
    return darker_by > np.maximum(_OPAQUE, OVER_WITNESS * step_between_sides)
