"""The three ways to change which rays a scan has: selecting some, binning them, and padding the detector.

A `Resampling` says what becomes of one set of rays, and of any array that has a value for each of its readings or
cells. All that a channel holds then follows from that: its spectrum, its calibration, its readings and their noise.
"""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._compute.arrays import bin_along, slice_along
from .._compute.blockwise import compute_in_blocks, elementwise
from .._model.acquisition import Acquisition, RaySet
from .._model.channel import ChannelModel
from .._model.forward import ForwardModel
from .._tomo.grid import Grid
from .._types import Views
from .readings import Noise, Readings

ALL = slice(None)
Kind = TypeVar("Kind", bound="Resampling")
_LEAST_PHOTONS = 1e-9  # in a new cell that has no good part, since photons must be positive


class Resampling(abc.ABC):
    """A change of the views or the cells of a sinogram ``[view, bin]`` or ``[view, row, bin]``."""

    @abc.abstractmethod
    def ray_set(self, ray_set: RaySet) -> RaySet:
        """Return the new rays."""

    @abc.abstractmethod
    def array(self, values: np.ndarray, rank: int, own_axes: int = 0) -> np.ndarray:
        """Resample an array that broadcasts against a sinogram with `rank` axes.

        It may have so many `own_axes` after the sinogram's, such as one for energy. An axis along which it does not
        vary stays as small as it is, and an array that does not change is returned itself.
        """

    def readings(self, readings: Readings) -> Readings:
        """Return the new readings."""
        return readings.map_arrays(lambda values: self.array(values, len(readings.shape)))

    def noise(self, noise: Noise, rank: int) -> Noise:
        """Return the noise of the new readings."""
        return noise.map_arrays(lambda values: self.array(values, rank))

    def channel(self, channel: ChannelModel, rank: int) -> ChannelModel:
        """Return the channel with its spectra and its calibration given for the new cells."""
        spectrum = channel.spectrum
        photons = self.array(spectrum.photons, rank, own_axes=1)
        if photons is not spectrum.photons:
            spectrum = dataclasses.replace(spectrum, photons=photons)

        effective = dataclasses.replace(
            channel.effective,
            weights=self.array(channel.effective.weights, rank, own_axes=1),
            efficiency=self.array(channel.effective.efficiency, rank),
        )

        calibration = channel.calibration
        if calibration is not None and calibration.cells is not None:
            terms = [self.array(np.array(term), rank) for term in calibration.cells]
            calibration = dataclasses.replace(calibration, cells=tuple(terms))
        return dataclasses.replace(channel, spectrum=spectrum, effective=effective, calibration=calibration)


@dataclass(frozen=True, eq=False)
class Selection(Resampling):
    """Some of the views, and some of the rows if the detector has any."""

    views: Views = dataclasses.field(default_factory=lambda: ALL)
    rows: slice = dataclasses.field(default_factory=lambda: ALL)

    def ray_set(self, ray_set: RaySet) -> RaySet:
        """Return the selected rays."""
        assert ray_set.rays is not None
        rays = ray_set.rays.of_views(self.views)
        if rays.is_cone:
            rays = rays.with_rows(rays.row_positions[self.rows])
        return RaySet(rays, rays.shape, trust=ray_set.trust)

    def array(self, values: np.ndarray, rank: int, own_axes: int = 0) -> np.ndarray:
        """Return the selected part of an array."""
        view_axis = np.ndim(values) - own_axes - rank
        if _varies(values, view_axis):
            values = values[self.views]
        row_axis = view_axis + 1
        if rank == 3 and self.rows != ALL and _varies(values, row_axis):
            values = values[slice_along(row_axis, self.rows)]
        return values

    def readings(self, readings: Readings) -> Readings:
        """Return the selected readings. Their arrays all get the sinogram's axes, so that bands can be joined."""
        rank = len(readings.shape)
        with_all_axes = readings.map_arrays(lambda values: values.reshape((1,) * (rank - values.ndim) + values.shape))
        selected = super().readings(with_all_axes)
        skipped_rows = int(self.rows.start or 0) if rank == 3 else 0
        return dataclasses.replace(selected, first_row=readings.first_row + skipped_rows)

    def channel(self, channel: ChannelModel, rank: int) -> ChannelModel:
        """Return the channel for the selected cells. After views that are skipped, a detector's lag has settled."""
        channel = super().channel(channel, rank)
        if isinstance(self.views, slice) and self.views.start:
            detector = dataclasses.replace(channel.detector, lag_start="settled")
            readout = dataclasses.replace(channel.readout, lag_start="settled")
            channel = dataclasses.replace(channel, detector=detector, readout=readout)
        return channel


@dataclass(frozen=True)
class Binning(Resampling):
    """Cells that each cover so many `bins` and `rows`. What is left over at the far ends is dropped.

    Attributes
    ----------
    adds_counts
        If true, a new cell adds up the counts of its good parts, as a detector with larger cells would. Otherwise it
        is the plain mean of its parts, and good only if all are. That keeps a known `Noise` exact.
    """

    bins: int
    rows: int = 1
    adds_counts: bool = False

    def ray_set(self, ray_set: RaySet) -> RaySet:
        """Return the rays through the middles of the new cells."""
        assert ray_set.rays is not None
        rays = ray_set.rays.with_bins(bin_along(ray_set.rays.along_detector(), self.bins, 0))
        if rays.is_cone:
            rays = rays.with_rows(bin_along(rays.row_positions, self.rows, 0))
        trust = None if ray_set.trust is None else self.array(ray_set.trust, len(rays.shape))
        return RaySet(rays, rays.shape, trust=trust)

    def array(self, values: np.ndarray, rank: int, own_axes: int = 0) -> np.ndarray:
        """Return the mean of an array over each new cell."""
        bin_axis = np.ndim(values) - own_axes - 1

        def average(part: np.ndarray) -> np.ndarray:
            """Average along the bins, and then along the rows."""
            if _varies(part, bin_axis):
                part = bin_along(part, self.bins, bin_axis)
            if rank == 3 and _varies(part, bin_axis - 1):
                part = bin_along(part, self.rows, bin_axis - 1)
            return part

        if np.ndim(values) - own_axes < rank:
            return average(values)
        return compute_in_blocks(lambda views: average(values[views]), values.shape)

    def readings(self, readings: Readings) -> Readings:
        """Return the new cells' readings, as transmissions."""
        readings = readings.as_transmission()
        return self._add_counts(readings) if self.adds_counts else self._average(readings)

    def noise(self, noise: Noise, rank: int) -> Noise:
        """Return the noise of the means, whose variances fall with the number of cells in them."""
        means = super().noise(noise, rank)
        shot = elementwise(np.divide, means.shot, self._cell_count(rank))
        read = elementwise(np.divide, means.read, self._cell_count(rank))
        return dataclasses.replace(means, shot=shot, read=read)

    def _cell_count(self, rank: int) -> int:
        """Return how many of the old cells make one new one."""
        return self.bins * self.rows if rank == 3 else self.bins

    def _average(self, readings: Readings) -> Readings:
        """Return the mean transmission of each new cell."""
        rank = len(readings.shape)
        photons = None if readings.photons is None else self.array(readings.photons, rank)
        mask = None if readings.mask is None else self.array(readings.mask, rank) == 1
        return Readings(self.array(readings.transmission, rank), photons, mask, is_log=False)

    def _add_counts(self, readings: Readings) -> Readings:
        """Return the counts of each new cell's good parts, over their counts in air."""
        in_air = readings.good.astype(readings.values.dtype)
        if readings.photons is not None:
            in_air *= readings.photons
        counts = self._sum(readings.transmission * in_air)
        in_air = self._sum(in_air)
        good = in_air > 0

        photons = None
        if readings.photons is not None:
            photons = np.maximum(in_air.max(axis=0, keepdims=True), _LEAST_PHOTONS)
        dark_variance = readings.dark_variance
        if dark_variance is not None:
            dark_variance *= self._cell_count(in_air.ndim)
        return Readings(
            counts / np.where(good, in_air, 1),
            photons=photons,
            mask=None if good.all() else good,
            dark_variance=dark_variance,
            is_log=False,
        )

    def _sum(self, sinogram: np.ndarray) -> np.ndarray:
        """Return the sum of a whole sinogram over each new cell."""
        sizes = (self.rows, self.bins) if sinogram.ndim == 3 else (self.bins,)
        for axis, size in enumerate(sizes, start=1):
            count = sinogram.shape[axis] // size
            if count > 0:
                kept = sinogram[slice_along(axis, slice(count * size))]
                grouped = kept.reshape(*kept.shape[:axis], count, size, *kept.shape[axis + 1 :])
                sinogram = grouped.sum(axis=axis + 1)
        return sinogram


@dataclass(frozen=True)
class Padding(Resampling):
    """So many more bins `before` and `after` the detector's own. They repeat the outermost ones.

    Attributes
    ----------
    trust
        The share of a measured ray's weight that an added one has.
    """

    before: int
    after: int
    trust: float

    def ray_set(self, ray_set: RaySet) -> RaySet:
        """Return the rays of the wider detector."""
        assert ray_set.rays is not None
        positions = ray_set.rays.along_detector()
        spacing = positions[1] - positions[0]
        rays = ray_set.rays.with_bins(positions[0] + spacing * np.arange(-self.before, len(positions) + self.after))
        trust = np.pad(np.ones(len(positions)), (self.before, self.after), constant_values=self.trust)
        return RaySet(rays, rays.shape, trust=trust)

    def array(self, values: np.ndarray, rank: int, own_axes: int = 0) -> np.ndarray:
        """Return an array with its outermost values repeated."""
        bin_axis = np.ndim(values) - own_axes - 1
        if not _varies(values, bin_axis):
            return values
        widths = [(0, 0)] * values.ndim
        widths[bin_axis] = (self.before, self.after)
        if bin_axis == 0:
            return np.pad(values, widths, mode="edge")
        return compute_in_blocks(lambda run: np.pad(values[run], widths, mode="edge"), values.shape)

    def readings(self, readings: Readings) -> Readings:
        """Return the wider readings. The added ones are good and above any floor, for the caller to fill in."""
        rank = len(readings.shape)
        is_added = np.pad(np.zeros(readings.shape[-1], bool), (self.before, self.after), constant_values=True)
        wider = Readings(self.array(readings.data, rank), dark_variance=readings.dark_variance)
        if readings.photons is not None:
            wider = dataclasses.replace(wider, photons=self.array(readings.photons, rank))
        if readings.mask is not None:
            mask = elementwise(np.logical_or, self.array(readings.good, rank), is_added)
            wider = dataclasses.replace(wider, mask=mask)
        if readings.deficit is not None:
            deficit = elementwise(np.multiply, self.array(readings.deficit, rank), ~is_added)
            wider = dataclasses.replace(wider, deficit=deficit)
        return wider


def for_each_set(resampling: Kind | Sequence[Kind], model: ForwardModel) -> Sequence[Kind]:
    """Return one resampling for each of the model's sets of rays, from such a list or from one for all."""
    return resampling if isinstance(resampling, Sequence) else [resampling] * len(model.acquisition.sets)


def resample_model(model: ForwardModel, resamplings: Sequence[Resampling], grid: Grid | None = None) -> ForwardModel:
    """Return the model with one resampling applied to each of its sets of rays, and on `grid` if that is given.

    It needs ``acquisition.can_change_grid``, and one slice or volume.
    """
    old = model.acquisition
    sets = [resampling.ray_set(ray_set) for resampling, ray_set in zip(resamplings, old.sets, strict=True)]
    channels = [
        resamplings[ray_set].channel(channel, old.grid.ndim)
        for channel, ray_set in zip(model.channels, old.set_of, strict=True)
    ]
    return ForwardModel(Acquisition(grid or old.grid, sets, old.set_of), model.materials, channels)


def model_of_part(model: ForwardModel, selections: Sequence[Selection], grid: Grid | None = None) -> ForwardModel:
    """Return the model of a part of a volume. Sets of rays that differ only outside their selections become one."""
    selected = resample_model(model, selections, grid)
    distinct: list[RaySet] = []
    numbers = []
    for ray_set in selected.acquisition.sets:
        equal = [number for number, other in enumerate(distinct) if _have_same_rays(ray_set, other)]
        numbers.append(equal[0] if equal else len(distinct))
        if not equal:
            distinct.append(ray_set)
    if len(distinct) == len(numbers):
        return selected
    set_of = [numbers[ray_set] for ray_set in selected.acquisition.set_of]
    return ForwardModel(Acquisition(selected.grid, distinct, set_of), selected.materials, selected.channels)


def _have_same_rays(first: RaySet, second: RaySet) -> bool:
    """Tell whether two sets have the same rays in the same order."""
    assert first.rays is not None and second.rays is not None
    return first.rays.same_as(second.rays)


def _varies(values: np.ndarray, axis: int) -> bool:
    """Tell whether an array has this axis, counted from its first, and more than one value along it."""
    return axis >= 0 and values.shape[axis] > 1
