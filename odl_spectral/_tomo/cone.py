"""Joseph's projector for cone beams, and its exact transpose.

Seen from above, all rays of one detector column follow the same line. So each step along that line first
interpolates one whole column of voxels, in full vectors, and every ray of the detector column then
interpolates in z within it. There is a table per detector column, and none per ray.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._compute import scratch, simd, threads
from .._compute.simd import Lanes, inlined, kernel
from .._errors import InputError
from .grid import Grid
from .ray_table import ONE, steps_inside
from .rays import Rays, index_lines

_COLUMN = np.dtype(
    [(name, np.int64) for name in ("lead", "start", "slope", "first", "last")]
    # Step n lies at the fraction t + n · dt of the way to the detector, which is `reach` mm away from above.
    + [(name, np.float64) for name in ("t", "dt", "reach")]
)
_TALLEST = 2**20  # slices; the kernels hold heights in fixed point, which must not overflow
_VIEWS = 16  # traced together
_PLANES, _BINS = 32, 8  # a tile, whose voxels stay in the cache while all those views cross it
_APART = 3  # rows that are spread in turn, since one that shares a voxel with the last must wait for it
_WIDE = simd.lanes_of(16)
Visit = Callable[[int, slice, np.ndarray, np.ndarray], None]


class ConeTracer:
    """Line integrals in mm of volumes ``[x, y, z]`` along several sets of rays."""

    def __init__(self, ray_sets: Sequence[Rays], grid: Grid) -> None:
        self._shape, self._dtype = grid.shape, grid.dtype
        self._sets = [_tables(rays, grid) for rays in ray_sets]
        self._data_shapes = [rays.shape for rays in ray_sets]

    def through(self, images: Sequence[np.ndarray], count: int, visit: Visit) -> np.ndarray:
        """Trace `images`, and spread `count` others back, a few views at a time. Either may be none.

        `visit` gets the number of a set, some of its views, their paths, and room for the values that it wants spread,
        both ``[image, view, row, bin]``. The result is a view ``[image, x, y, z]``.
        """
        (source, voxels, lanes), (target, result, back_lanes) = self._buffer(len(images)), self._buffer(count)

        def pack(x: int) -> None:  # one plane at a time stays in the cache
            np.stack([image[x] for image in images], axis=-1, out=voxels[x])

        threads.each(pack, range(len(voxels) if images else 0), voxels.size)
        for n, ((columns, heights, scales), (total, rows, bins)) in enumerate(
            zip(self._sets, self._data_shapes, strict=True)
        ):
            rooms = [scratch.empty((min(_VIEWS, total), bins, rows, k), self._dtype) for k in (len(images), count)]
            for views in (slice(first, first + _VIEWS) for first in range(0, total, _VIEWS)):
                tables, (sums, values) = (columns[views], heights[views], scales), rooms
                sums, values = sums[: len(tables[1])], values[: len(tables[1])]
                if images:
                    threads.run(_trace, bins, sums.size * len(voxels), *tables, source, sums, lanes)
                    threads.run(_scale, len(sums), sums.size, *tables, sums)
                visit(n, views, sums.transpose(3, 0, 2, 1), values.transpose(3, 0, 2, 1))
                if count:
                    threads.run(_scale, len(values), values.size, *tables, values)
                    for lead, steps in enumerate(self._shape[:2]):
                        threads.run(_spread, steps, values.size * steps, lead, *tables, values, target, back_lanes)
        return np.moveaxis(result, -1, 0)

    def _buffer(self, count: int) -> tuple[np.ndarray, np.ndarray, Lanes]:
        """Zeros ``[padded x, padded y, padded z · material]``, the view of their voxels, and a lane for each image."""
        nx, ny, nz = self._shape
        depth = -(-(nz + 2) * count // len(_WIDE)) * len(_WIDE)
        packed = scratch.zeros((nx + 2, ny + 2, depth), self._dtype)
        voxels = packed[1:-1, 1:-1, count : (nz + 1) * count].reshape(nx, ny, nz, count)
        return packed, voxels, simd.lanes_of(count)


def _tables(rays: Rays, grid: Grid) -> tuple[Any, ...]:
    point, direction = index_lines(rays, grid)
    columns = np.empty(point.shape[1:], _COLUMN)
    columns["lead"] = np.abs(direction[1]) > np.abs(direction[0])
    columns["reach"] = np.hypot(*rays.lines()[1])
    for lead in (0, 1):
        chosen = columns["lead"] == lead
        (along, across), (speed, drift) = (a[[lead, 1 - lead]][:, chosen] for a in (point, direction))
        start = np.rint((across - along * drift / speed + 1) * ONE).astype(np.int64)
        slope = np.rint(drift / speed * ONE).astype(np.int64)
        first, last = steps_inside(start, slope, grid.shape[1 - lead] + 1, grid.shape[lead])
        values = {"start": start, "slope": slope, "first": first, "last": last}
        for name, value in (values | {"t": -along / speed, "dt": 1 / speed}).items():
            columns[name][chosen] = value
    source, detector, rows = rays.heights
    side = float(grid.cell_sides[2])
    # Per view, in voxels: the source's height in the padded volume, and the first row's height above it.
    heights = np.stack([source - grid.first[2] + side, detector + rows[0] - source], axis=1) / side
    pitch = (rows[-1] - rows[0]) / max(len(rows) - 1, 1) / side
    if np.abs(heights).max() + abs(pitch) * len(rows) > _TALLEST:
        raise InputError(
            f"the detector reaches {np.abs(detector[:, None] + rows).max():.3g} mm from the volume's plane, which is "
            f"{side:g} mm per slice; check row_size, row_offset and pitch"
        )
    return columns, heights, (float(pitch), side, float(grid.shape[2] + 1))


@inlined
def _in_tiles(low: int, high: int, views: int, start: int, stop: int) -> list[tuple[int, int, int]]:
    """Runs of the planes `low` to `high` by their first, views, and bins, in an order that reuses the cache."""
    return [
        (plane, view, n)
        for plane in range(low, high, _PLANES)
        for first in range(start, stop, _BINS)
        for view in range(views)
        for n in range(first, min(first + _BINS, stop))
    ]


@inlined
def _locate(
    source: float,
    rise: float,
    scales: tuple[float, float, float],
    t: float,
    count: int,
    below: np.ndarray,
    above: np.ndarray,
) -> tuple[int, int]:
    """The first of the rows that lie in the volume at the fraction `t` of their way, and their number.

    For each it fills in where the voxel `below` it starts, and the share of the one `above`.
    """
    z, dz, limit = np.int64((source + t * rise) * ONE), np.int64(t * scales[0] * ONE), np.int64(scales[2]) * ONE
    first, last, real = 0, len(below), above.dtype.type
    if not (0 <= z < limit and 0 <= z + (last - 1) * dz < limit):
        if dz == 0:
            return 0, 0
        base, rate = (z, dz) if dz > 0 else (limit - 1 - z, -dz)
        first, last = max(0, -int(base // rate)), min(last, int((limit - 1 - base) // rate) + 1)
    for row in range(last - first):
        height = z + (first + row) * dz
        below[row], above[row] = (height >> 32) * count, real(height & (ONE - 1)) * real(1 / ONE)
    return first, last - first


@inlined
def _strides(packed: np.ndarray, lead: int) -> tuple[int, int]:
    along_x, along_y = packed.shape[1] * packed.shape[2], packed.shape[2]
    return (along_x, along_y) if lead == 0 else (along_y, along_x)


@kernel
def _scale(
    start: int,
    stop: int,
    columns: np.ndarray,
    heights: np.ndarray,
    scales: tuple[float, float, float],
    sums: np.ndarray,
) -> None:
    """Multiply by the mm that a step of each ray covers."""
    pitch, side, _ = scales
    for view in range(start, stop):
        for n in range(sums.shape[1]):
            column = columns[view, n]
            for row in range(sums.shape[2]):
                length = abs(column.dt) * np.sqrt(column.reach**2 + ((heights[view, 1] + row * pitch) * side) ** 2)
                for k in range(sums.shape[3]):
                    sums[view, n, row, k] *= length


@kernel
def _trace(
    start: int,
    stop: int,
    columns: np.ndarray,
    heights: np.ndarray,
    scales: tuple[float, float, float],
    packed: np.ndarray,
    sums: np.ndarray,
    lanes: Lanes,
) -> None:
    """The sums of the samples along the rays of bins `start` to `stop`."""
    count, rows = len(lanes), sums.shape[2]
    voxels, below, above = (
        np.empty(packed.shape[2], packed.dtype),
        np.empty(rows, np.uint32),
        np.empty(rows, sums.dtype),
    )
    sums[:, start:stop] = 0
    for plane, view, n in _in_tiles(0, max(packed.shape[0], packed.shape[1]), len(columns), start, stop):
        column, source, rise = columns[view, n], heights[view, 0], heights[view, 1]
        along, across = _strides(packed, column.lead)
        for step in range(max(column.first, plane), min(column.last, plane + _PLANES)):
            first, inside = _locate(source, rise, scales, column.t + step * column.dt, count, below, above)
            position = column.start + step * column.slope
            index = (step + 1) * along + (position >> 32) * across
            upper = simd.splat(packed, (position & (ONE - 1)) / ONE, _WIDE)
            for m in range(0, voxels.size, len(_WIDE)):
                near, far = simd.load(packed, index + m, _WIDE), simd.load(packed, index + across + m, _WIDE)
                simd.store(voxels, m, near + upper * (far - near))
            for row in range(inside):
                low, high = simd.load(voxels, below[row], lanes), simd.load(voxels, below[row] + count, lanes)
                index = ((view * sums.shape[1] + n) * rows + first + row) * count
                simd.store(sums, index, simd.load(sums, index, lanes) + low + above[row] * (high - low))


@kernel
def _spread(
    start: int,
    stop: int,
    lead: int,
    columns: np.ndarray,
    heights: np.ndarray,
    scales: tuple[float, float, float],
    sums: np.ndarray,
    packed: np.ndarray,
    lanes: Lanes,
) -> None:
    """Backproject the columns that lead along axis `lead`, into that axis's planes `start` to `stop`."""
    count, rows, (along, across) = len(lanes), sums.shape[2], _strides(packed, lead)
    voxels, below, above = (
        np.zeros(packed.shape[2], packed.dtype),
        np.empty(rows, np.uint32),
        np.empty(rows, sums.dtype),
    )
    for plane, view, n in _in_tiles(start, stop, len(columns), 0, columns.shape[1]):
        column, source, rise = columns[view, n], heights[view, 0], heights[view, 1]
        if column.lead != lead:
            continue
        for step in range(max(column.first, plane), min(column.last, plane + _PLANES, stop)):
            first, inside = _locate(source, rise, scales, column.t + step * column.dt, count, below, above)
            for phase in range(_APART):
                for row in range(phase, inside, _APART):
                    value = simd.load(sums, ((view * sums.shape[1] + n) * rows + first + row) * count, lanes)
                    high, m = above[np.uint32(row)] * value, below[np.uint32(row)]  # unsigned needs no wrapping
                    simd.store(voxels, m, simd.load(voxels, m, lanes) + (value - high))
                    simd.store(voxels, m + count, simd.load(voxels, m + count, lanes) + high)
            position = column.start + step * column.slope
            index = (step + 1) * along + (position >> 32) * across
            upper = simd.splat(packed, (position & (ONE - 1)) / ONE, _WIDE)
            for m in range(0, voxels.size, len(_WIDE)):
                both = simd.load(voxels, m, _WIDE)
                far = upper * both
                simd.store(voxels, m, simd.splat(packed, 0.0, _WIDE))
                simd.store(packed, index + m, simd.load(packed, index + m, _WIDE) + (both - far))
                simd.store(packed, index + across + m, simd.load(packed, index + across + m, _WIDE) + far)
