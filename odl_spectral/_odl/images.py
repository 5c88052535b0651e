"""Linear operators on images: the monochromatic image, and the paper's gradient."""

import functools
from collections.abc import Callable

import numpy as np
import odl

from .._compute.arrays import mix
from .._compute.differences import gradient, gradient_transpose, magnitude
from .._physics.materials import PAPER_ENERGY, attenuations
from .._solvers.elements import as_array, assign, inner_weights, leaves, stacked
from .._types import Element, ImageLike, ImageSpace
from .model import SpectralModel


def total_variation(image: ImageLike) -> float:
    """``Σ |∇ image|`` with the paper's `Gradient`: what γ bounds. `image` is an array or an ODL element."""
    array = as_array(image)
    return float(magnitude(gradient(array if array.dtype.kind == "f" else array.astype(float))).sum(dtype=float))


class _ImageMap(odl.Operator):
    """A linear map between images, or tuples of images, that are all in one space."""

    def __init__(
        self, space: ImageSpace, counts: tuple[int | None, int | None], *maps: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._space, self._counts, self._maps = space, counts, maps
        self._array_map = maps[0]
        super().__init__(*(space if n is None else odl.ProductSpace(space, n) for n in counts), linear=True)

    def _call(self, x: Element, out: Element) -> None:
        result = self._maps[0](next(leaves(x)) if self._counts[0] is None else stacked(x))
        assign(out, [result] if self._counts[1] is None else result)

    @functools.cached_property
    def adjoint(self) -> odl.Operator:
        forward, transpose = self._maps
        weights = inner_weights(self._space)
        backward = transpose if np.isscalar(weights) else lambda y: transpose(y * weights) / weights
        adjoint = _ImageMap(self._space, self._counts[::-1], backward, forward)
        adjoint.__dict__["adjoint"] = self
        return adjoint


def array_map_of(operator: odl.Operator) -> Callable[[np.ndarray], np.ndarray] | None:  # ALIAS
    return getattr(operator, "_array_map", None)  # ALIAS


class Monochromatic(_ImageMap):
    """The paper's V: basis images ↦ attenuation in 1/cm at `energy` keV."""

    def __init__(self, model: SpectralModel, energy: float = PAPER_ENERGY) -> None:
        mu = attenuations(model.materials, energy)
        spread = functools.partial(np.multiply.outer, mu.astype(model.space.dtype))
        super().__init__(model.space, (mu.size, None), functools.partial(mix, mu), spread)


class Gradient(_ImageMap):
    """The paper's ∇: forward differences, zero at the far border and not divided by the pixel size.

    ODL's own `Gradient` differs on both counts.
    """

    def __init__(self, space: odl.DiscretizedSpace) -> None:
        super().__init__(space, (None, space.ndim), gradient, gradient_transpose)
