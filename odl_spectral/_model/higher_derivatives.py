"""Derivatives of any order of the forward model g.

The first is exact. Each further one is a central difference of the one before. That is taken in the path lengths and
in float64, so the projector's rounding does not enter: the second derivative is right to about 1e-8 of its size.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._compute.arrays import combine
from .forward import ForwardModel

Paths: TypeAlias = Sequence[np.ndarray]
_STEP = 1e-12  # its root of the order k + 2 is the step in -ln transmission, for k nested differences


def pushed(model: ForwardModel, images: np.ndarray, directions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """∂ᵏg(images)[w₁, ..., w_k] for each channel, for any number k of `directions`."""
    if len(directions) < 2:
        return model.tangent(images)(directions[0]) if directions else model(images)
    first = _paths(model, directions[0])
    return _differenced(model, lambda paths: model.tangent_at(paths).of_paths(first), images, directions[1:])


def pulled(
    model: ForwardModel, images: np.ndarray, values: Sequence[np.ndarray], directions: Sequence[np.ndarray]
) -> np.ndarray:
    """The gradient of ⟨`values`, `pushed`⟩ with respect to the images."""
    if not directions:
        return model.tangent(images).transpose(values)

    def by_path(paths: Paths) -> list[np.ndarray]:
        tangent = model.tangent_at(paths)
        return list(map(np.multiply, tangent.slopes, tangent.to_primary([part.astype(float) for part in values])))

    slopes = [part.astype(images.dtype) for part in _differenced(model, by_path, images, directions)]
    return model.acquisition.backproject(slopes, list(map(np.ones_like, values)), model.acquisition.set_of)


def _paths(model: ForwardModel, images: np.ndarray) -> Paths:
    return [part.astype(float) for part in model.acquisition.paths(images)]


def _differenced(
    model: ForwardModel,
    function: Callable[[Paths], list[np.ndarray]],
    images: np.ndarray,
    directions: Sequence[np.ndarray],
) -> list[np.ndarray]:
    def along(paths: Paths, moves: Sequence[Paths]) -> list[np.ndarray]:
        if not moves:
            return function(paths)
        size = max(float(part.max()) for part in map(combine, model.slopes_at_zero, map(np.abs, moves[0])))
        step = _STEP ** (1 / (len(directions) + 2)) / (size or 1.0)
        ahead, behind = (
            along([here + side * step * move for here, move in zip(paths, moves[0], strict=True)], moves[1:])
            for side in (1, -1)
        )
        return [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]

    return along(_paths(model, images), [_paths(model, direction) for direction in directions])
