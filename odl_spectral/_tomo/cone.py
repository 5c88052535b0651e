"""Joseph's projector for cone beams, and its exact transpose.

Seen from above, all rays of one detector column follow the same line. So each step along that line first
interpolates one whole column of voxels, in full vectors, and every ray of the detector column then
interpolates in z within it. There is a table per detector column, and none per ray.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compute import simd, threads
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
_WIDE = simd.lanes_of(16)


class ConeProjector:
    """Line integrals in mm of volumes ``[material, x, y, z]`` along several sets of rays."""

    def __init__(self, ray_sets: Sequence[Rays], grid: Grid) -> None:
        self._shape, self._dtype = grid.shape, grid.dtype
        self._sets = [_tables(rays, grid) for rays in ray_sets]
        self._data_shapes = [rays.shape for rays in ray_sets]

    def forward(self, images: np.ndarray | Sequence[np.ndarray]) -> list[np.ndarray]:
        packed, voxels, lanes = self._buffer(len(images))
        for x, plane in enumerate(voxels):  # one at a time stays in the cache
            np.stack([image[x] for image in images], axis=-1, out=plane)
        paths = [np.empty((len(images), *shape), self._dtype) for shape in self._data_shapes]
        for tables, out in zip(self._sets, paths, strict=True):
            threads.run(_trace, out.shape[1], out.size * self._shape[0], *tables, packed, out, *lanes)
        return paths

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        packed, voxels, lanes = self._buffer(len(paths[0]))
        for tables, values in zip(self._sets, paths, strict=True):
            values = np.ascontiguousarray(values, self._dtype)
            for lead, steps in enumerate(self._shape[:2]):
                threads.run(_spread, steps, values.size * steps, lead, *tables, values, packed, *lanes)
        images = np.empty((voxels.shape[-1], *self._shape), self._dtype)
        for x, plane in enumerate(voxels):
            images[:, x] = np.moveaxis(plane, -1, 0)
        return images

    def _buffer(self, count: int) -> tuple[np.ndarray, np.ndarray, tuple[Lanes, Lanes]]:
        """Zeros ``[padded x, padded y, padded z · material]``, the view of their voxels, and vector widths."""
        nx, ny, nz = self._shape
        depth = -(-(nz + 2) * count // len(_WIDE)) * len(_WIDE)
        packed = threads.aligned_zeros((nx + 2, ny + 2, depth), self._dtype)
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
def _step_length(column: simd.Native, rise: float, side: float) -> float:
    return abs(column.dt) * np.sqrt(column.reach**2 + (rise * side) ** 2)


@inlined
def _strides(packed: np.ndarray, lead: int) -> tuple[int, int]:
    along_x, along_y = packed.shape[1] * packed.shape[2], packed.shape[2]
    return (along_x, along_y) if lead == 0 else (along_y, along_x)


@kernel
def _trace(
    start: int,
    stop: int,
    columns: np.ndarray,
    heights: np.ndarray,
    scales: tuple[float, float, float],
    packed: np.ndarray,
    paths: np.ndarray,
    lanes: Lanes,
    pair: Lanes,
) -> None:
    count, rows = len(lanes), paths.shape[2]
    pitch, side, top = scales
    voxels = np.empty(packed.shape[2], packed.dtype)
    sums = np.empty((rows, 2, count), packed.dtype)
    for view in range(start, stop):
        source, rise = heights[view, 0], heights[view, 1]
        for n in range(columns.shape[1]):
            column = columns[view, n]
            along, across = _strides(packed, column.lead)
            sums.fill(0)
            for step in range(column.first, column.last):
                position = column.start + step * column.slope
                index = (step + 1) * along + (position >> 32) * across
                upper = simd.splat(packed, (position & (ONE - 1)) / ONE, _WIDE)
                for m in range(0, voxels.size, len(_WIDE)):
                    near, far = (simd.load(packed, index + m, _WIDE), simd.load(packed, index + across + m, _WIDE))
                    simd.store(voxels, m, near + upper * (far - near))
                z, dz, first, last = _rows_inside(source, rise, pitch, column.t + step * column.dt, top, rows)
                for row in range(first, last):
                    share = simd.load(voxels, (z >> 32) * count, pair) * interpolation(packed, z, lanes)
                    simd.store(sums, 2 * row * count, simd.load(sums, 2 * row * count, pair) + share)
                    z += dz
            for row in range(rows):
                length = _step_length(column, rise + row * pitch, side)
                for k in range(count):
                    paths[k, view, row, n] = length * (sums[row, 0, k] + sums[row, 1, k])


@kernel
def _spread(
    start: int,
    stop: int,
    lead: int,
    columns: np.ndarray,
    heights: np.ndarray,
    scales: tuple[float, float, float],
    paths: np.ndarray,
    packed: np.ndarray,
    lanes: Lanes,
    pair: Lanes,
) -> None:
    """Backproject the columns that lead along axis `lead`, into that axis's planes `start` to `stop`."""
    count, rows = len(lanes), paths.shape[2]
    pitch, side, top = scales
    along, across = _strides(packed, lead)
    # Each height keeps its shares for the voxel below and above apart: overlapping stores would stall.
    shares = np.zeros((packed.shape[2] // count + 2, 2, count), packed.dtype)
    voxels = np.zeros(packed.shape[2], packed.dtype)
    values = np.empty((rows, 2, count), packed.dtype)
    nothing = simd.splat(packed, 0.0, pair)
    for view in range(len(columns)):
        source, rise = heights[view, 0], heights[view, 1]
        for n in range(columns.shape[1]):
            column = columns[view, n]
            if column.lead != lead:
                continue
            for row in range(rows):
                length = _step_length(column, rise + row * pitch, side)
                for k in range(count):
                    values[row, 0, k] = values[row, 1, k] = length * paths[k, view, row, n]
            for step in range(max(column.first, start), min(column.last, stop)):
                z, dz, first, last = _rows_inside(source, rise, pitch, column.t + step * column.dt, top, rows)
                for row in range(first, last):
                    index = 2 * (z >> 32) * count
                    share = simd.load(values, 2 * row * count, pair) * interpolation(packed, z, lanes)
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
