"""How certain the data make the images: the whitening L, and each pixel's h and σ².

The penalty is stated in these units. Like certainty-based weights, they make the resolution uniform. They also free
the penalty's constants of units, size and dose.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._compute.arrays import blocks, sample_slice, scaled_inverse
from ..._model.acquisition import over_blocks
from ..._statistics.robust import robust_std
from .data_term import DataTerm, RayEquations, require_finite
from .passes import RaySums
from .settings import Settings
from .subset import select_rays

_RIDGE = 1e-9  # keeps L finite where the rays cannot tell two materials apart
_LEAST_OF_MEDIAN = 0.3  # the least h over its median, so that pixels which few rays see follow their neighbours
_LEAST_OF_LARGEST = 1e-3  # the least h over its largest, which holds where most pixels are not seen at all

_HARMLESS_EXCESS = 1.1  # of the residuals' variance over the expected one
_MOST_EXCESS = 2.5  # more is the misfit of the images or of the model, and no noise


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


def sample_equations(data_term: DataTerm, paths: Sequence[np.ndarray]) -> RayEquations:
    """Return some single equations of all sets of rays, as factors ``[material, equation]`` and their residuals.

    `paths` are in mm, ``[material, *rays]`` for each set of rays.
    """
    acquisition = data_term.acquisition

    def select_equations(ray_set: int, views: slice) -> RayEquations:
        """Return the equations of some rays of these views."""
        factors, residuals = data_term.linearise(ray_set, views, np.ascontiguousarray(paths[ray_set][:, views]))
        selected_factors = select_rays(factors, acquisition, ray_set)
        return RayEquations(np.hstack(list(selected_factors)), select_rays(residuals, acquisition, ray_set).ravel())

    parts = over_blocks(select_equations, acquisition.sets)
    return RayEquations(np.hstack([part.factors for part in parts]), np.hstack([part.residuals for part in parts]))


def estimate_whitening(equations: RayEquations) -> np.ndarray:
    """Return the lower triangular L for which (L Lᵀ)⁻¹ is the mean of W, taken per equation."""
    mean_weight = equations.factors @ equations.factors.T / equations.factors.shape[1]
    return np.linalg.cholesky(scaled_inverse(mean_weight, _RIDGE))


def estimate_excess_variance(data_term: DataTerm, equations: RayEquations) -> float:
    """Return the factor on σ² for noise that the residuals show, and the noise model does not expect.

    The penalty would keep such noise as edges. The discretisation error sits on few rays, so that the median residual
    shows the noise. Only the noise's part of σ² is raised.
    """
    noise = data_term.noise_variance(equations.factors)
    is_measured = noise > 0
    if not is_measured.any():
        return 1.0
    excess = robust_std(equations.residuals[is_measured] / np.sqrt(noise[is_measured])) ** 2
    noise_share = noise.sum() / data_term.total_variance(equations.factors[:, is_measured]).sum()
    return float(1 + noise_share * np.clip(excess / _HARMLESS_EXCESS - 1, 0, _MOST_EXCESS - 1))


def estimate_certainty(sums: RaySums, whitening: np.ndarray, settings: Settings, excess: float = 1.0) -> Certainty:
    """Return h and σ². They take the place of the Hessian's diagonal and the gradient's variance in `sums`.

    σ² is raised by the `excess` of the residuals' variance.
    """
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
        variance[block] = excess * gradient_variance / floored**2 / narrowing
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
