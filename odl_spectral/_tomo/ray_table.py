"""All 2-D rays of a scan, reduced to one table for Joseph's method.

The image is centred in a square. Each ray is turned and mirrored by one of the square's eight symmetries into a
*standard line*, which runs along the first axis i, with a slope in [0, 1], on the upper side of the centre. The ray's
integral through the image is that line's integral through a copy of the image that is turned in the same way.

Rays that share a standard line need tracing only once, through several copies that lie side by side in the lanes of
a vector. Rays that several channels share, or that a scan measures twice, even share the lane. Lanes that no ray
needs waste time, so the eight copies are split into the *cosets* of the subgroup that suits the scan best. A *trace*
is one standard line through the copies of one coset.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._compute.simd import kernel
from .fixed_point import FRACTION_BITS, ONE, steps_inside
from .grid import Grid
from .rays import Lines, Rays, index_lines
from .square_symmetry import FLIP_FIRST, FLIP_SECOND, SUBGROUPS, SWAP, cosets_of, describe_copies

_OFFSET_GRAIN = 1 << 8  # in fixed point; rays within these 6e-8 pixels count as one
_VIEWS_AT_ONCE = 64  # whose rays are held as floating-point lines, which bounds the memory
_HASH_FACTOR = np.int64(0x5851F42D4C957F2D)  # a large odd number, which spreads the slopes over all 64 bits
_COST_OF_TRACE = 3  # lanes; the time of a trace was measured to grow about like 3 + its lanes
_TILE_OFFSET_BITS = FRACTION_BITS + 4  # a tile of traces spans 16 pixels of offset
_TILE_SLOPE_BITS = FRACTION_BITS - 5  # and 1/32 of slope

#: A standard line through the copies of one coset. It crosses row i at the padded column start + i · slope.
TRACE = np.dtype(
    [
        ("coset", np.int64),
        ("start", np.int64),  # in fixed point
        ("slope", np.int64),  # in fixed point
        ("first", np.int64),  # the first row in which the line touches the square
        ("stop", np.int64),  # the last such row plus one
    ],
    align=True,
)


@dataclass(frozen=True, eq=False)
class RayTable:
    """The traces that give all rays of a scan, and where each ray finds its result.

    Attributes
    ----------
    size
        The side of the square, in pixels.
    corner
        The index in the square of the image's first pixel.
    traces
        ``[trace]`` of `TRACE`, ordered so that neighbours touch the same memory.
    copies
        ``[coset, lane]`` of `square_symmetry.COPY`: the turned copies of the square that the traces cross.
    slots
        For each set of rays, ``[view, bin]``: the number trace · lanes + lane of the sum that belongs to the ray.
    step_lengths
        For each set of rays, ``[view, bin]``: the mm that the ray covers from one row to the next.
    """

    size: int
    corner: tuple[int, int]
    traces: np.ndarray
    copies: np.ndarray
    slots: list[np.ndarray]
    step_lengths: list[np.ndarray]


class _StandardRays(NamedTuple):
    """Rays as standard lines j = offset + slope · i about the square's centre. All arrays are ``[ray]``.

    Attributes
    ----------
    slopes, offsets
        The lines, in fixed point.
    symmetries
        The symmetry that turns each ray into its line.
    step_lengths
        The mm that each ray covers from one row to the next.
    """

    slopes: np.ndarray
    offsets: np.ndarray
    symmetries: np.ndarray
    step_lengths: np.ndarray


class _DistinctLines(NamedTuple):
    """The `slopes` and `offsets` ``[line]`` of the standard lines that differ, and the index of each ray's line."""

    slopes: np.ndarray
    offsets: np.ndarray
    line_of_ray: np.ndarray


class _Traces(NamedTuple):
    """The coset and the line ``[trace]`` of each trace, and the index of each ray's trace."""

    cosets: np.ndarray
    lines: np.ndarray
    trace_of_ray: np.ndarray


def build_ray_table(ray_sets: Sequence[Rays], grid: Grid) -> RayTable:
    """Return the table by which all these rays are traced through images on `grid`."""
    size = max(grid.shape[:2])
    corner = ((size - grid.shape[0]) // 2, (size - grid.shape[1]) // 2)
    rays = _standardise_rays(ray_sets, grid, size, corner)
    lines = _find_distinct_lines(rays)

    candidates = [cosets_of(subgroup) for subgroup in SUBGROUPS]
    cosets = min(candidates, key=lambda candidate: _estimate_cost(candidate, lines, rays.symmetries))
    traces = _order_for_cache(_find_traces(cosets, lines, rays.symmetries), lines)
    used_cosets, coset_of_trace = np.unique(traces.cosets, return_inverse=True)

    lanes = cosets.shape[1]
    lane_of_symmetry = np.argsort(cosets.ravel()) % lanes
    slots = traces.trace_of_ray * lanes + lane_of_symmetry[rays.symmetries]
    return RayTable(
        size=size,
        corner=corner,
        traces=_describe_traces(coset_of_trace, lines.slopes[traces.lines], lines.offsets[traces.lines], size),
        copies=describe_copies(cosets[used_cosets], size),
        slots=_split_by_set(slots.astype(np.uint32), ray_sets),
        step_lengths=_split_by_set(rays.step_lengths, ray_sets),
    )


def _standardise_rays(ray_sets: Sequence[Rays], grid: Grid, size: int, corner: tuple[int, int]) -> _StandardRays:
    """Return the standard lines of all rays, one set after the other, in a square that holds the image at `corner`."""
    count = sum(math.prod(rays.shape) for rays in ray_sets)
    standard = _StandardRays(
        slopes=np.empty(count, np.int64),
        offsets=np.empty(count, np.int64),
        symmetries=np.empty(count, np.int8),
        step_lengths=np.empty(count, grid.dtype),
    )
    done = 0
    for rays in ray_sets:
        for first_view in range(0, rays.view_count, _VIEWS_AT_ONCE):
            point, direction = index_lines(rays, grid, slice(first_view, first_view + _VIEWS_AT_ONCE))
            from_centre = point + np.reshape(corner, (2, 1, 1)) - (size - 1) / 2
            lines = Lines(
                point=np.ascontiguousarray(from_centre).reshape(2, -1),
                direction=np.ascontiguousarray(direction).reshape(2, -1),
            )
            _standardise_lines(lines, grid.cell_sides, size, standard, done)
            done += lines.point.shape[1]
    return standard


@kernel
def _standardise_lines(lines: Lines, sides: np.ndarray, size: int, out: _StandardRays, first_ray: int) -> None:
    """Write the standard form of `lines` ``[xy, ray]``, in pixels from the centre, into `out` from `first_ray` on."""
    point, direction = lines
    for n in range(point.shape[1]):
        along = 1 if abs(direction[1, n]) > abs(direction[0, n]) else 0
        across = 1 - along
        slope = direction[across, n] / direction[along, n]
        offset = point[across, n] - slope * point[along, n]

        symmetry = SWAP if along == 1 else 0
        if offset < 0:
            symmetry += FLIP_SECOND
        if (slope < 0) != (offset < 0):  # flipping the second axis has negated the slope too
            symmetry += FLIP_FIRST

        # All lines that far out miss the square, and a larger offset might overflow.
        bounded_offset = min(abs(offset), size + 2.0)
        ray = first_ray + n
        out.symmetries[ray] = symmetry
        out.step_lengths[ray] = np.hypot(sides[along], slope * sides[across])
        out.slopes[ray] = round(abs(slope) * ONE)
        out.offsets[ray] = round(bounded_offset * (ONE // _OFFSET_GRAIN)) * _OFFSET_GRAIN


def _find_distinct_lines(rays: _StandardRays) -> _DistinctLines:
    """Return each standard line once."""
    # Sorting by a hash brings equal lines together. A collision would only cost a trace.
    order = np.argsort(rays.slopes * _HASH_FACTOR + rays.offsets)
    slopes = rays.slopes[order]
    offsets = rays.offsets[order]
    is_new = np.ones(order.size, bool)
    is_new[1:] = (slopes[1:] != slopes[:-1]) | (offsets[1:] != offsets[:-1])
    slopes = slopes[is_new]
    offsets = offsets[is_new]
    line_of_ray = np.empty_like(order)
    line_of_ray[order] = np.cumsum(is_new) - 1
    return _DistinctLines(slopes, offsets, line_of_ray)


def _mark_traces(cosets: np.ndarray, lines: _DistinctLines, symmetries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which of all possible traces some ray needs, and the index of each ray's one among them.

    The possible traces are ``[coset, line]``, flattened. `symmetries` is ``[ray]``.
    """
    line_count = lines.slopes.size
    coset_of_symmetry = np.argsort(cosets.ravel()) // cosets.shape[1]
    index_of_ray = (coset_of_symmetry * line_count)[symmetries] + lines.line_of_ray
    is_needed = np.zeros(len(cosets) * line_count, bool)
    is_needed[index_of_ray] = True
    return is_needed, index_of_ray


def _estimate_cost(cosets: np.ndarray, lines: _DistinctLines, symmetries: np.ndarray) -> int:
    """Return the time, in arbitrary units, that a projection would take with these `cosets`."""
    is_needed, _ = _mark_traces(cosets, lines, symmetries)
    return int(np.count_nonzero(is_needed)) * (_COST_OF_TRACE + cosets.shape[1])


def _find_traces(cosets: np.ndarray, lines: _DistinctLines, symmetries: np.ndarray) -> _Traces:
    """Return the traces that the rays need with these `cosets`."""
    is_needed, index_of_ray = _mark_traces(cosets, lines, symmetries)
    trace_of_index = np.cumsum(is_needed, dtype=np.int32) - 1
    coset_of_trace, line_of_trace = np.divmod(np.flatnonzero(is_needed), lines.slopes.size)
    return _Traces(coset_of_trace, line_of_trace, trace_of_index[index_of_ray])


def _order_for_cache(traces: _Traces, lines: _DistinctLines) -> _Traces:
    """Return the traces in an order in which neighbours touch the same memory.

    A tile of similar slopes and offsets stays in the L2 cache. Within a tile the traces follow the order of their
    rays, since neighbouring bins share the L1 cache.
    """
    first_ray = np.empty(traces.lines.size, np.int64)
    first_ray[traces.trace_of_ray[::-1]] = np.arange(traces.trace_of_ray.size)[::-1]  # the last assignment stays
    offset_tile = lines.offsets[traces.lines] >> _TILE_OFFSET_BITS
    slope_tile = lines.slopes[traces.lines] >> _TILE_SLOPE_BITS
    order = np.lexsort((first_ray, offset_tile, slope_tile, traces.cosets))
    new_index = np.empty_like(order)
    new_index[order] = np.arange(order.size)
    return _Traces(traces.cosets[order], traces.lines[order], new_index[traces.trace_of_ray])


def _describe_traces(cosets: np.ndarray, slopes: np.ndarray, offsets: np.ndarray, size: int) -> np.ndarray:
    """Return a `TRACE` for each standard line, in a square that is `size` pixels across."""
    # One pixel of padding at each end of a row lets a step read two pixels wherever it touches the image.
    centre_of_padded_row = (size + 1) * (ONE // 2)
    starts = offsets + centre_of_padded_row - slopes * (size - 1) // 2
    first, stop = steps_inside(starts, slopes, limit=size + 1, steps=size)
    traces = np.empty(len(starts), TRACE)
    traces["coset"] = cosets
    traces["start"] = starts
    traces["slope"] = slopes
    traces["first"] = first
    traces["stop"] = stop
    return traces


def _split_by_set(values: np.ndarray, ray_sets: Sequence[Rays]) -> list[np.ndarray]:
    """Return the `values` ``[ray]`` of all rays as one array ``[view, bin]`` for each set."""
    ends = np.cumsum([math.prod(rays.shape) for rays in ray_sets])
    parts = np.split(values, ends[:-1])
    return [part.reshape(rays.shape) for part, rays in zip(parts, ray_sets, strict=True)]
