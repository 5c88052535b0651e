"""Cone beams that repeat themselves: after a quarter or half turn, or mirrored in the plane of the source.

The kernels spend most of their time finding where a ray is. So only one of each family of rays is traced, through
turned and mirrored copies of the volume that lie side by side in the vector lanes. A *family* of views is those that
the turns map onto each other. Of a mirrored scan only the upper rows are traced, through the slices that they touch.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import spatial

from .._compute import scratch, threads
from .._compute.arrays import blocks
from .._types import OfPaths, Views
from .cone import Batch, ConeTracer
from .grid import Grid
from .rays import Rays

_MOST_COPIES = 4  # with more, they no longer fit the cache
_SAME_PLACE = 1e-7  # mm by which a turned or mirrored view may miss another and still stand for it
_SAME_SIDE = 1e-12  # mm by which the sides of a square pixel may differ


class _Copy(NamedTuple):
    """A copy of the volume that is turned about z, and is mirrored along z if `z_direction` is -1."""

    quarter_turns: int
    z_direction: int


class ConeProjector:
    """The line integrals, in mm, of volumes ``[material, x, y, z]``, from as few traced rays as symmetry allows."""

    def __init__(self, ray_sets: Sequence[Rays], grid: Grid) -> None:
        """Find the symmetries that all sets of rays share, and tabulate the rays that must be traced."""
        self._shape = grid.shape
        self._dtype = grid.dtype
        self._data_shapes = [rays.shape for rays in ray_sets]

        self._is_mirrored = all(_is_mirrored(rays, grid) for rays in ray_sets)
        self._z_directions = (1, -1) if self._is_mirrored else (1,)
        self._families = _choose_families(ray_sets, grid, most_turns=_MOST_COPIES // len(self._z_directions))
        self._turns = len(self._families[0])
        self._copies = [
            _Copy(quarter_turns, z_direction)
            for quarter_turns in range(0, 4, 4 // self._turns)
            for z_direction in self._z_directions
        ]

        self._first_slice = (grid.shape[2] - 1) // 2 if self._is_mirrored else 0
        traced_grid = dataclasses.replace(grid, axes=(*grid.axes[:2], grid.axes[2][self._first_slice :]))
        traced_sets = []
        for rays, families in zip(ray_sets, self._families, strict=True):
            first_row = self._first_traced_row(len(rays.row_positions))
            traced_sets.append(rays.of_views(families[0]).with_rows(rays.row_positions[first_row:]))
        self._tracer = ConeTracer(traced_sets, traced_grid)

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the line integrals ``[material, view, row, bin]`` for each set of rays."""
        paths = [scratch.empty((len(images), *shape), self._dtype) for shape in self._data_shapes]

        def keep(ray_set: int, views: Views, paths_of_views: np.ndarray) -> None:
            """Store the line integrals of some views."""
            paths[ray_set][:, views] = paths_of_views

        self.through(images, 0, keep)
        return paths

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Return the backprojection ``[material, x, y, z]`` of values ``[material, view, row, bin]`` on each set."""
        no_images = np.empty((0, *self._shape))
        return self.through(no_images, len(paths[0]), lambda ray_set, views, _: paths[ray_set][:, views])

    def through(self, images: np.ndarray, count: int, function: OfPaths) -> np.ndarray:
        """Return Aᵀ f(A `images`) for this projector A, while holding no more than a few views.

        The `function` f gets the index of a set, some of its views and their paths ``[image, view, row, bin]``, on any
        thread. It returns `count` such sinograms to backproject, or None if that is 0.
        """
        copies = [image for copy in self._copies for image in self._view_as(copy, images)]
        visit = functools.partial(self._apply_to_batch, function)
        backprojected_copies = self._tracer.through(copies, count * len(self._copies), visit)
        return self._add_copies(backprojected_copies, count)

    def _first_traced_row(self, rows: int) -> int:
        """Return the first row that is traced, on a detector with so many."""
        return rows // 2 if self._is_mirrored else 0

    def _view_as(self, copy: _Copy, images: np.ndarray) -> np.ndarray:
        """Return a view of `images` ``[image, x, y, z]`` that is turned, mirrored, and cut to the traced slices."""
        turned = np.rot90(images, -copy.quarter_turns, axes=(1, 2))
        mirrored = turned[..., :: copy.z_direction]
        return mirrored[..., self._first_slice :]

    def _add_copies(self, copies: np.ndarray, count: int) -> np.ndarray:
        """Return the `count` images whose parts are `copies` ``[copy · image, x, y, z]``: the transpose of copying."""
        images = scratch.zeros((count, *self._shape), self._dtype)

        def add_to_image(k: int) -> None:
            """Add up the copies of one image."""
            for copy, values in zip(self._copies, copies[k::count], strict=True):
                self._view_as(copy, images[k : k + 1])[...] += values

        threads.each(add_to_image, range(count), copies.size)
        return images

    def _apply_to_batch(self, function: OfPaths, batch: Batch) -> None:
        """Call `function` with all views that a batch of traced views stands for, and put its values into the batch."""
        families = self._families[batch.ray_set][:, batch.views]
        view_shape = self._data_shapes[batch.ray_set][1:]
        traced = self._split_copies(batch.paths)
        to_backproject = self._split_copies(batch.to_backproject)

        def apply_to_block(task: tuple[int, slice]) -> None:
            """Do so for one turn of one block of the traced views."""
            turn, block = task
            paths = self._join_rows(traced[turn, :, :, block], rows=view_shape[0])
            values = function(batch.ray_set, families[turn, block], paths)
            if values is not None:
                self._split_rows(values, out=to_backproject[turn, :, :, block])

        view_blocks = blocks((families.shape[1], *view_shape))
        tasks = list(itertools.product(range(self._turns), view_blocks))
        threads.each(apply_to_block, tasks, traced.size + to_backproject.size)

    def _split_copies(self, values: np.ndarray) -> np.ndarray:
        """Return a view ``[turn, z direction, image, ...]`` of `values` ``[copy · image, ...]``."""
        images = len(values) // len(self._copies)
        return values.reshape(self._turns, len(self._z_directions), images, *values.shape[1:])

    def _join_rows(self, traced: np.ndarray, rows: int) -> np.ndarray:
        """Return all `rows` as ``[image, view, row, bin]``, from the traced ones of each z direction."""
        _, images, views, _, bins = traced.shape
        first_row = self._first_traced_row(rows)
        paths = np.empty((images, views, rows, bins), self._dtype)
        for z_direction, part in zip(self._z_directions, traced, strict=True):
            paths[:, :, ::z_direction][:, :, first_row:] = part
        return paths

    def _split_rows(self, values: np.ndarray, out: np.ndarray) -> None:
        """Write the transpose of `_join_rows` into `out` ``[z direction, image, view, traced row, bin]``."""
        rows = values.shape[2]
        first_row = self._first_traced_row(rows)
        for z_direction, part in zip(self._z_directions, out, strict=True):
            part[...] = values[:, :, ::z_direction][:, :, first_row:]
        if self._is_mirrored and rows % 2 == 1:
            # The middle row is its own mirror image, and `_join_rows` keeps only the mirrored one.
            out[0, :, :, 0] = 0


def _is_mirrored(rays: Rays, grid: Grid) -> bool:
    """Return whether the source and the middle of the rising rows stay in the volume's middle plane."""
    rows = rays.row_positions
    detector_middles = rays.detector_heights + (rows[0] + rows[-1]) / 2
    offsets = np.concatenate([rays.source_heights, detector_middles]) - grid.axes[2].mean()
    return bool(np.abs(offsets).max() < _SAME_PLACE and rows[-1] > rows[0])


def _choose_families(ray_sets: Sequence[Rays], grid: Grid, most_turns: int) -> list[np.ndarray]:
    """Return each set's views as ``[turn, family]``, for the most turns (4, 2 or 1) by which all sets repeat."""
    for turns in (4, 2):
        if turns > most_turns:
            continue
        found = [_find_families(rays, grid, turns) for rays in ray_sets]
        families = [of_set for of_set in found if of_set is not None]
        if len(families) == len(ray_sets):
            return families
    return [np.arange(rays.view_count)[None] for rays in ray_sets]


def _find_families(rays: Rays, grid: Grid, turns: int) -> np.ndarray | None:
    """Return all views as ``[turn, family]``, where each row is the one before after 1 / `turns` of a full turn.

    Return None if such a turn does not map the grid and the views onto themselves.
    """
    is_square = grid.shape[0] == grid.shape[1] and np.ptp(grid.cell_sides[:2]) < _SAME_SIDE
    if turns == 4 and not is_square:
        return None
    next_view = _match_turned_views(rays, grid, quarter_turns=4 // turns)
    if next_view is None:
        return None
    members = [np.arange(rays.view_count)]
    for _ in range(turns - 1):
        members.append(next_view[members[-1]])
    is_first_of_family = members[0] == np.min(members, axis=0)
    return np.array(members)[:, is_first_of_family]


def _match_turned_views(rays: Rays, grid: Grid, quarter_turns: int) -> np.ndarray | None:
    """Return the view that each view becomes when turned about the grid's centre, or None if that is no permutation."""
    centre = np.array([axis.mean() for axis in grid.axes[:2]])
    detector_axes = [rays.rotation[:, :, 0], rays.rotation[:, :, 1]]
    vectors = np.stack([rays.source - centre, rays.reference - centre, *detector_axes], axis=1)
    poses = vectors @ [1, 1j]  # [view, vector] as complex numbers, which a quarter turn multiplies by i
    turned_poses = poses * 1j**quarter_turns
    heights = np.transpose([rays.source_heights, rays.detector_heights])

    views = np.hstack([poses.real, poses.imag, heights])
    turned_views = np.hstack([turned_poses.real, turned_poses.imag, heights])
    distances, nearest = spatial.KDTree(views).query(turned_views)
    if distances.max() > _SAME_PLACE or len(set(nearest)) < len(nearest):
        return None
    return nearest
