"""Cone beams that repeat themselves: after a quarter or half turn, or mirrored in the plane of the source.

The kernels spend most of their time finding where a ray is. So only one of each family of rays is traced, through
turned and mirrored copies of the volume that lie side by side in the vector lanes.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import spatial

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
        paths = [np.empty((len(images), *shape), self._dtype) for shape in self._shapes]
        for n, views, traced in self._tracer.traced(
            [one for _, *how in self._copies for one in self._seen(images, *how)]
        ):
            for values, (turn, _, sign) in zip(np.split(traced, len(self._copies)), self._copies, strict=True):
                paths[n][:, :, ::sign][:, self._families[n][turn, views], self._first_rows[n] :] = values
        return paths

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        def fill(n: int, views: slice, traced: np.ndarray) -> None:
            for values, (turn, _, sign) in zip(np.split(traced, len(self._copies)), self._copies, strict=True):
                values[...] = paths[n][:, :, ::sign][:, self._families[n][turn, views], self._first_rows[n] :]
                if len(self._signs) == 2 and sign == 1 and self._shapes[n][1] % 2:
                    values[:, :, 0] = 0  # the middle row is its own mirror image, and `forward` keeps the second

        images = np.zeros((len(paths[0]), *self._shape), self._dtype)
        copies = self._tracer.spread(len(images) * len(self._copies), fill)
        for (_, *how), copy in zip(self._copies, np.split(copies, len(self._copies)), strict=True):
            self._seen(images, *how)[...] += copy
        return images
