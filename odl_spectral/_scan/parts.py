"""The parts of a cone-beam scan that is too large to solve as one, and the memory that they take.

A *slab* is some of the volume's slices, with all rays that see them. A *band* is some of the detector's rows, with all
slices that they see. Iterative methods solve slabs. Two-step is linear after its first step, so it adds up bands.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .._compute.memory import Solver, gigabytes, needed_bytes
from .._errors import InputError
from .._model.forward import ForwardModel
from .._tomo.grid import Grid
from .._tomo.heights import find_crossing_rays, height_ranges
from .._tomo.rays import Rays
from .._types import Cuts
from .bands import split_evenly
from .lazy import LazyScan
from .resampling import ALL, Selection
from .scan import ArrayScan

_OVERLAP = 4  # slices past each end of a slab, whose rays are kept too, so that the prior sees no edge there
_THINNEST = 4  # slices or rows; thinner parts save next to nothing
_GROWTH = 1.1  # by which the number of parts is raised, until each fits into memory


@dataclass(frozen=True)
class Part:
    """Some slices of a volume, and the rays from which they are reconstructed.

    Attributes
    ----------
    selections
        For each set of rays, the views and rows that are used.
    bytes
        The memory that solving the part takes.
    cuts
        For a band: whether other bands lie before it and after it.
    is_probe
        Whether it is solved only to see how well the data fit, which no band can show.
    """

    slices: slice
    selections: tuple[Selection, ...]
    bytes: float
    cuts: Cuts | None = None
    is_probe: bool = False

    def grid(self, whole: Grid) -> Grid:
        """Return the part's voxels, given those of the whole volume."""
        x, y, z = whole.axes
        return dataclasses.replace(whole, axes=(x, y, z[self.slices]))

    def read(self, scan: LazyScan) -> ArrayScan:
        """Read this part of the whole scan."""
        return scan.select(self.selections, self.grid(scan.model.grid))


def slabs(model: ForwardModel, count: int, solver: Solver = "default") -> list[Part]:
    """Return the volume as `count` slabs, with the memory that this `solver` takes for each."""
    return [slab(model, slices, solver) for slices in split_evenly(range(model.grid.shape[2]), count)]


def slab(model: ForwardModel, slices: slice = ALL, solver: Solver = "default") -> Part:
    """Return these slices with all rays that see them, and the memory that this `solver` takes for them."""
    grid = model.grid
    all_rays = _cone_beams(model)
    radius = max(rays.scanned_radius for rays in all_rays)
    z = grid.axes[2][slices]
    margin = _OVERLAP * grid.cell_sides[2]

    selections = []
    shapes = []
    depth = len(z)  # the slices that are solved for, which must hold all that the selected rays cross
    for rays in all_rays:
        window = find_crossing_rays(rays, radius, z[0] - margin, z[-1] + margin)
        if window is None and len(z) == grid.shape[2]:
            raise InputError("no ray of a channel crosses the volume; check row_size, row_offset and pitch")
        views, rows = window or (ALL, slice(0, 1))  # a channel that misses the slab keeps one row, to stay a channel
        bottom, top = height_ranges(rays, radius)
        height = top[views, rows].max() - bottom[views, rows].min()
        depth = max(depth, int(height / grid.cell_sides[2]))
        selections.append(Selection(views, rows))
        shapes.append((*bottom[views, rows].shape, rays.shape[-1]))

    needed = _bytes_to_solve(model, depth, [shapes[ray_set] for ray_set in model.acquisition.set_of], solver)
    return Part(slices, tuple(selections), needed)


def bands(model: ForwardModel, count: int) -> list[Part]:
    """Return the detector as `count` bands, whose two-step images add up. In their midst is a thin slab as a probe.

    Slabs far from the source's plane would share most of their rays, and decompose them again and again.
    """
    all_rows = _rows_that_see_the_volume(model)
    parts = [_band(model, rows, all_rows) for rows in split_evenly(all_rows, count)]

    source_height = _cone_beams(model)[0].source_heights[0]
    central = int(np.abs(model.grid.axes[2] - source_height).argmin())
    probe = slab(model, slice(central, central + 1), "two-step")
    parts.insert((count + 1) // 2, dataclasses.replace(probe, is_probe=True))
    return parts


def _band(model: ForwardModel, rows: slice, all_rows: range) -> Part:
    """Return these of `all_rows`, with the slices into which they are backprojected."""
    rays = _cone_beams(model)[0]
    z = model.grid.axes[2]
    cuts = (rows.start > all_rows.start, rows.stop < all_rows.stop)
    bottoms, tops = height_ranges(rays, float(model.grid.distance_from(rays.axis).max()))
    rows_go_up = tops[0, 0] <= tops[0, -1]
    is_cut_below, is_cut_above = cuts if rows_go_up else cuts[::-1]

    # Past the detector's ends the outermost rows stand in for the missing ones, and so reach the volume's ends.
    reach = slice(max(rows.start - 1, 0), rows.stop + 1)
    first = 0
    stop = len(z)
    if is_cut_below:
        first = min(int(np.searchsorted(z, bottoms[0, reach].min())), len(z) - 1)
    if is_cut_above:
        stop = max(int(np.searchsorted(z, tops[0, reach].max())), first + 1)

    shape = (rays.shape[0], rows.stop - rows.start, rays.shape[2])
    needed = _bytes_to_solve(model, stop - first, [shape] * len(model.channels), "two-step")
    return Part(slice(first, stop), (Selection(rows=rows),) * len(model.acquisition.sets), needed, cuts)


def part_count(model: ForwardModel, memory: float, solver: Solver) -> int:
    """Return the least number of parts of which each fits into `memory` bytes."""
    is_two_step = solver == "two-step"
    length = len(_rows_that_see_the_volume(model)) if is_two_step else model.grid.shape[2]
    most = max(1, length // _THINNEST)
    count = 1
    while True:
        parts = bands(model, count) if is_two_step and count > 1 else slabs(model, count, solver)
        needed = max(part.bytes for part in parts)
        if needed <= memory:
            return count
        if count == most:
            raise InputError(
                f"even the thinnest parts of this volume need {gigabytes(needed)} of memory, but {memory / 1e9:.2g} "
                "GB are allowed; allow more, or use bin"
            )
        count = min(most, max(count + 1, round(_GROWTH * count)))


def _cone_beams(model: ForwardModel) -> list[Rays]:
    """Return the rays of each set."""
    return [ray_set.rays for ray_set in model.acquisition.sets if ray_set.rays is not None]


def _rows_that_see_the_volume(model: ForwardModel) -> range:
    """Return those of the first channel's rows whose rays cross the volume."""
    all_rows = range(model.acquisition.shapes[0][1])
    return all_rows[slab(model).selections[0].rows]


def _bytes_to_solve(model: ForwardModel, slices: int, shapes: list[tuple[int, ...]], solver: Solver) -> float:
    """Return the memory for so many slices, from sinograms of these shapes, one for each channel."""
    return needed_bytes(
        (*model.grid.shape[:2], slices),
        shapes,
        ray_sets=len(model.acquisition.sets),
        materials=len(model.materials),
        dtype=model.grid.dtype,
        solver=solver,
    )
