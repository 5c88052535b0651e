"""Cone beams that repeat themselves: after a quarter or half turn, or mirrored in the plane of the source.

The kernels spend most of their time finding where a ray is. So only one of each family of rays is traced, through
turned and mirrored copies of the volume that lie side by side in the vector lanes.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import spatial

from .._compute import scratch, threads
from .._compute.arrays import blocks
from .._types import OfPaths, Views
from .cone import ConeTracer
from .grid import Grid
from .rays import Rays

_COPIES = 4  # with more, they no longer fit the cache
_SAME = 1e-7  # mm


def _families(rays: Rays, grid: Grid, turns: int) -> np.ndarray | None:
    """``[turn, view]``: the views that follow from those of the first row by turning, if all views are among them."""
    if turns == 1:
        return np.arange(len(rays.source))[None]
    if turns == 4 and (grid.shape[0] != grid.shape[1] or not np.ptp(grid.cell_sides[:2]) < 1e-12):
        return None
    centre = np.array([axis.mean() for axis in grid.axes[:2]])
    vectors = np.stack([rays.source - centre, rays.reference - centre, *np.moveaxis(rays.rotation, 2, 0)], axis=1)
    planar, heights = vectors @ [1, 1j], np.transpose(rays.heights[:2])
    before, after = (np.hstack([part.real, part.imag, heights]) for part in (planar, planar * 1j ** (4 // turns)))
    distances, following = spatial.KDTree(before).query(after)
    if distances.max() > _SAME or len(set(following)) < len(following):
        return None
    families = [np.arange(len(following))]
    for _ in range(turns - 1):
        families.append(following[families[-1]])
    return np.array(families)[:, families[0] == np.min(families, axis=0)]


def _is_mirrored(rays: Rays, grid: Grid) -> bool:
    source, detector, rows = rays.heights
    offsets = np.concatenate([source, detector + (rows[0] + rows[-1]) / 2]) - grid.axes[2].mean()
    return bool(np.abs(offsets).max() < _SAME and rows[-1] > rows[0])


class ConeProjector:
    """Line integrals in mm of volumes ``[material, x, y, z]``, from as few traced rays as symmetry allows."""

    def __init__(self, ray_sets: Sequence[Rays], grid: Grid) -> None:
        self._shape, self._shapes, self._dtype = grid.shape, [rays.shape for rays in ray_sets], grid.dtype
        self._signs = (1, -1) if all(_is_mirrored(rays, grid) for rays in ray_sets) else (1,)
        for turns in (4, 2, 1):
            found = [_families(rays, grid, turns) for rays in ray_sets]
            self._families = [families for families in found if families is not None]
            if len(self._families) == len(found) and turns * len(self._signs) <= _COPIES:
                break
        self._copies = [(turn, 4 // turns * turn, sign) for turn in range(turns) for sign in self._signs]
        # Of a mirrored scan, the upper rows are traced, through the slices that they touch.
        self._first_slice = (grid.shape[2] - 1) // 2 * (len(self._signs) - 1)
        self._first_rows = [shape[1] // 2 * (len(self._signs) - 1) for shape in self._shapes]
        parts = [rays.of_views(families[0]) for rays, families in zip(ray_sets, self._families, strict=True)]
        self._tracer = ConeTracer(
            [
                dataclasses.replace(rays, heights=(*rays.heights[:2], rays.heights[2][first:]))
                for rays, first in zip(parts, self._first_rows, strict=True)
            ],
            dataclasses.replace(grid, axes=(*grid.axes[:2], grid.axes[2][self._first_slice :])),
        )

    def _seen(self, images: np.ndarray, quarters: int, sign: int) -> np.ndarray:
        return np.rot90(images, -quarters, (1, 2))[..., ::sign][..., self._first_slice :]

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        paths = [scratch.empty((len(images), *shape), self._dtype) for shape in self._shapes]

        def keep(n: int, views: Views, found: np.ndarray) -> None:
            paths[n][:, views] = found

        self.through(images, 0, keep)
        return paths

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        return self.through(np.empty((0, *self._shape)), len(paths[0]), lambda n, views, _: paths[n][:, views])

    def through(self, images: np.ndarray, count: int, function: OfPaths) -> np.ndarray:
        """See `Acquisition.through`. No more than a few views are ever held."""

        def visit(n: int, batch: slice, traced: np.ndarray, room: np.ndarray) -> None:
            families, first, shape = self._families[n][:, batch], self._first_rows[n], self._shapes[n][1:]
            traced, room = (
                part.reshape(len(families), len(self._signs), k, *part.shape[1:])
                for part, k in ((traced, len(images)), (room, count))
            )

            def some(place: tuple[int, slice]) -> None:
                turn, run = place
                paths = np.empty((len(images), run.stop - run.start, *shape), self._dtype)
                for sign, part in zip(self._signs, traced[turn], strict=True):
                    paths[:, :, ::sign][:, :, first:] = part[:, run]
                if (values := function(n, families[turn, run], paths)) is not None:
                    for sign, part in zip(self._signs, room[turn], strict=True):
                        part[:, run] = values[:, :, ::sign][:, :, first:]
                    if len(self._signs) == 2 and shape[0] % 2:
                        room[turn, 0, :, run, 0] = 0  # the middle row is its own mirror image, and the second is kept

            runs = blocks((families.shape[1], *shape))
            threads.each(some, list(itertools.product(range(len(families)), runs)), traced.size + room.size)

        seen = [one for _, *how in self._copies for one in self._seen(images, *how)]
        copies = self._tracer.through(seen, count * len(self._copies), visit)
        result = scratch.zeros((count, *self._shape), self._dtype)

        def add(k: int) -> None:
            for (_, *how), copy in zip(self._copies, copies[k::count], strict=True):
                self._seen(result[k : k + 1], *how)[...] += copy

        threads.each(add, range(count), copies.size)
        return result
