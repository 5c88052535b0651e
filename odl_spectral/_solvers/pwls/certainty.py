"""How certain the data make the images: the whitening L, and each pixel's h and σ².

The penalty is stated in these units. Like certainty-based weights, they make the resolution uniform. They also free
the penalty's constants of units, size and dose.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._compute.arrays import blocks, sample_slice, scaled_inverse
from ..._model.acquisition import over_blocks
from .data_term import DataTerm, require_finite
from .passes import RaySums
from .settings import Settings
from .subset import select_rays

_RIDGE = 1e-9  # keeps L finite where the rays cannot tell two materials apart
_LEAST_OF_MEDIAN = 0.3  # the least h over its median, so that pixels which few rays see follow their neighbours
_LEAST_OF_LARGEST = 1e-3  # the least h over its largest, which holds where most pixels are not seen at all


@dataclass(frozen=True, eq=False)
class Certainty:
    """The scales of the whitened images z = L⁻¹ x, whose *components* have independent and equal noise.

    Attributes
    ----------
    whitening
        L, ``[material, component]``.
    curvature
        h, an image: the diagonal of the data term's Hessian in z, but at least `least_curvature`.
    variance
        σ², an image: the variance of the data term's gradient over h², divided by s³ for the smoothing s.
    least_curvature
        The floor under h.
    typical_noise
        The median of σ over the support, as it would be for s = 1.
    """

    whitening: np.ndarray
    curvature: np.ndarray
    variance: np.ndarray
    least_curvature: float
    typical_noise: np.floating

    def is_seen(self) -> np.ndarray:
        """Return a boolean image of the pixels that so many rays see that h is above its floor."""
        return self.curvature > self.least_curvature


def estimate_whitening(data_term: DataTerm, paths: Sequence[np.ndarray]) -> np.ndarray:
    """Return the lower triangular L for which (L Lᵀ)⁻¹ is the mean of W, taken per equation.

    `paths` are in mm, ``[material, *rays]`` for each set of rays.
    """
    acquisition = data_term.acquisition

    def select_factors(ray_set: int, views: slice) -> np.ndarray:
        """Return B ``[equation, material, ray]`` for some rays of these views."""
        equations = data_term.linearise(ray_set, views, np.ascontiguousarray(paths[ray_set][:, views]))
        return select_rays(equations.factors, acquisition, ray_set)

    factors = np.hstack([equation for block in over_blocks(select_factors, acquisition.sets) for equation in block])
    mean_weight = factors @ factors.T / factors.shape[1]
    return np.linalg.cholesky(scaled_inverse(mean_weight, _RIDGE))


def estimate_certainty(sums: RaySums, whitening: np.ndarray, settings: Settings) -> Certainty:
    """Return h and σ². They take the place of the Hessian's diagonal and the gradient's variance in `sums`."""
    curvature = sums.hessian_diagonal
    variance = sums.gradient_variance
    largest = float(curvature.max())
    require_finite(largest)

    some_curvatures = _sample_support(curvature, settings.support)
    some_variances = _sample_support(variance, settings.support)
    least = max(_LEAST_OF_MEDIAN * float(np.median(some_curvatures)), _LEAST_OF_LARGEST * largest)
    variance_per_curvature = float(some_variances.sum(dtype=float) / some_curvatures.sum(dtype=float))

    # With less smoothing the penalty's quadratic part widens as it softens, so that noise grows evenly, not into edges.
    narrowing = settings.smoothing**3
    for block in blocks(curvature.shape):
        floored = np.maximum(curvature[block], least)
        # What the floor adds to h comes with the variance that typical rays would bring.
        gradient_variance = variance[block] + variance_per_curvature * (floored - curvature[block])
        variance[block] = gradient_variance / floored**2 / narrowing
        curvature[block] = floored

    typical_variance = np.median(_sample_support(variance, settings.support)) * narrowing
    return Certainty(
        whitening=whitening,
        curvature=curvature,
        variance=variance,
        least_curvature=least,
        typical_noise=typical_variance**0.5,
    )


def _sample_support(image: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return enough of the pixels of `image` inside `support` to estimate a mean or a median."""
    sample = sample_slice(support.shape)
    if not support[sample].any():
        return image[support]
    return image[sample][support[sample]]
