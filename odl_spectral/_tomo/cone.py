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
from .joseph import interpolation
from .ray_table import ONE, steps_inside
from .rays import Rays, index_lines

_COLUMN = np.dtype(
    [(name, np.int64) for name in ("lead", "start", "slope", "first", "last")]
    # Step n lies at the fraction t + n · dt of the way to the detector, which is `reach` mm away from above.
    + [(name, np.float64) for name in ("t", "dt", "reach")]
)
_TALLEST = 2**20  # slices; the kernels hold heights in fixed point, which must not overflow
_VIEWS = 16  # traced together
_PLANES = 32  # that all those views cross before the next ones, so that they stay in the cache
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
                    threads.run(_trace, bins, sums.size * len(voxels), *tables, source, sums, *lanes)
                    threads.run(_scale, len(sums), sums.size, *tables, sums)
                visit(n, views, sums.transpose(3, 0, 2, 1), values.transpose(3, 0, 2, 1))
                if count:
                    threads.run(_scale, len(values), values.size, *tables, values)
                    for lead, steps in enumerate(self._shape[:2]):
                        threads.run(_spread, steps, values.size * steps, lead, *tables, values, target, *back_lanes)
        return np.moveaxis(result, -1, 0)

    def _buffer(self, count: int) -> tuple[np.ndarray, np.ndarray, tuple[Lanes, Lanes]]:
        """Zeros ``[padded x, padded y, padded z · material]``, the view of their voxels, and vector widths."""
        nx, ny, nz = self._shape
        depth = -(-(nz + 2) * count // len(_WIDE)) * len(_WIDE)
        packed = scratch.zeros((nx + 2, ny + 2, depth), self._dtype)
        voxels = packed[1:-1, 1:-1, count : (nz + 1) * count].reshape(nx, ny, nz, count)
        return packed, voxels, (simd.lanes_of(count), simd.lanes_of(2 * count))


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
def _rows_inside(source: float, rise: float, pitch: float, t: float, top: float, rows: int) -> simd.Native:
    """Fixed-point height of row 0 and its increment at fraction `t`, and the rows between 0 and `top`."""
    z, dz, limit = np.int64((source + t * rise) * ONE), np.int64(t * pitch * ONE), np.int64(top) * ONE
    first, last = 0, rows
    if not (0 <= z < limit and 0 <= z + (rows - 1) * dz < limit):
        if dz == 0:
            return z, dz, 0, 0
        base, rate = (z, dz) if dz > 0 else (limit - 1 - z, -dz)
        first, last = max(0, -int(base // rate)), min(rows, int((limit - 1 - base) // rate) + 1)
    return z + first * dz, dz, first, last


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
    pair: Lanes,
) -> None:
    """The sums of the samples along the rays of bins `start` to `stop`."""
    count, rows = len(lanes), sums.shape[2]
    pitch, _, top = scales
    voxels, own = np.empty(packed.shape[2], packed.dtype), np.zeros((rows, 2, count), packed.dtype)
    nothing = simd.splat(packed, 0.0, pair)
    sums[:, start:stop] = 0
    for plane in range(0, max(packed.shape[0], packed.shape[1]), _PLANES):
        for view in range(len(columns)):
            source, rise = heights[view, 0], heights[view, 1]
            for n in range(start, stop):
                column = columns[view, n]
                along, across = _strides(packed, column.lead)
                for step in range(max(column.first, plane), min(column.last, plane + _PLANES)):
                    position = column.start + step * column.slope
                    index = (step + 1) * along + (position >> 32) * across
                    upper = simd.splat(packed, (position & (ONE - 1)) / ONE, _WIDE)
                    for m in range(0, voxels.size, len(_WIDE)):
                        near, far = simd.load(packed, index + m, _WIDE), simd.load(packed, index + across + m, _WIDE)
                        simd.store(voxels, m, near + upper * (far - near))
                    z, dz, first, last = _rows_inside(source, rise, pitch, column.t + step * column.dt, top, rows)
                    for row in range(first, last):
                        share = simd.load(voxels, (z >> 32) * count, pair) * interpolation(packed, z, lanes)
                        simd.store(own, 2 * row * count, simd.load(own, 2 * row * count, pair) + share)
                        z += dz
                for row in range(rows):
                    index = ((view * sums.shape[1] + n) * rows + row) * count
                    total = simd.fold(simd.load(own, 2 * row * count, pair))
                    simd.store(sums, index, simd.load(sums, index, lanes) + total)
                    simd.store(own, 2 * row * count, nothing)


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
    pair: Lanes,
) -> None:
    """Backproject the columns that lead along axis `lead`, into that axis's planes `start` to `stop`."""
    count, rows = len(lanes), sums.shape[2]
    pitch, _, top = scales
    along, across = _strides(packed, lead)
    # Each height keeps its shares for the voxel below and above apart: overlapping stores would stall.
    shares = np.zeros((packed.shape[2] // count + 2, 2, count), packed.dtype)
    voxels, nothing = np.zeros(packed.shape[2], packed.dtype), simd.splat(packed, 0.0, pair)
    for plane in range(start, stop, _PLANES):
        for view in range(len(columns)):
            source, rise = heights[view, 0], heights[view, 1]
            for n in range(columns.shape[1]):
                column, values = columns[view, n], (view * sums.shape[1] + n) * rows * count
                if column.lead != lead:
                    continue
                for step in range(max(column.first, plane), min(column.last, plane + _PLANES, stop)):
                    z, dz, first, last = _rows_inside(source, rise, pitch, column.t + step * column.dt, top, rows)
                    for row in range(first, last):
                        index, value = 2 * (z >> 32) * count, simd.load(sums, values + row * count, lanes)
                        share = simd.join(value, value) * interpolation(packed, z, lanes)
                        simd.store(shares, index, simd.load(shares, index, pair) + share)
                        z += dz
                    for level in range(1, int(top)):
                        simd.store(voxels, level * count, simd.fold(simd.load(shares, (2 * level - 1) * count, pair)))
                    for level in range(int(top)):
                        simd.store(shares, 2 * level * count, nothing)
                    position = column.start + step * column.slope
                    index = (step + 1) * along + (position >> 32) * across
                    upper = simd.splat(packed, (position & (ONE - 1)) / ONE, _WIDE)
                    for m in range(0, voxels.size, len(_WIDE)):
                        both = simd.load(voxels, m, _WIDE)
                        far = upper * both
                        simd.store(packed, index + m, simd.load(packed, index + m, _WIDE) + (both - far))
                        simd.store(packed, index + across + m, simd.load(packed, index + across + m, _WIDE) + far)
