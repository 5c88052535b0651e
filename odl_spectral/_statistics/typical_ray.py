"""The noise covariance C of a typical ray, which bounds the weights of the brightest ones."""

import math
from collections.abc import Sequence

import numpy as np

from .._compute.arrays import scaled_inverse
from .likelihood import Likelihood
from .ray_sample import GRAZING, RaySample, sample_information

_DRAWN_RAYS = 4000  # through the object, which are drawn from the sample to find C
_FEWEST_DRAWN = 50  # from each set
_LONGEST = 0.98  # the quantile of the paths that stands for the longest
_KEPT = 0.5  # of the largest weight C⁻¹: what a typical ray has
_RIDGE = 1e-9  # keeps the first C finite if the spectra cannot tell the materials apart
_ITERATIONS = 25  # at most, to find C
_LARGEST_CHANGE = 4  # the factor by which one iteration may change a variance of C
_TOLERANCE = 0.03  # relative, within which the rays' mean weight must be the wanted one


def typical_covariance(likelihood: Likelihood, points: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """Return the noise covariance C of a typical ray's paths, ``[material, material]`` in mm².

    A ray has the weight (F⁻¹ + C)⁻¹, which is at most C⁻¹. C is such that the rays through the object have half of
    that on average, in every mix of materials. If all had the same F, it would be F⁻¹. F is taken at `points`, which
    has the paths of each set of rays, or else at the paths through water.
    """
    acquisition = likelihood.model.acquisition
    materials = len(likelihood.model.materials)
    sizes = [math.prod(ray_set.shape) for ray_set in acquisition.sets]
    rng = np.random.default_rng(0)

    drawn = []
    mean_rank = 0.0
    for sample in sample_information(likelihood, points):
        candidates = _rays_through_object(sample)
        if candidates.size == 0:
            continue
        share = sizes[sample.ray_set] / sum(sizes)
        count = max(int(_DRAWN_RAYS * share), _FEWEST_DRAWN)
        drawn.append(sample.information[..., rng.choice(candidates, count)])
        mean_rank += share * min(len(acquisition.channels_of(sample.ray_set)), materials)

    information = np.moveaxis(np.concatenate(drawn, axis=-1), -1, 0)
    # A ray with fewer channels than materials has no weight in some mixes, whatever C is.
    return _solve_for_covariance(information, wanted_share=_KEPT * mean_rank / materials)


def _rays_through_object(sample: RaySample) -> np.ndarray:
    """Return the indices of the measured rays that pass well inside the object, or of all measured ones if none do."""
    is_measured = sample.information.any(axis=(0, 1))
    longest = np.quantile(sample.water_lengths, _LONGEST)
    is_inside = is_measured & (sample.water_lengths.ravel() >= GRAZING * longest)
    return np.flatnonzero(is_inside if is_inside.any() else is_measured)


def _solve_for_covariance(information: np.ndarray, wanted_share: float) -> np.ndarray:
    """Find the C for which the mean of (F⁻¹ + C)⁻¹ is `wanted_share` · C⁻¹, for F ``[ray, material, material]``.

    With C = R Rᵀ, a ray's share is Rᵀ (F⁻¹ + C)⁻¹ R = I - (I + Rᵀ F R)⁻¹, which needs no inverse of F. Each iteration
    shrinks R along the directions in which the mean share is too large, and stretches it along the others.
    """
    identity = np.eye(information.shape[-1])
    root = np.linalg.cholesky(scaled_inverse(information.mean(axis=0), _RIDGE))
    for _ in range(_ITERATIONS):
        shares = identity - np.linalg.inv(identity + root.T @ information @ root)
        excess, directions = np.linalg.eigh(shares.mean(axis=0) / wanted_share)
        root = root @ directions / np.sqrt(np.clip(excess, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        if np.abs(excess - 1).max() < _TOLERANCE:
            break
    return root @ root.T
