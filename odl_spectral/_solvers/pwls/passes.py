"""The default method's data term, as passes over the rays that keep no sinogram but each ray's weight."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._compute import scratch
from ..._compute.arrays import combine, mix
from ..._types import Views
from .data_term import RobustLikelihood, squares

_LEVELS = 32000  # of an int16


@dataclass(frozen=True, eq=False)
class Hessian:
    """BᵀB, in the components root⁻¹ x.

    Its `slopes`, ``[view, row, component, *cells]`` for each set of rays, are whole multiples of `unit`. That halves
    their memory, and does not move the solution, since each round starts from an exact gradient.
    """

    term: RobustLikelihood
    slopes: list[np.ndarray]
    unit: float

    def __call__(self, components: np.ndarray) -> np.ndarray:
        def weigh(n: int, views: Views, paths: np.ndarray) -> np.ndarray:
            paths = self.term.blurred(n, paths) * self.unit**2
            rows = np.moveaxis(self.slopes[n][views].astype(paths.dtype), 0, 2)
            return self.term.blurred(n, combine(rows, np.array([combine(row, paths) for row in rows])))

        return self.term.acquisition.through(components, len(components), weigh)


def linearised(term: RobustLikelihood, root: np.ndarray, images: np.ndarray) -> tuple[Hessian, np.ndarray]:
    """The Hessian at `images`, and these images: the gradient's components, and then two means over the components.

    Those are the diagonal of BᵀB, and the variance of Bᵀr from the noise and the grid's error. All are sums over views.
    """
    acquisition, count = term.acquisition, len(images)
    unit = float(np.linalg.norm(np.linalg.solve(term.root, root), 2)) / _LEVELS
    stored = [
        scratch.empty((rays.shape[0], term.rank(n), count, *rays.shape[1:]), np.int16)
        for n, rays in enumerate(acquisition.sets)
    ]
    # Σ a² over a pixel's rays follows from Σ a: a step is 1.12 pixels on average, and each interpolation keeps ⅔.
    overlap = 1.12 * (2 / 3) ** (images.ndim - 2) * float(np.mean(acquisition.grid.cell_sides[:2])) / count

    def expand(n: int, views: Views, paths: np.ndarray) -> np.ndarray:
        slopes, residuals = term.rows(n, views, paths)
        whitened = np.array([mix(root.T, row) for row in slopes])
        with np.errstate(invalid="ignore"):  # the gradient shows what is not finite
            stored[n][views] = np.moveaxis(np.rint(whitened / unit), 2, 0)
        weights = [overlap * combine(row, row) for row in whitened]
        variances = (weight * (1 - squares(term.noise_root, row)) for weight, row in zip(weights, slopes, strict=True))
        return np.array([*term.blurred(n, combine(whitened, residuals)), sum(weights), sum(variances)])

    return Hessian(term, stored, unit), acquisition.through(images, count + 2, expand)


#: `linearised`, or what does its work elsewhere.
Linearise = Callable[[RobustLikelihood, np.ndarray, np.ndarray], tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]]
