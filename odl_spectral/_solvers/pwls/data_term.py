"""The data term of the default method, ray by ray: the estimate p̂ of its paths, and its weight W."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._compute.arrays import combine, mix
from ..._errors import InputError
from ..._physics.effects import blur
from ..._statistics.likelihood import Likelihood
from ..._types import Views
from .factorisation import factorise_weights

_CONCENTRATION = 3.0  # t: the discretisation error sits on the few rays that graze edges, where it exceeds its mean Γ


class RayEquations(NamedTuple):
    """The term ½ (p − p̂)ᵀ W (p − p̂) of some rays, as ½ ‖r‖² for the weighted residuals r = B (p − p̂), with BᵀB = W.

    A ray has one equation for each material, or for each channel if those are fewer.

    Attributes
    ----------
    factors
        B in 1/mm, ``[equation, material, *rays]``.
    residuals
        r, ``[equation, *rays]``.
    """

    factors: np.ndarray
    residuals: np.ndarray


class DataTerm:
    """A quadratic approximation of the negative log-likelihood, as in Fisher scoring::

        ½ Σ_rays (p − p̂)ᵀ W (p − p̂),    p̂ = p₀ + F⁻¹ s,    W = (F⁻¹ + C + t Γ)⁻¹

    p is a ray's paths, and s and F are its score and its Fisher information at the linearisation point p₀.

    C + t Γ is a floor under every ray's uncertainty, which gives all bright rays the same W. Those graze the object,
    where pixels fit worst, and if W varied among them their misfit would leak from one material into another. W does
    not depend on the readings' noise, so there is no bias.

    Attributes
    ----------
    likelihood, acquisition
        The readings with their model, and its rays.
    noise_covariance
        C, that of a typical ray's paths in mm², ``[material, material]``.
    discretisation_covariance
        Γ, by which pixels miss a real object's paths, likewise.
    floor
        C + t Γ.
    floor_factor
        A matrix G with G Gᵀ = C + t Γ.
    points
        p₀ in mm, ``[material, *rays]`` for each set of rays. With None, p₀ is the paths that `linearise` is given,
        moved towards water just so far that no photon energy is amplified.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        noise_covariance: np.ndarray,
        discretisation_covariance: np.ndarray,
        points: Sequence[np.ndarray] | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.acquisition = likelihood.model.acquisition
        self.noise_covariance = noise_covariance
        self.discretisation_covariance = discretisation_covariance
        self.points = points
        self.floor = noise_covariance + _CONCENTRATION * discretisation_covariance

        # G is turned so that the first entry of G⁻¹ p is the best determined one, which every channel sees.
        cholesky_factor = np.linalg.cholesky(self.floor)
        right_singular_vectors = np.linalg.svd(likelihood.mean_attenuations @ cholesky_factor)[2].T
        self.floor_factor = cholesky_factor @ right_singular_vectors
        self._noise_factor = np.linalg.cholesky(noise_covariance)

    def rank(self, ray_set: int) -> int:
        """Return the rank of W in a set of rays, which is the number of equations that each ray has."""
        channels = len(self.acquisition.channels_of(ray_set))
        materials = len(self.floor)
        return min(channels, materials)

    def linearise(self, ray_set: int, views: Views, paths: np.ndarray) -> RayEquations:
        """Return B and r for some views of a set of rays, at their `paths` p in mm, ``[material, *rays]``.

        Under a detector's blur, r is exact at these paths. A further change of them must be passed through `blur`.
        """
        if self.points is None:
            point = self.likelihood.move_towards_water(paths)
            offset = paths - point
            score, information = self.likelihood.score_and_information(ray_set, point, views, offset)
        else:
            point = self.points[ray_set][:, views].copy()
            offset = paths - point
            score, information = self.likelihood.score_and_information(ray_set, point, views, None)

        factors, scoring_steps = factorise_weights(
            score, information, self.floor_factor, rank=self.rank(ray_set), dtype=paths.dtype
        )
        factors = factors.reshape(len(factors), *paths.shape)
        scoring_steps = scoring_steps.reshape(len(factors), *paths.shape[1:])

        trust = self.acquisition.sets[ray_set].trust
        if trust is not None:  # extrapolated readings get only this share of W
            scale = np.sqrt(trust).astype(paths.dtype)
            factors *= scale
            scoring_steps *= scale

        # B (p − p̂) = B (p − p₀) − B F⁻¹ s
        return RayEquations(factors, apply_factors(factors, offset) - scoring_steps)

    def blur(self, ray_set: int, values: np.ndarray) -> np.ndarray:
        """Return `values` ``[any, *rays]`` under the widest blur K among the channels of a set of rays."""
        detection = self.likelihood.model.detection
        if detection is None:
            return values
        channel_widths = [detection.widths[channel] for channel in self.acquisition.channels_of(ray_set)]
        widest = max(channel_widths, key=lambda widths: sum(widths.values()))
        return blur(values, {axis + 1: cells for axis, cells in widest.items()})

    def noise_variance(self, equation: np.ndarray) -> np.ndarray:
        """Return the variance that noise gives the residual of an `equation` b, ``[material, *rays]``.

        That is bᵀ F⁻¹ b = 1 − bᵀ (C + t Γ) b, or 0 where a ray has no reading.
        """
        floor_share = _squared_norms(self.floor_factor.T, equation)
        return np.where(floor_share > 0, 1 - floor_share, 0)

    def total_variance(self, equation: np.ndarray) -> np.ndarray:
        """Return the variance that noise and discretisation give the residual of an `equation` b.

        That is bᵀ (F⁻¹ + t Γ) b = 1 − bᵀ C b.
        """
        return 1 - _squared_norms(self._noise_factor.T, equation)


def apply_factors(factors: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return B p, ``[equation, *rays]``, for the `factors` B of `RayEquations` and `paths` ``[material, *rays]``."""
    return combine(factors.swapaxes(0, 1), paths)


def _squared_norms(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return ‖`matrix` v‖² for each ray's vector v in `vectors` ``[material, *rays]``."""
    products = mix(matrix, vectors)
    return combine(products, products)


def require_finite(values: ArrayLike) -> None:
    """Raise an `InputError` unless all of these `values`, which come from projections, are finite."""
    if not np.isfinite(values).all():
        raise InputError(
            "a projection or backprojection is not finite; check any projector of your own. A calibration whose "
            "scatter exceeds the darkest readings also does this, as when a channel is starved of photons"
        )
