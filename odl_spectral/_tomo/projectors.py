"""One interface, on arrays, for all projectors."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._errors import InputError, size_text
from .cone_symmetry import ConeProjector
from .grid import Grid
from .joseph import PlaneProjector
from .rays import Rays, check_source_outside


class Projector(Protocol):
    """A linear map from images to their line integrals, in mm, along one or more sets of rays."""

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the line integrals ``[material, *rays]`` of `images` ``[material, *image]``, for each set of rays."""

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Return the sum ``[material, *image]`` of the backprojections of each set's values ``[material, *rays]``."""


def built_in_projector(ray_sets: Sequence[Rays], grid: Grid) -> Projector:
    """Return Joseph's projector in two or three dimensions, or raise `InputError` if the rays do not suit the grid."""
    for rays in ray_sets:
        if len(rays.shape) != grid.ndim:
            raise InputError(f"a {len(rays.shape)}-D geometry does not fit {size_text(grid.shape)} images")
        check_source_outside(rays, grid)
    if grid.ndim == 2:
        return PlaneProjector(ray_sets, grid)
    return ConeProjector(ray_sets, grid)


class SliceProjector:
    """A 2-D projector that is applied to each slice of a volume, which gives one detector row for each slice."""

    def __init__(self, plane: Projector) -> None:
        """Wrap the projector of one slice."""
        self.plane = plane

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the line integrals ``[material, view, row, bin]`` of `images` ``[material, x, y, z]``, by set."""
        by_slice = [self.plane.forward(images[..., z]) for z in range(images.shape[-1])]
        by_set = zip(*by_slice, strict=True)
        return [np.stack(rows, axis=2) for rows in by_set]

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Return the backprojection ``[material, x, y, z]`` of each set's values ``[material, view, row, bin]``."""
        rows = paths[0].shape[2]
        slices = [self.plane.transpose([values[:, :, row] for values in paths]) for row in range(rows)]
        return np.stack(slices, axis=-1)


class JoinedProjector:
    """Several projectors of the same images, whose sets of rays follow one another."""

    def __init__(self, parts: Sequence[tuple[Projector, int]]) -> None:
        """Join projectors, each of which comes with the number of its sets of rays."""
        self._parts = parts

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the line integrals along the sets of all projectors."""
        return [paths for projector, _ in self._parts for paths in projector.forward(images)]

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Return the sum of each projector's backprojection of its own sets."""
        backprojections = []
        first_set = 0
        for projector, set_count in self._parts:
            backprojections.append(projector.transpose(list(paths[first_set : first_set + set_count])))
            first_set += set_count
        return sum(backprojections[1:], start=backprojections[0])
