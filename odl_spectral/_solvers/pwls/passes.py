"""The data term's gradient and Hessian in the whitened images z = L⁻¹ x.

Each takes one pass over the rays, a few views at a time. No sinogram is kept but the rays' weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._compute import scratch
from ..._compute.arrays import combine, mix
from ..._tomo.grid import Grid
from ..._types import Views
from .data_term import DataTerm

_INT16_LEVELS = 32000  # multiples of the unit that the largest possible entry of B L takes up
_MEAN_STEP = 1.12  # in pixels: the mean length of a ray's step through the image in Joseph's projector
_INTERPOLATION_SHARE = 2 / 3  # Σ w² over Σ w, for the weights w of a linear interpolation at a random place

#: A function that does the work of `linearise_locally`, perhaps elsewhere.
Linearise = Callable[[DataTerm, np.ndarray, np.ndarray], tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]]


class RaySums(NamedTuple):
    """What a linearisation backprojects.

    Attributes
    ----------
    gradient
        The data term's gradient in z, ``[component, *image]``.
    hessian_diagonal
        The diagonal of its Hessian, as an image of the mean over the components.
    gradient_variance
        The variance that noise and discretisation give the gradient, likewise.
    """

    gradient: np.ndarray
    hessian_diagonal: np.ndarray
    gradient_variance: np.ndarray


def split_sums(stacked: np.ndarray) -> RaySums:
    """Return the parts of the sums that `linearise_locally` stacks. They share its memory."""
    return RaySums(gradient=stacked[:-2], hessian_diagonal=stacked[-2], gradient_variance=stacked[-1])


@dataclass(frozen=True, eq=False)
class Hessian:
    """The data term's Hessian in z, which is Aᵀ K (B L)ᵀ (B L) K A for the projector A and the detector's blur K.

    B L is stored as whole multiples of a unit. That halves its memory, and does not move the solution, since each round
    starts from an exact gradient.

    Attributes
    ----------
    data_term
        That whose Hessian this is.
    factors
        B L over `unit`, as int16 ``[view, equation, component, *cells]`` for each set of rays.
    unit
        The step between two stored values, in 1/mm.
    """

    data_term: DataTerm
    factors: list[np.ndarray]
    unit: float

    def __call__(self, whitened: np.ndarray) -> np.ndarray:
        """Return the Hessian times images ``[component, *image]``."""
        return self.data_term.acquisition.through(whitened, len(whitened), self._weigh)

    def _weigh(self, ray_set: int, views: Views, paths: np.ndarray) -> np.ndarray:
        """Return K (B L)ᵀ (B L) K times the `paths` ``[component, *rays]`` of some views."""
        paths = self.data_term.blur(ray_set, paths) * self.unit**2
        factors = np.moveaxis(self.factors[ray_set][views].astype(paths.dtype), 0, 2)
        residuals = np.array([combine(equation, paths) for equation in factors])
        return self.data_term.blur(ray_set, combine(factors, residuals))

    def store(self, ray_set: int, views: Views, factors: np.ndarray) -> None:
        """Round and keep B L of some views, ``[equation, component, *rays]``."""
        with np.errstate(invalid="ignore"):  # the gradient shows what is not finite
            self.factors[ray_set][views] = np.moveaxis(np.rint(factors / self.unit), 2, 0)


def linearise_locally(data_term: DataTerm, whitening: np.ndarray, images: np.ndarray) -> tuple[Hessian, np.ndarray]:
    """Linearise the data term at `images` x, and return its Hessian and its `RaySums` in z, for the `whitening` L.

    The sums are stacked into one array ``[component + 2, *image]``. Both values are sums over the views, so those of
    several shares of the views add up.
    """
    components = len(images)
    hessian = _allocate_hessian(data_term, whitening)
    diagonal_scale = _mean_projector_entry(data_term.acquisition.grid, images.ndim - 1) / components

    def linearise_views(ray_set: int, views: Views, paths: np.ndarray) -> np.ndarray:
        """Store the weights of some views, and return what they backproject, ``[component + 2, *rays]``."""
        factors, residuals = data_term.linearise(ray_set, views, paths)
        whitened_factors = np.array([mix(whitening.T, equation) for equation in factors])
        hessian.store(ray_set, views, whitened_factors)

        gradient = data_term.blur(ray_set, combine(whitened_factors, residuals))
        diagonal = np.zeros(paths.shape[1:], factors.dtype)
        variance = np.zeros(paths.shape[1:], factors.dtype)
        for equation, whitened_equation in zip(factors, whitened_factors, strict=True):
            weight = diagonal_scale * combine(whitened_equation, whitened_equation)
            diagonal += weight
            variance += weight * data_term.total_variance(equation)
        return np.array([*gradient, diagonal, variance])

    return hessian, data_term.acquisition.through(images, components + 2, linearise_views)


def _allocate_hessian(data_term: DataTerm, whitening: np.ndarray) -> Hessian:
    """Return a Hessian whose factors are still to be stored."""
    # W is at most (G Gᵀ)⁻¹, so no entry of B L exceeds the norm of G⁻¹ L.
    largest = float(np.linalg.norm(np.linalg.solve(data_term.floor_factor, whitening), 2))
    factors = []
    for ray_set, rays in enumerate(data_term.acquisition.sets):
        views, *cells = rays.shape
        factors.append(scratch.empty((views, data_term.rank(ray_set), len(whitening), *cells), np.int16))
    return Hessian(data_term, factors, unit=largest / _INT16_LEVELS)


def _mean_projector_entry(grid: Grid, dimensions: int) -> float:
    """Return about Σ a² / Σ a in mm, for the entries a of the projector that belong to one pixel.

    The Hessian's diagonal needs Σ a² w over the pixel's rays, and a backprojection gives Σ a w.
    """
    pixel_size = float(np.mean(grid.cell_sides[:2]))
    return _MEAN_STEP * _INTERPOLATION_SHARE ** (dimensions - 1) * pixel_size
