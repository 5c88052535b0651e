"""Joseph's projector in two dimensions, and its exact transpose.

Images are packed as ``[plane, i, padded j, lane · material]``, so that one vector load fetches both pixels
between which a ray passes, for every material and every turned copy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compute import scratch, simd, threads
from .._compute.simd import Lanes, inlined, kernel
from .grid import Grid
from .ray_table import ONE, ray_table
from .rays import Rays

_TILE = 16
_SLAB_BYTES = 2**20  # of the rows that all traces cross before the next ones, so that they stay in the cache


class PlaneProjector:
    """Line integrals in mm of images ``[material, x, y]`` along several sets of rays."""

    def __init__(self, ray_sets: Sequence[Rays], grid: Grid) -> None:
        self._table = table = ray_table(ray_sets, grid)
        self._dtype = grid.dtype
        (x, y), (nx, ny) = table.corner, grid.shape[:2]
        self._window = np.s_[x : x + nx, y : y + ny]
        self._steps = np.cumsum(table.traces[:, 4] - table.traces[:, 3] + 8)
        self._spare: dict[int, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spare": {}}

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        paths = [np.empty((len(images), *slots.shape), self._dtype) for slots in self._table.slots]
        for some in self._passes(len(images)):
            self._forward(images[some], [out[some] for out in paths])
        return paths

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        passes = self._passes(len(paths[0]))
        return np.concatenate([self._transpose([values[some] for values in paths]) for some in passes])

    def _passes(self, count: int) -> list[slice]:
        """Materials traced together. More than 16 values a pixel overflow the registers and the cache."""
        together = 4 if self._table.copies.shape[1] <= 2 else 2
        return [slice(k, k + together) for k in range(0, count, together)]

    def _forward(self, images: np.ndarray, paths: list[np.ndarray]) -> None:
        table, count = self._table, _padded(len(images))
        square = np.zeros((table.size, table.size, count), self._dtype)
        for k, image in enumerate(images):
            square[self._window][..., k] = image
        packed, lanes, pair = self._buffer(count)
        threads.run(_pack, table.size, packed.size, square, table.copies, packed, simd.lanes_of(count))
        sums = np.empty((len(table.traces), len(lanes)), self._dtype)
        work = int(self._steps[-1])
        threads.run(_trace, work, work * 4, self._steps, table.traces, packed, sums, lanes, pair)
        self._spare[count] = packed
        for out, slots, lengths in zip(paths, table.slots, table.lengths, strict=True):
            threads.run(_gather, len(slots), out.size, sums.reshape(-1, count), slots, lengths, out)

    def _transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        table, count = self._table, _padded(len(paths[0]))
        packed, lanes, pair = self._buffer(count)
        sums = np.zeros((len(table.traces), len(lanes)), self._dtype)
        for values, slots, lengths in zip(paths, table.slots, table.lengths, strict=True):
            _scatter(np.ascontiguousarray(values, self._dtype), slots, lengths, sums.reshape(-1, count))
        threads.run(_spread, table.size, self._steps[-1] * 4, table.traces, sums, packed, lanes, pair)
        square = np.zeros((table.size, table.size, count), self._dtype)
        threads.run(_unpack, table.size, packed.size, packed, table.copies, square, simd.lanes_of(count))
        self._spare[count] = packed
        return np.moveaxis(square[self._window], -1, 0)[: len(paths[0])].copy()

    def _buffer(self, count: int) -> tuple[np.ndarray, Lanes, Lanes]:
        """A packed image with any contents. Buffers are reused, because fresh pages are slow to touch."""
        planes, copies = self._table.copies.shape[:2]
        shape = (planes, self._table.size, self._table.size + 2, copies * count)
        packed = self._spare.pop(count, None)
        if packed is None:
            packed = scratch.zeros(shape, self._dtype)
        return packed, simd.lanes_of(shape[-1]), simd.lanes_of(2 * shape[-1])


def _padded(materials: int) -> int:
    """Three materials are traced faster beside an empty fourth, since that fills whole registers."""
    return 4 if materials == 3 else materials


@inlined
def _interpolation(like: np.ndarray, position: int, lanes: Lanes) -> simd.Native:
    """The weights of the two pixels on either side of a fixed-point position."""
    upper = simd.splat(like, position & (ONE - 1), lanes) * (1 / ONE)
    return simd.join(1 - upper, upper)


@inlined
def _slab_rows(packed: np.ndarray) -> int:
    return max(_SLAB_BYTES // packed.strides[1], 32)


@inlined
def _sample(packed: np.ndarray, row: int, position: int, lanes: Lanes, pair: Lanes) -> simd.Native:
    return simd.load(packed, row + (position >> 32) * len(lanes), pair) * _interpolation(packed, position, lanes)


@kernel
def _trace(
    start: int,
    stop: int,
    steps: np.ndarray,
    traces: np.ndarray,
    packed: np.ndarray,
    sums: np.ndarray,
    lanes: Lanes,
    pair: Lanes,
) -> None:
    width = len(lanes)
    stride, rows = packed.shape[2] * width, _slab_rows(packed)
    begin, end = np.searchsorted(steps, start + 1), np.searchsorted(steps, stop + 1)
    sums[begin:end] = 0
    for slab in range(0, packed.shape[1], rows):
        for n in range(begin, end):
            slope, first, last = traces[n, 2], max(traces[n, 3], slab), min(traces[n, 4], slab + rows)
            if last <= first:
                continue
            position = traces[n, 1] + first * slope
            row = (traces[n, 0] * packed.shape[1] + first) * stride
            total = simd.splat(packed, 0.0, pair)
            # Two steps at a time halve the chain of additions that each wait for the one before.
            for _ in range((last - first) // 2):
                near = _sample(packed, row, position, lanes, pair)
                total = total + (near + _sample(packed, row + stride, position + slope, lanes, pair))
                position += 2 * slope
                row += 2 * stride
            if (last - first) % 2:
                total = total + _sample(packed, row, position, lanes, pair)
            simd.store(sums, n * width, simd.load(sums, n * width, lanes) + simd.fold(total))


@kernel
def _spread(
    start: int, stop: int, traces: np.ndarray, sums: np.ndarray, packed: np.ndarray, lanes: Lanes, pair: Lanes
) -> None:
    """Each thread owns rows `start` to `stop`, so none needs a buffer of its own."""
    width = len(lanes)
    stride, rows = packed.shape[2] * width, _slab_rows(packed)
    for slab in range(start, stop, rows):
        end = min(slab + rows, stop)
        for plane in range(len(packed)):
            packed[plane, slab:end].fill(0)
        for n in range(len(traces)):
            slope, first, last = traces[n, 2], max(traces[n, 3], slab), min(traces[n, 4], end)
            position = traces[n, 1] + first * slope
            row = (traces[n, 0] * packed.shape[1] + first) * stride
            value = simd.load(sums, n * width, lanes)
            values = simd.join(value, value)
            for _ in range(first, last):
                index = row + (position >> 32) * width
                share = values * _interpolation(packed, position, lanes)
                simd.store(packed, index, simd.load(packed, index, pair) + share)
                position += slope
                row += stride


@kernel
def _pack(start: int, stop: int, square: np.ndarray, copies: np.ndarray, packed: np.ndarray, pixel: Lanes) -> None:
    planes, size, padded, width = packed.shape
    count = len(pixel)
    for plane in range(planes):
        for tile in range(start, stop, _TILE):
            rows = range(tile, min(tile + _TILE, stop))
            for i in rows:
                packed[plane, i, 0].fill(0)
                packed[plane, i, -1].fill(0)
            for left in range(0, size, _TILE):
                for lane in range(copies.shape[1]):
                    a, b, c = copies[plane, lane, 0], copies[plane, lane, 1], copies[plane, lane, 2]
                    for i in rows:
                        row = ((plane * size + i) * padded + 1) * width + lane * count
                        for j in range(left, min(left + _TILE, size)):
                            value = simd.load(square, (a + b * i + c * j) * count, pixel)
                            simd.store(packed, row + j * width, value)


@kernel
def _unpack(start: int, stop: int, packed: np.ndarray, copies: np.ndarray, square: np.ndarray, pixel: Lanes) -> None:
    planes, size, padded, width = packed.shape
    count = len(pixel)
    for plane in range(planes):
        for lane in range(copies.shape[1]):
            # Invert (i, j) -> a + b i + c j for the pixel (x, y) of the square.
            b, c = copies[plane, lane, 1], copies[plane, lane, 2]
            along_i, along_j = np.sign(b) * padded * width, np.sign(c) * width
            along_x, along_y = (along_i, along_j) if abs(b) >= abs(c) else (along_j, along_i)
            origin = (plane * size * padded + 1) * width + lane * count
            origin -= (size - 1) * (min(along_i, 0) + min(along_j, 0))
            for tile in range(start, stop, _TILE):
                for left in range(0, size, _TILE):
                    for x in range(tile, min(tile + _TILE, stop)):
                        for y in range(left, min(left + _TILE, size)):
                            index = (x * size + y) * count
                            value = simd.load(packed, origin + x * along_x + y * along_y, pixel)
                            simd.store(square, index, simd.load(square, index, pixel) + value)


@kernel
def _gather(start: int, stop: int, sums: np.ndarray, slots: np.ndarray, lengths: np.ndarray, paths: np.ndarray) -> None:
    for view in range(start, stop):
        for k in range(len(paths)):
            for n in range(slots.shape[1]):
                paths[k, view, n] = lengths[view, n] * sums[slots[view, n], k]


@kernel
def _scatter(paths: np.ndarray, slots: np.ndarray, lengths: np.ndarray, sums: np.ndarray) -> None:
    for view in range(len(slots)):
        for k in range(len(paths)):
            for n in range(slots.shape[1]):
                sums[slots[view, n], k] += lengths[view, n] * paths[k, view, n]
