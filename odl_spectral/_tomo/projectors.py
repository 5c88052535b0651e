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
    """Maps images ``[material, *image]`` to path lengths ``[material, *rays]`` for each set of rays."""

    def forward(self, images: np.ndarray) -> list[np.ndarray]: ...

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray: ...


def built_in_projector(ray_sets: Sequence[Rays], grid: Grid) -> Projector:
    for rays in ray_sets:
        if len(rays.shape) != grid.ndim:
            raise InputError(f"a {len(rays.shape)}-D geometry does not fit {size_text(grid.shape)} images")
        check_source_outside(rays, grid)
    return (PlaneProjector if grid.ndim == 2 else ConeProjector)(ray_sets, grid)


class SliceProjector:
    """A 2-D projector applied to each z of a volume, which gives one detector row per slice."""

    def __init__(self, plane: Projector) -> None:
        self.plane = plane

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        rows = [self.plane.forward(images[..., z]) for z in range(images.shape[-1])]
        return [np.stack(parts, axis=2) for parts in zip(*rows, strict=True)]

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        rows = range(paths[0].shape[2])
        return np.stack([self.plane.transpose([values[:, :, z] for values in paths]) for z in rows], axis=-1)


class JoinedProjector:
    """Several projectors side by side, each with its number of ray sets."""

    def __init__(self, parts: Sequence[tuple[Projector, int]]) -> None:
        self._parts = parts

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        return [paths for projector, _ in self._parts for paths in projector.forward(images)]

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        remaining = iter(paths)
        first, *others = (part.transpose([next(remaining) for _ in range(sets)]) for part, sets in self._parts)
        return sum(others, first)
