"""Derivatives of any order of the forward model g.

∂ᵏg(b)[w₁, ..., w_k] is the derivative of order k at the images b, along the directions w₁ to w_k. Images and directions
are arrays ``[material, *image]``.

The first derivative is exact. Each further one is a central difference of the one before. That is taken in the path
lengths and in float64, so the projector's rounding does not enter: the second derivative is right to about 1e-8 of its
size.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._compute.arrays import combine
from .forward import ForwardModel

#: Path lengths ``[material, *rays]`` for each channel.
Paths: TypeAlias = Sequence[np.ndarray]
#: A function from path lengths to one array for each channel.
PathFunction: TypeAlias = Callable[[Paths], list[np.ndarray]]

_STEP_BASE = 1e-12  # its root of the order k + 2 is the step in -ln transmission, for k nested differences


def apply_derivative(model: ForwardModel, images: np.ndarray, directions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return ∂ᵏg(images)[w₁, ..., w_k] for each channel, for any number k of `directions`. For none, that is g."""
    if not directions:
        return model(images)
    if len(directions) == 1:
        return model.tangent(images)(directions[0])

    first_direction = _project(model, directions[0])

    def first_derivative(paths: Paths) -> list[np.ndarray]:
        """Return the exact derivative at `paths` along the first direction."""
        return model.tangent_at(paths).of_paths(first_direction)

    return _differentiate(model, first_derivative, images, directions[1:])


def apply_derivative_transpose(
    model: ForwardModel, images: np.ndarray, sinograms: Sequence[np.ndarray], directions: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the gradient of ⟨sinograms, ∂ᵏg(images)[w₁, ..., w_k]⟩ with respect to the images.

    There is one of `sinograms` for each channel. With no `directions` this is the transposed Jacobian applied to them.
    """
    if not directions:
        return model.tangent(images).transpose(sinograms)

    def gradient_in_paths(paths: Paths) -> list[np.ndarray]:
        """Return the exact gradient of ⟨sinograms, g⟩ with respect to the path lengths, at `paths`."""
        tangent = model.tangent_at(paths)
        primary = tangent.to_primary([sinogram.astype(float) for sinogram in sinograms])
        return [slopes * values for slopes, values in zip(tangent.slopes, primary, strict=True)]

    gradients = [part.astype(images.dtype) for part in _differentiate(model, gradient_in_paths, images, directions)]
    # The backprojector takes products of slopes and sinograms, and these gradients are the whole product.
    ones = [np.ones_like(sinogram) for sinogram in sinograms]
    return model.acquisition.backproject(gradients, ones, model.acquisition.set_of)


def _differentiate(
    model: ForwardModel, function: PathFunction, images: np.ndarray, directions: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Differentiate a function of the paths at `images`, along each of `directions`, by nested central differences."""
    attenuation_step = _STEP_BASE ** (1 / (len(directions) + 2))

    def take_differences(paths: Paths, remaining: Sequence[Paths]) -> list[np.ndarray]:
        """Differentiate the function at `paths` along the `remaining` directions."""
        if not remaining:
            return function(paths)
        direction = remaining[0]
        step = attenuation_step / (_largest_attenuation(model, direction) or 1.0)
        ahead = take_differences(_move(paths, direction, step), remaining[1:])
        behind = take_differences(_move(paths, direction, -step), remaining[1:])
        return [(after - before) / (2 * step) for after, before in zip(ahead, behind, strict=True)]

    return take_differences(_project(model, images), [_project(model, direction) for direction in directions])


def _project(model: ForwardModel, images: np.ndarray) -> Paths:
    """Return the path lengths through `images`, in float64."""
    return [paths.astype(float) for paths in model.acquisition.paths(images)]


def _move(paths: Paths, direction: Paths, step: float) -> Paths:
    """Return paths + step · direction."""
    return [start + step * change for start, change in zip(paths, direction, strict=True)]


def _largest_attenuation(model: ForwardModel, paths: Paths) -> float:
    """Return the largest -ln transmission that the linear model gives to any ray, were all `paths` positive."""
    channels = zip(model.slopes_at_zero, paths, strict=True)
    return max(float(combine(slopes, np.abs(lengths)).max()) for slopes, lengths in channels)
