"""The compiled loops of Joseph's projector in two dimensions.

A projection is `pack`, `project` and `gather`. Its transpose is `scatter`, `backproject` and `unpack`. Kernels that
take `start` and `stop` write only that part of their output, so each thread needs no buffer of its own.
"""

from typing import NamedTuple

import numpy as np

from .._compute import simd
from .._compute.simd import Lanes, inlined, kernel
from .fixed_point import FRACTION_BITS, FRACTION_MASK, ONE

_TILE = 16  # pixels along each side of the tiles in which images are turned, so that both layouts stay in the cache
_SLAB_BYTES = 2**20  # of the rows that all traces cross before the next ones, so that they stay in the cache
_LEAST_SLAB_ROWS = 32  # every slab starts each trace anew


class Square(NamedTuple):
    """The `images` ``[x, y, material]``, centred in a square of zeros, and a vector lane for each material."""

    images: np.ndarray
    material_lanes: Lanes


class PackedCopies(NamedTuple):
    """Turned copies of the images, laid out so that one vector load fetches all that a trace needs from a row.

    Attributes
    ----------
    values
        ``[coset, i, padded j, copy · material]``, with one pixel of zeros at each end of a row.
    pixel_lanes
        The width of a vector that holds a pixel of all copies.
    pair_lanes
        The width of a vector that holds two neighbouring pixels of all copies.
    """

    values: np.ndarray
    pixel_lanes: Lanes
    pair_lanes: Lanes


class RaySlots(NamedTuple):
    """The `RayTable.slots` and `RayTable.step_lengths` ``[view, bin]`` of one set of rays."""

    slots: np.ndarray
    step_lengths: np.ndarray


@inlined
def _slab_rows(values: np.ndarray) -> int:
    """Return how many rows of `PackedCopies.values` make up a slab."""
    return max(_SLAB_BYTES // values.strides[1], _LEAST_SLAB_ROWS)


@inlined
def _pair_weights(like: np.ndarray, position: int, pixel_lanes: Lanes) -> simd.Native:
    """Return the weights (1 - w, w) of the two pixels about a fixed-point `position` whose fraction is w."""
    upper = simd.splat(like, position & FRACTION_MASK, pixel_lanes) * (1 / ONE)
    return simd.join(1 - upper, upper)


@inlined
def _weighted_pair(values: np.ndarray, row: int, position: int, pixel_lanes: Lanes, pair_lanes: Lanes) -> simd.Native:
    """Return the two pixels about `position`, times their weights, in the row that begins at the flat index `row`."""
    pair = simd.load(values, row + (position >> FRACTION_BITS) * len(pixel_lanes), pair_lanes)
    return pair * _pair_weights(values, position, pixel_lanes)


@kernel
def project(
    start: int, stop: int, packed: PackedCopies, traces: np.ndarray, cumulative_steps: np.ndarray, sums: np.ndarray
) -> None:
    """Set `sums` ``[trace, copy · material]`` to the sums of the samples along the traces.

    A trace crosses row i at j + w = start + i · slope, with a whole j and 0 ≤ w < 1. Its sum through an image f is::

        Σ_i (1 - w) f[i, j] + w f[i, j + 1]

    So that threads get equal work, `start` and `stop` count steps: those traces are done whose `cumulative_steps`
    lie in (start, stop].
    """
    values, pixel_lanes, pair_lanes = packed
    rows = values.shape[1]
    pixel_stride = len(pixel_lanes)
    row_stride = values.shape[2] * pixel_stride
    slab_rows = _slab_rows(values)

    first_trace = np.searchsorted(cumulative_steps, start + 1)
    stop_trace = np.searchsorted(cumulative_steps, stop + 1)
    sums[first_trace:stop_trace] = 0
    for slab in range(0, rows, slab_rows):
        for n in range(first_trace, stop_trace):
            trace = traces[n]
            first_row = max(trace.first, slab)
            steps = min(trace.stop, slab + slab_rows) - first_row
            if steps <= 0:
                continue
            slope = trace.slope
            position = trace.start + first_row * slope
            row = (trace.coset * rows + first_row) * row_stride
            total = simd.splat(values, 0.0, pair_lanes)
            # Two steps at a time halve the chain of additions that each wait for the one before.
            for _ in range(steps // 2):
                this_step = _weighted_pair(values, row, position, pixel_lanes, pair_lanes)
                next_step = _weighted_pair(values, row + row_stride, position + slope, pixel_lanes, pair_lanes)
                total = total + (this_step + next_step)
                position += 2 * slope
                row += 2 * row_stride
            if steps % 2:
                total = total + _weighted_pair(values, row, position, pixel_lanes, pair_lanes)
            earlier_slabs = simd.load(sums, n * pixel_stride, pixel_lanes)
            simd.store(sums, n * pixel_stride, earlier_slabs + simd.fold(total))


@kernel
def backproject(start: int, stop: int, sums: np.ndarray, traces: np.ndarray, out: PackedCopies) -> None:
    """Set the rows `start` to `stop` of `out` to the transpose of `project`, applied to `sums`."""
    values, pixel_lanes, pair_lanes = out
    rows = values.shape[1]
    pixel_stride = len(pixel_lanes)
    row_stride = values.shape[2] * pixel_stride
    slab_rows = _slab_rows(values)

    for slab in range(start, stop, slab_rows):
        slab_stop = min(slab + slab_rows, stop)
        for coset in range(len(values)):
            values[coset, slab:slab_stop].fill(0)
        for n in range(len(traces)):
            trace = traces[n]
            first_row = max(trace.first, slab)
            stop_row = min(trace.stop, slab_stop)
            slope = trace.slope
            position = trace.start + first_row * slope
            row = (trace.coset * rows + first_row) * row_stride
            value = simd.load(sums, n * pixel_stride, pixel_lanes)
            value_twice = simd.join(value, value)
            for _ in range(first_row, stop_row):
                pair = row + (position >> FRACTION_BITS) * pixel_stride
                shares = value_twice * _pair_weights(values, position, pixel_lanes)
                simd.store(values, pair, simd.load(values, pair, pair_lanes) + shares)
                position += slope
                row += row_stride


@kernel
def pack(start: int, stop: int, square: Square, copies: np.ndarray, values: np.ndarray) -> None:
    """Fill the rows `start` to `stop` of `PackedCopies.values` with the turned `copies` of the `square`."""
    images, material_lanes = square
    materials = len(material_lanes)
    size = len(images)
    pixel_stride = values.shape[3]
    row_stride = values.shape[2] * pixel_stride

    for coset in range(len(copies)):
        for tile_i in range(start, stop, _TILE):
            rows = range(tile_i, min(tile_i + _TILE, stop))
            for i in rows:
                values[coset, i, 0].fill(0)
                values[coset, i, -1].fill(0)
            for tile_j in range(0, size, _TILE):
                for lane in range(copies.shape[1]):
                    origin = copies[coset, lane].origin
                    along_i = copies[coset, lane].along_i
                    along_j = copies[coset, lane].along_j
                    for i in rows:
                        row = (coset * size + i) * row_stride + pixel_stride + lane * materials  # past the padding
                        for j in range(tile_j, min(tile_j + _TILE, size)):
                            pixel = simd.load(images, (origin + along_i * i + along_j * j) * materials, material_lanes)
                            simd.store(values, row + j * pixel_stride, pixel)


@kernel
def unpack(start: int, stop: int, values: np.ndarray, copies: np.ndarray, square: Square) -> None:
    """Turn the `copies` in `PackedCopies.values` back, and add them to the rows `start` to `stop` of the `square`."""
    images, material_lanes = square
    materials = len(material_lanes)
    size = len(images)
    pixel_stride = values.shape[3]
    row_stride = values.shape[2] * pixel_stride

    for coset in range(len(copies)):
        for lane in range(copies.shape[1]):
            # Invert the copy's map, so that the square's pixel (x, y) is at origin + x · along_x + y · along_y.
            copy = copies[coset, lane]
            signed_row_stride = np.sign(copy.along_i) * row_stride
            signed_pixel_stride = np.sign(copy.along_j) * pixel_stride
            is_swapped = abs(copy.along_i) < abs(copy.along_j)
            along_x = signed_pixel_stride if is_swapped else signed_row_stride
            along_y = signed_row_stride if is_swapped else signed_pixel_stride
            origin = coset * size * row_stride + pixel_stride + lane * materials  # past the padding
            origin -= (size - 1) * (min(along_x, 0) + min(along_y, 0))  # a flipped axis begins at its far end

            for tile_x in range(start, stop, _TILE):
                for tile_y in range(0, size, _TILE):
                    for x in range(tile_x, min(tile_x + _TILE, stop)):
                        for y in range(tile_y, min(tile_y + _TILE, size)):
                            index = (x * size + y) * materials
                            pixel = simd.load(values, origin + x * along_x + y * along_y, material_lanes)
                            simd.store(images, index, simd.load(images, index, material_lanes) + pixel)


@kernel
def gather(start: int, stop: int, sums: np.ndarray, rays: RaySlots, paths: np.ndarray) -> None:
    """Set the views `start` to `stop` of `paths` ``[material, view, bin]``, in mm, from `sums` ``[slot, material]``."""
    slots, step_lengths = rays
    for view in range(start, stop):
        for k in range(len(paths)):
            for n in range(slots.shape[1]):
                paths[k, view, n] = step_lengths[view, n] * sums[slots[view, n], k]


@kernel
def scatter(paths: np.ndarray, rays: RaySlots, sums: np.ndarray) -> None:
    """Add the transpose of `gather` to `sums`. Rays may share a slot, so this runs on one thread."""
    slots, step_lengths = rays
    for view in range(len(slots)):
        for k in range(len(paths)):
            for n in range(slots.shape[1]):
                sums[slots[view, n], k] += step_lengths[view, n] * paths[k, view, n]
