"""All 2-D rays of a scan, reduced to one table for Joseph's method.

Each ray is turned and mirrored by one of the square's eight symmetries until it runs along the first axis,
with a slope in [0, 1], on the upper side of the centre. Rays that then coincide need tracing only once,
through as many turned copies of the image, and those copies fill the lanes of a vector. Rays that several
channels share, or that a scan measures twice, coincide in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compute.simd import kernel
from .grid import Grid
from .rays import Rays, index_lines

ONE = 1 << 32  # a pixel, in the fixed-point positions of the table
_OFFSET_GRAIN = 1 << 8  # rays within 6e-8 pixels count as one
_VIEWS_AT_ONCE = 64

# Symmetry n swaps the axes if n & 4, then flips the first if n & 2 and the second if n & 1.
_SYMMETRIES = np.array(
    [np.diag([1 - (n & 2), 1 - 2 * (n & 1)])[:, :: -1 if n & 4 else 1] for n in range(8)], dtype=np.int64
)
# Groups of symmetries that may share a vector: none, half turns, mirrors, quarter turns, all.
_GROUPS = ([0], [0, 3], [0, 1, 2, 3], [0, 3, 5, 6], list(range(8)))


@dataclass(frozen=True, eq=False)
class RayTable:
    """Traces through a square of `size` pixels that holds the image at `corner`.

    Attributes
    ----------
    traces
        ``[trace, 5]``: plane, position at step 0 (in the padded row) and slope in fixed point, first step,
        and last step plus one. They are ordered so that neighbours touch the same memory.
    copies
        ``[plane, lane, 3]``: (a, b, c) such that pixel (i, j) of that turned copy is the square's flat
        pixel a + b i + c j.
    slots, lengths
        For each set of rays, ``[view, bin]``: trace · lanes + lane, and the mm covered by one step.
    """

    size: int
    corner: tuple[int, int]
    traces: np.ndarray
    copies: np.ndarray
    slots: list[np.ndarray]
    lengths: list[np.ndarray]


def ray_table(ray_sets: Sequence[Rays], grid: Grid) -> RayTable:
    size = max(grid.shape[:2])
    corner = ((size - grid.shape[0]) // 2, (size - grid.shape[1]) // 2)
    counts = [int(np.prod(rays.shape)) for rays in ray_sets]
    keys = np.empty((2, sum(counts)), np.int64)
    symmetry, lengths = np.empty(sum(counts), np.int8), np.empty(sum(counts), grid.dtype)
    done = 0
    for rays in ray_sets:
        for view in range(0, rays.shape[0], _VIEWS_AT_ONCE):
            point, direction = index_lines(rays, grid, slice(view, view + _VIEWS_AT_ONCE))
            point = (point + np.reshape(corner, (2, 1, 1)) - (size - 1) / 2).reshape(2, -1)
            direction = np.ascontiguousarray(direction).reshape(2, -1)
            _standardise(point, direction, grid.cell_sides, size, done, keys, symmetry, lengths)
            done += point.shape[1]

    # Sorting by a hash brings equal keys together; a collision would only cost a trace.
    order = np.argsort(keys[0] * np.int64(0x5851F42D4C957F2D) + keys[1])
    line, (slope, offset) = _distinct(keys, order)
    cosets = min((_cosets(group) for group in _GROUPS), key=lambda c: _cost(c, line, symmetry, slope.size))
    place = np.argsort(cosets.ravel())[symmetry]
    trace_of_ray, plane, line_of_trace = _used_traces(cosets, line, symmetry, slope.size)
    planes, plane = np.unique(plane, return_inverse=True)
    slope, offset = slope[line_of_trace], offset[line_of_trace]

    # Tiles of similar slope and offset stay in the L2 cache; within one, neighbouring bins share L1.
    first_ray = np.empty(slope.size, np.int64)
    first_ray[trace_of_ray[::-1]] = np.arange(line.size)[::-1]
    order = np.lexsort((first_ray, offset >> 36, slope >> 27, plane))
    rank = np.empty_like(order)
    rank[order] = np.arange(order.size)
    traces = _traces(plane[order], slope[order], offset[order], size)
    slots = (rank[trace_of_ray] * cosets.shape[1] + place % cosets.shape[1]).astype(np.uint32)

    def by_set(values: np.ndarray) -> list[np.ndarray]:
        parts = np.split(values, np.cumsum(counts)[:-1])
        return [part.reshape(rays.shape) for part, rays in zip(parts, ray_sets, strict=True)]

    return RayTable(size, corner, traces, _copies(cosets[planes], size), by_set(slots), by_set(lengths))


@kernel
def _standardise(
    point: np.ndarray,
    direction: np.ndarray,
    side: np.ndarray,
    size: int,
    done: int,
    keys: np.ndarray,
    symmetry: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for n in range(point.shape[1]):
        lead = 1 if abs(direction[1, n]) > abs(direction[0, n]) else 0
        slope = direction[1 - lead, n] / direction[lead, n]
        offset = point[1 - lead, n] - slope * point[lead, n]
        flip_second = offset < 0
        flip_first = (slope < 0) != flip_second
        symmetry[done + n] = 4 * lead + 2 * flip_first + flip_second
        lengths[done + n] = np.hypot(side[lead], slope * side[1 - lead])
        keys[0, done + n] = round(abs(slope) * ONE)
        keys[1, done + n] = round(min(abs(offset), size + 2.0) * (ONE // _OFFSET_GRAIN)) * _OFFSET_GRAIN


@kernel
def _distinct(keys: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each ray's line, and the keys of those lines."""
    line, distinct = np.empty(order.size, np.int64), np.empty_like(keys)
    count = 0
    for n in order:
        if count == 0 or keys[0, n] != distinct[0, count - 1] or keys[1, n] != distinct[1, count - 1]:
            distinct[0, count], distinct[1, count] = keys[0, n], keys[1, n]
            count += 1
        line[n] = count - 1
    return line, distinct[:, :count].copy()


def _cosets(group: list[int]) -> np.ndarray:
    """The eight symmetries as ``[plane, lane]``; rays that `group` maps onto each other share a plane."""
    number = {matrix.tobytes(): n for n, matrix in enumerate(_SYMMETRIES)}
    cosets = {tuple(sorted(number[(g @ _SYMMETRIES[h]).tobytes()] for h in group)) for g in _SYMMETRIES}
    return np.array(sorted(cosets))


def _occupied(cosets: np.ndarray, line: np.ndarray, symmetry: np.ndarray, lines: int) -> tuple[Any, Any]:
    cell = (np.argsort(cosets.ravel()) // cosets.shape[1] * lines)[symmetry] + line
    used = np.zeros(len(cosets) * lines, bool)
    used[cell] = True
    return cell, used


def _cost(cosets: np.ndarray, line: np.ndarray, symmetry: np.ndarray, lines: int) -> float:
    """Tracing time, which was measured to grow about like 3 + lanes per trace."""
    return float(np.count_nonzero(_occupied(cosets, line, symmetry, lines)[1]) * (3 + cosets.shape[1]))


def _used_traces(cosets: np.ndarray, line: np.ndarray, symmetry: np.ndarray, lines: int) -> tuple[Any, ...]:
    cell, used = _occupied(cosets, line, symmetry, lines)
    return (np.cumsum(used, dtype=np.int32) - 1)[cell], *np.divmod(np.flatnonzero(used), lines)


def _traces(plane: np.ndarray, slope: np.ndarray, offset: np.ndarray, size: int) -> np.ndarray:
    # One pixel of padding on each side lets a step read two pixels wherever it touches the image.
    start = offset + (size + 1) * (ONE // 2) - slope * (size - 1) // 2
    return np.stack([plane, start, slope, *steps_inside(start, slope, size + 1, size)], axis=1)


def steps_inside(start: np.ndarray, slope: np.ndarray, limit: int, steps: int) -> tuple[Any, Any]:
    """The range of n < `steps` for which 0 <= start + n · slope < `limit` pixels, in exact integers."""
    top = limit * ONE - 1
    start = np.where(slope < 0, top - start, start)
    rate = np.maximum(np.abs(slope), 1)
    level = np.where((start >= 0) & (start <= top), steps, 0)
    first = np.where(slope == 0, 0, np.clip(-(start // rate), 0, steps))
    return first, np.where(slope == 0, level, np.clip((top - start) // rate + 1, first, steps))


def _copies(cosets: np.ndarray, size: int) -> np.ndarray:
    along_i, along_j = np.moveaxis(_SYMMETRIES[cosets] @ np.array([size, 1]), -1, 0)
    first = (size * size - 1 - (size - 1) * (along_i + along_j)) // 2
    return np.stack([first, along_i, along_j], axis=-1)
