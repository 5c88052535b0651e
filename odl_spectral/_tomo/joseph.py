"""Joseph's projector in two dimensions, and its exact transpose.

A ray steps from row to row along the axis that is nearer to its direction. In each row it interpolates linearly
between the two pixels that it passes between, and its line integral is the sum of those samples times the length of a
step (P. M. Joseph, IEEE Trans. Med. Imaging 1, 192, 1982). `ray_table` explains how rays share that work.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compute import scratch, simd, threads
from . import joseph_kernels as kernels
from .grid import Grid
from .joseph_kernels import PackedCopies, RaySlots, Square
from .ray_table import build_ray_table
from .rays import Rays

_TRACE_OVERHEAD = 8  # steps that starting and ending a trace count for, when traces are shared among threads
_WORK_PER_STEP = 4  # of a trace, in the units of `threads`


class PlaneProjector:
    """The line integrals, in mm, of images ``[material, x, y]`` along several sets of rays."""

    def __init__(self, ray_sets: Sequence[Rays], grid: Grid) -> None:
        """Tabulate the rays for images on `grid`."""
        table = build_ray_table(ray_sets, grid)
        self._table = table
        self._dtype = grid.dtype
        self._ray_sets = [RaySlots(*arrays) for arrays in zip(table.slots, table.step_lengths, strict=True)]
        x, y = table.corner
        self._image_in_square = np.s_[x : x + grid.shape[0], y : y + grid.shape[1]]
        self._cumulative_steps = np.cumsum(table.traces["stop"] - table.traces["first"] + _TRACE_OVERHEAD)
        self._total_steps = int(self._cumulative_steps[-1])
        self._spare_buffers: dict[int, PackedCopies] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, which leaves out the buffers."""
        return self.__dict__ | {"_spare_buffers": {}}

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the line integrals ``[material, view, bin]`` for each set of rays."""
        paths = [np.empty((len(images), *rays.slots.shape), self._dtype) for rays in self._ray_sets]
        for group in self._material_groups(len(images)):
            self._project_group(images[group], out=[values[group] for values in paths])
        return paths

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Return the backprojection ``[material, x, y]`` of values ``[material, view, bin]`` on each set of rays."""
        groups = self._material_groups(len(paths[0]))
        return np.concatenate([self._backproject_group([values[group] for values in paths]) for group in groups])

    def _material_groups(self, materials: int) -> list[slice]:
        """Return the groups of materials that are traced together."""
        # More than 16 values for each pixel would overflow the registers and the cache.
        copies = self._table.copies.shape[1]
        together = 4 if copies <= 2 else 2
        return [slice(first, first + together) for first in range(0, materials, together)]

    def _project_group(self, images: np.ndarray, out: list[np.ndarray]) -> None:
        """Write the line integrals of a few images into `out`."""
        table = self._table
        materials = _padded_material_count(len(images))
        square = self._zero_square(materials)
        for k, image in enumerate(images):
            square.images[self._image_in_square][..., k] = image

        packed = self._take_buffer(materials)
        work = packed.values.size
        threads.run(kernels.pack, table.size, work, square=square, copies=table.copies, values=packed.values)
        sums = np.empty((len(table.traces), len(packed.pixel_lanes)), self._dtype)
        threads.run(
            kernels.project,
            count=self._total_steps,
            work=self._total_steps * _WORK_PER_STEP,
            packed=packed,
            traces=table.traces,
            cumulative_steps=self._cumulative_steps,
            sums=sums,
        )
        self._spare_buffers[materials] = packed

        sums_by_slot = sums.reshape(-1, materials)
        for rays, paths in zip(self._ray_sets, out, strict=True):
            threads.run(kernels.gather, len(rays.slots), paths.size, sums=sums_by_slot, rays=rays, paths=paths)

    def _backproject_group(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Return the backprojection of a few materials' values, by the transposes of those steps in reverse order."""
        table = self._table
        wanted = len(paths[0])
        materials = _padded_material_count(wanted)
        packed = self._take_buffer(materials)
        sums = np.zeros((len(table.traces), len(packed.pixel_lanes)), self._dtype)
        sums_by_slot = sums.reshape(-1, materials)
        for rays, values in zip(self._ray_sets, paths, strict=True):
            kernels.scatter(np.ascontiguousarray(values, self._dtype), rays, sums_by_slot)

        work = self._total_steps * _WORK_PER_STEP
        threads.run(kernels.backproject, table.size, work, sums=sums, traces=table.traces, out=packed)
        square = self._zero_square(materials)
        work = packed.values.size
        threads.run(kernels.unpack, table.size, work, values=packed.values, copies=table.copies, square=square)
        self._spare_buffers[materials] = packed

        images = np.moveaxis(square.images[self._image_in_square], -1, 0)
        return images[:wanted].copy()

    def _zero_square(self, materials: int) -> Square:
        """Return a square of zeros for so many materials."""
        size = self._table.size
        return Square(np.zeros((size, size, materials), self._dtype), simd.lanes_of(materials))

    def _take_buffer(self, materials: int) -> PackedCopies:
        """Return room, with any contents, for the turned copies of so many materials.

        Buffers are reused, because fresh pages are slow to touch. One that is taken is no other thread's until it
        has been put back.
        """
        spare = self._spare_buffers.pop(materials, None)
        if spare is not None:
            return spare
        cosets, copies = self._table.copies.shape
        size = self._table.size
        values_per_pixel = copies * materials
        return PackedCopies(
            values=scratch.zeros((cosets, size, size + 2, values_per_pixel), self._dtype),
            pixel_lanes=simd.lanes_of(values_per_pixel),
            pair_lanes=simd.lanes_of(2 * values_per_pixel),
        )


def _padded_material_count(materials: int) -> int:
    """Return how many materials to trace. Three are faster beside an empty fourth, since that fills whole registers."""
    return 4 if materials == 3 else materials
