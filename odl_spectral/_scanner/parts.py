"""Smaller scans from a large one: a slab of a volume with the rays that see it, and a preview with larger cells."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import odl

from .._compute.memory import needed_bytes
from .._errors import InputError
from .._model.acquisition import Acquisition
from .._operators.channel import Channel
from .._operators.geometry import with_cells
from .._operators.model import SpectralModel, forward_of
from .._tomo.heights import crossing, height_ranges
from .._types import ImageSpace
from .scan import ChannelData, Scan, Window, part_of_data, scan_from, source_of, with_source

_OVERLAP = 3  # slices past each end of a slab, for which all rays are kept too, so that the prior sees no edge there
_THINNEST = 4  # slices; thinner slabs save next to nothing
_BINNED_TOGETHER = 2**24  # readings


@dataclass(frozen=True)
class Slab:
    """Some slices of a volume, each channel's views and rows that see them, and the memory that solving them takes."""

    slices: slice
    windows: tuple[Window, ...]
    bytes: float


def has_slabs(acquisition: Acquisition) -> bool:
    return acquisition.grid.ndim == 3 and not acquisition.is_stack and acquisition.can_change_grid


def slabs(model: SpectralModel, count: int, is_quick: bool = False) -> list[Slab]:
    """The volume in so many parts. `is_quick` counts the memory of two-step."""
    acquisition = forward_of(model).acquisition
    grid, found = acquisition.grid, []
    side, all_rays = grid.cell_sides[2], [part.rays for part in acquisition.sets if part.rays is not None]
    radius = max(rays.scanned_radius for rays in all_rays)
    for first, stop in itertools.pairwise(grid.shape[2] * n // count for n in range(count + 1)):
        low, high = grid.axes[2][[first, stop - 1]] + side * (_OVERLAP + 1) * np.array([-1, 1])
        seen = [crossing(rays, radius, low, high) for rays in all_rays]
        if None in seen and count == 1:
            raise InputError("no ray of a channel crosses the volume; check row_size, row_offset and pitch")
        windows = [window or (slice(None), slice(0, 1)) for window in seen]
        ranges = [[z[w] for z in height_ranges(rays, radius)] for rays, w in zip(all_rays, windows, strict=True)]
        depth = max(stop - first, *(int((top.max() - bottom.min()) / side) for bottom, top in ranges))
        shapes = [(*ranges[n][0].shape, all_rays[n].shape[-1]) for n in acquisition.set_of]
        needed = needed_bytes((*grid.shape[:2], depth), shapes, len(model.materials), grid.dtype, is_quick)
        found.append(Slab(slice(first, stop), tuple(windows[n] for n in acquisition.set_of), needed))
    return found


def slab_count(model: SpectralModel, memory: float, is_quick: bool) -> int:
    """The least number of parts of which each fits into `memory`."""
    count, most = 1, max(1, model.space.shape[2] // _THINNEST)
    while (needed := max(slab.bytes for slab in slabs(model, count, is_quick))) > memory:
        if count == most:
            raise InputError(
                f"even the thinnest parts of this volume need {needed / 1e9:.2g} GB of memory, but {memory / 1e9:.2g} "
                "GB are allowed; allow more, or use bin"
            )
        count = min(most, max(count + 1, round(1.2 * count)))
    return count


def slab_scan(scan: Scan, slab: Slab) -> Scan:
    model, partition = scan.model, scan.model.space.partition
    channels = [
        _with_cells(channel, views, channel.geometry.det_partition[:, rows], lambda a, rows=rows: _rows(a, rows))  # type: ignore[misc]
        for channel, (views, rows) in zip(model.channels, slab.windows, strict=True)
    ]
    space = odl.uniform_discr_frompartition(partition[:, :, slab.slices], model.space.dtype, weighting=1.0)
    return scan_from(SpectralModel(space, model.materials, channels), part_of_data(scan, slab.windows))


def _rows(cells: np.ndarray, rows: slice) -> np.ndarray:
    return cells[rows] if cells.ndim == 3 and len(cells) > 1 else cells


def _with_cells(
    channel: Channel, views: slice, cells: odl.RectPartition, convert: Callable[[np.ndarray], np.ndarray]
) -> Channel:
    """`convert` takes values ``[(row,) bin, any]`` from the channel's cells to the new ones."""
    photons, calibration = channel.spectrum.photons, channel.calibration
    if calibration is not None and calibration.cells is not None:
        terms = np.moveaxis(convert(np.moveaxis(np.array(calibration.cells), 0, -1)), -1, 0)
        calibration = dataclasses.replace(calibration, cells=tuple(terms))
    spectrum = dataclasses.replace(channel.spectrum, photons=convert(photons) if photons.ndim > 1 else photons)
    return Channel(with_cells(channel.geometry, views, cells), spectrum, channel.detector, calibration=calibration)


def binned(scan: Scan, size: int) -> Scan:
    """With `size` bins and rows summed into one cell, and pixels that much wider. Leftover cells are dropped."""
    model, acquisition = scan.model, forward_of(scan.model).acquisition
    if any(isinstance(channel.geometry, odl.Operator) for channel in model.channels):
        raise InputError("bin needs each channel's geometry, but a channel has a projector of its own")
    if (least := min(n for shape in acquisition.shapes for n in shape[1:] if n > 1)) < size:
        raise InputError(f"bin = {size} is more than the detector's {least} bins or rows")
    channels = []
    for channel in model.channels:
        old = channel.geometry.det_partition
        counts = np.maximum(np.array(old.shape) // size, 1)
        ends = old.min_pt + old.cell_sides * np.minimum(counts * size, old.shape)
        cells = odl.uniform_partition(old.min_pt, ends, counts.tolist())
        channels.append(_with_cells(channel, slice(None), cells, lambda a: _sums(a, size, range(a.ndim - 1), np.mean)))
    coarse = SpectralModel(
        _coarser(model.space, size, acquisition.is_stack), model.materials, channels, backend=model.backend
    )
    return with_source(scan_from(coarse, _binned_data(scan, size)), source_of(scan))


def _coarser(space: ImageSpace, size: int, is_stack: bool) -> ImageSpace:
    counts, high = -(-np.array(space.shape) // size), space.max_pt.copy()
    if is_stack:
        counts[2] = max(space.shape[2] // size, 1)
        high[2] = space.min_pt[2] + space.cell_sides[2] * min(counts[2] * size, space.shape[2])
    return odl.uniform_discr(space.min_pt, high, counts.tolist(), dtype=space.dtype, weighting=1.0)


def _binned_data(scan: Scan, size: int) -> list[ChannelData]:
    """Read a few views at a time, since the whole may not fit into memory."""
    shapes = [space.shape for space in scan.model.range]
    count = min(1 + sum(int(np.prod(shape)) for shape in shapes) // _BINNED_TOGETHER, *(shape[0] for shape in shapes))
    pieces = []
    for n in range(count):
        windows = [(slice(shape[0] * n // count, shape[0] * (n + 1) // count), slice(None)) for shape in shapes]
        pieces.append([_summed(channel, size) for channel in part_of_data(scan, windows)])
    channels = []
    for own in zip(*pieces, strict=True):
        signal, air = (np.concatenate([piece[n] for piece in own]) for n in (0, 1))
        photons, variance = own[0][2:]
        transmission = signal / np.where(air > 0, air, 1)
        floor = transmission.min(where=transmission > 0, initial=1) / 2
        deficit = np.where(air > 0, np.maximum(floor - transmission, 0), 0)
        channels.append(
            ChannelData(
                -np.log(np.maximum(transmission, floor)) * (air > 0),
                np.maximum(air.max(axis=0, keepdims=True), 1e-9) if photons else None,
                None if (air > 0).all() else air > 0,
                deficit if deficit.any() else None,
                variance and variance * size ** (air.ndim - 1),
            )
        )
    return channels


def _summed(channel: ChannelData, size: int) -> tuple[np.ndarray, np.ndarray, bool, float | None]:
    """The counts with the object and in air, whether they are true counts, and the variance of one cell in the dark."""
    readings, axes = channel.readings(), range(1, channel.data.ndim)
    air = np.ones_like(channel.data) * (1 if channel.mask is None else channel.mask)
    air *= 1 if channel.photons is None else channel.photons
    sums = _sums(readings.transmission * air, size, axes, np.sum), _sums(air, size, axes, np.sum)
    return *sums, channel.photons is not None, channel.dark_variance


def _sums(values: np.ndarray, size: int, axes: Sequence[int], reduce: Callable[..., np.ndarray]) -> np.ndarray:
    for axis in axes:
        if (count := values.shape[axis] // size) > 0:
            kept = values[(slice(None),) * axis + (slice(count * size),)]
            values = reduce(kept.reshape(*values.shape[:axis], count, size, *values.shape[axis + 1 :]), axis=axis + 1)
    return values
