"""Parts of a volume: the rays that see some slices, and the pieces of one that is too large to solve as one."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import odl

from .._compute.memory import Solver, gigabytes, needed_bytes
from .._errors import InputError
from .._model.acquisition import Acquisition
from .._odl.channel import Channel
from .._odl.geometry import with_cells
from .._odl.model import SpectralModel, forward_of
from .._odl.scan import Scan, Window, part_of_data, scan_from
from .._tomo.heights import crossing, height_ranges
from .._types import Cuts

_OVERLAP = 3  # slices past each end of a slab, for which all rays are kept too, so that the prior sees no edge there
_THINNEST = 4  # slices or rows; thinner parts save next to nothing


@dataclass(frozen=True)
class Part:
    """Some slices of a volume, each channel's views and rows that see them, and the memory that solving them takes.

    Attributes
    ----------
    cuts
        If the rows are only a band of those that see the slices: whether more bands lie before and after it.
    is_probe
        Whether it is solved only to see how the data fit, which no band can show.
    """

    slices: slice
    windows: tuple[Window, ...]
    bytes: float
    cuts: Cuts | None = None
    is_probe: bool = False


def has_slabs(acquisition: Acquisition) -> bool:
    return acquisition.grid.ndim == 3 and not acquisition.is_stack and acquisition.can_change_grid


def slabs(model: SpectralModel, count: int, solver: Solver = "default") -> list[Part]:
    """The volume in so many parts. Their memory is that of this `solver`."""
    ends = (model.space.shape[2] * n // count for n in range(count + 1))
    return [slab(model, slice(first, stop), solver) for first, stop in itertools.pairwise(ends)]


def slab(model: SpectralModel, slices: slice, solver: Solver = "default") -> Part:
    """Some slices, with all rays that see them."""
    acquisition = forward_of(model).acquisition
    grid, all_rays = acquisition.grid, [part.rays for part in acquisition.sets if part.rays is not None]
    side, radius, z = grid.cell_sides[2], max(rays.scanned_radius for rays in all_rays), grid.axes[2][slices]
    seen = [crossing(rays, radius, *(z[[0, -1]] + side * (_OVERLAP + 1) * np.array([-1, 1]))) for rays in all_rays]
    if None in seen and len(z) == grid.shape[2]:
        raise InputError("no ray of a channel crosses the volume; check row_size, row_offset and pitch")
    windows = [window or (slice(None), slice(0, 1)) for window in seen]
    ranges = [[ends[w] for ends in height_ranges(rays, radius)] for rays, w in zip(all_rays, windows, strict=True)]
    depth = max(len(z), *(int((top.max() - bottom.min()) / side) for bottom, top in ranges))
    shapes = [(*ranges[n][0].shape, all_rays[n].shape[-1]) for n in acquisition.set_of]
    needed = needed_bytes((*grid.shape[:2], depth), shapes, len(all_rays), len(model.materials), grid.dtype, solver)
    return Part(slices, tuple(windows[n] for n in acquisition.set_of), needed)


def _needed_rows(model: SpectralModel) -> range:
    """Those of the first channel that see the volume."""
    return range(model.range[0].shape[1])[slab(model, slice(None)).windows[0][1]]


def bands(model: SpectralModel, count: int) -> list[Part]:
    """For two-step: the detector in so many bands of rows, whose images add up, and in their midst a thin probe.

    Slabs far from the source's plane would share most of their rays, and decompose them again and again.
    """
    acquisition = forward_of(model).acquisition
    grid, rays, channels = acquisition.grid, acquisition.rays[0], len(acquisition.rays)
    assert rays is not None
    rows, z, found = _needed_rows(model), grid.axes[2], []
    bottom, top = (ends[0] for ends in height_ranges(rays, float(grid.distance_from(rays.axis).max())))
    for first, stop in itertools.pairwise(rows.start + len(rows) * n // count for n in range(count + 1)):
        cuts, reach = (first > rows.start, stop < rows.stop), slice(max(first - 1, 0), stop + 1)
        # Past the detector's ends, the outermost rows stand in for the missing ones.
        below, above = cuts if top[0] <= top[-1] else cuts[::-1]
        low = min(int(np.searchsorted(z, bottom[reach].min())), len(z) - 1) if below else 0
        high = max(int(np.searchsorted(z, top[reach].max())), low + 1) if above else len(z)
        shapes = [(rays.shape[0], stop - first, rays.shape[2])] * channels
        needed = needed_bytes((*grid.shape[:2], high - low), shapes, 1, len(model.materials), grid.dtype, "two-step")
        found.append(Part(slice(low, high), ((slice(None), slice(first, stop)),) * channels, needed, cuts))
    level = int(np.abs(z - rays.heights[0][0]).argmin())
    probe = dataclasses.replace(slab(model, slice(level, level + 1), "two-step"), is_probe=True)
    return [*found[: (count + 1) // 2], probe, *found[(count + 1) // 2 :]]


def parts_of(model: SpectralModel, count: int, solver: Solver) -> list[Part]:
    return bands(model, count) if solver == "two-step" and count > 1 else slabs(model, count, solver)


def slab_count(model: SpectralModel, memory: float, solver: Solver) -> int:
    """The least number of parts of which each fits into `memory`."""
    count, most = 1, max(1, (len(_needed_rows(model)) if solver == "two-step" else model.space.shape[2]) // _THINNEST)
    while (needed := max(part.bytes for part in parts_of(model, count, solver))) > memory:
        if count == most:
            raise InputError(
                f"even the thinnest parts of this volume need {gigabytes(needed)} of memory, but {memory / 1e9:.2g} "
                "GB are allowed; allow more, or use bin"
            )
        count = min(most, max(count + 1, round(1.1 * count)))
    return count


def rows_scan(scan: Scan, rows: slice) -> Scan:
    """A cone beam with only these of its detector's rows."""
    return part_scan(scan, Part(slice(None), ((slice(None), rows),) * len(scan.model.channels), 0))


def part_scan(scan: Scan, part: Part) -> Scan:
    model, partition = scan.model, scan.model.space.partition
    channels = [
        channel_with_cells(channel, views, channel.geometry.det_partition[:, rows], lambda a, rows=rows: _rows(a, rows))  # type: ignore[misc]
        for channel, (views, rows) in zip(model.channels, part.windows, strict=True)
    ]
    space = odl.uniform_discr_frompartition(partition[:, :, part.slices], model.space.dtype, weighting=1.0)
    return scan_from(SpectralModel(space, model.materials, channels), part_of_data(scan, part.windows))


def _rows(cells: np.ndarray, rows: slice) -> np.ndarray:
    return cells[rows] if cells.ndim == 3 and len(cells) > 1 else cells


def channel_with_cells(
    channel: Channel, views: slice, cells: odl.RectPartition, convert: Callable[[np.ndarray], np.ndarray]
) -> Channel:
    """`convert` takes values ``[(row,) bin, any]`` from the channel's cells to the new ones."""
    photons, calibration = channel.spectrum.photons, channel.calibration
    if calibration is not None and calibration.cells is not None:
        terms = np.moveaxis(convert(np.moveaxis(np.array(calibration.cells), 0, -1)), -1, 0)
        calibration = dataclasses.replace(calibration, cells=tuple(terms))
    spectrum = dataclasses.replace(channel.spectrum, photons=convert(photons) if photons.ndim > 1 else photons)
    detector = dataclasses.replace(channel.detector, lag_start="settled") if views.start else channel.detector
    return Channel(with_cells(channel.geometry, views, cells), spectrum, detector, calibration=calibration)
