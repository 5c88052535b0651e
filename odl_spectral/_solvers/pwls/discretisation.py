"""The discretisation error: what pixels cannot represent of a real object, as the residual shows it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..._compute import scratch
from ..._compute.arrays import ratio
from ..._compute.blockwise import compute_in_blocks, with_neighbours
from ..._model.acquisition import over_blocks
from .data_term import DataTerm, apply_factors
from .filters import filter_three_points, laplacian
from .subset import select_rays

_LARGEST_EPSILON = 1 / 8  # each neighbour's share in the mean of a linear interpolation over a pixel
_REFINEMENT_GAIN = 4.0  # by which halving the pixels lowers Γ


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A ray's paths through the pixels x miss those through the object by about ε A ∇²x.

    Attributes
    ----------
    epsilon
        ε, between 0 and ⅛. It is 0 for data that were made from these very pixels, about 0.05 for a detector that
        blurs, and 0.12 for infinitely thin rays.
    covariance
        Γ in mm², ``[material, material]``: the covariance of that term, as a mean over all rays.
    """

    epsilon: float
    covariance: np.ndarray

    def pixel_means(self, images: np.ndarray) -> np.ndarray:
        """Return `images` ``[any, *image]`` filtered by (ε, 1 − 2ε, ε) along each axis.

        The projector interpolates between pixel centres, so values that fit a sharp edge overshoot on both sides. The
        mean of that interpolation over each pixel does not, and is what a pixel of a result stands for.
        """
        return filter_three_points(images, self.epsilon, scratch.empty)

    def at_twice_the_resolution(self) -> "Discretisation":
        """Return what to expect of pixels half as wide."""
        return Discretisation(self.epsilon, self.covariance / _REFINEMENT_GAIN)


def undo_pixel_means(means: np.ndarray, epsilon: float) -> np.ndarray:
    """Return the images ``[any, *image]`` that have these `Discretisation.pixel_means`.

    The cosine transform makes that filter diagonal, with the gain 1 − 4 ε sin²(ω / 2) along each axis.
    """
    gains_by_axis = []
    for length in means.shape[1:]:
        half_frequencies = np.pi * np.arange(length) / (2 * length)
        gains_by_axis.append(1 - 4 * epsilon * np.sin(half_frequencies) ** 2)
    gains = math.prod(np.ix_(*gains_by_axis))
    axes = range(1, means.ndim)
    return scipy.fft.idctn(scipy.fft.dctn(means, axes=axes) / gains, axes=axes).astype(means.dtype)


@dataclass(frozen=True, eq=False)
class _RaySample:
    """What the estimate needs of some rays. All but the last are ``[ray]``, summed over each ray's equations.

    Attributes
    ----------
    squared_residuals
        ‖r‖² = ‖B (p − p̂)‖².
    noise_variances
        What noise alone would make of that, on average.
    squared_errors
        ‖B A ∇²x‖², which the discretisation error adds for ε = 1.
    squared_data
        ‖B p̂‖².
    laplacian_paths
        A ∇²x in mm, ``[material, ray]``.
    """

    squared_residuals: np.ndarray
    noise_variances: np.ndarray
    squared_errors: np.ndarray
    squared_data: np.ndarray
    laplacian_paths: np.ndarray


def estimate_discretisation(
    data_term: DataTerm, images: np.ndarray, paths: Sequence[np.ndarray]
) -> tuple[Discretisation, float]:
    """Return ε and Γ as the residual of `images` shows them, and the misfit of one ray.

    `paths` are those through the images in mm, ``[material, *rays]`` for each set of rays. The misfit is the mean of
    ½ ‖r‖² over the RMS of ‖B p̂‖. That of a whole scan is larger by the square root of its number of rays.
    """
    sample = _sample_rays(data_term, images, paths)
    epsilon_squared = _regress_epsilon_squared(sample)
    rays = sample.laplacian_paths.shape[1]
    covariance = epsilon_squared * sample.laplacian_paths @ sample.laplacian_paths.T / rays
    misfit = ratio(float(sample.squared_residuals.mean()) / 2, math.sqrt(sample.squared_data.mean()))
    return Discretisation(epsilon_squared**0.5, covariance), misfit


def _regress_epsilon_squared(sample: _RaySample) -> float:
    """Return ε², within its bounds, from the regression ‖r‖² ≈ c · (the noise variance) + ε² ‖B A ∇²x‖²."""
    # Each ray is divided by the square that the largest ε would give it, so that the rays along edges do not dominate.
    scale = sample.noise_variances.mean() + _LARGEST_EPSILON**2 * sample.squared_errors
    regressors = np.column_stack([sample.noise_variances / scale, sample.squared_errors / scale])
    coefficients = np.linalg.lstsq(regressors, sample.squared_residuals / scale)[0]
    return min(max(float(coefficients[1]), 0.0), _LARGEST_EPSILON**2)


def _sample_rays(data_term: DataTerm, images: np.ndarray, paths: Sequence[np.ndarray]) -> _RaySample:
    """Return the sample of all sets of rays, for `images` and the `paths` through them."""
    acquisition = data_term.acquisition
    laplacian_paths = acquisition.projector.forward(_blockwise_laplacian(images))

    def sample_views(ray_set: int, views: slice) -> _RaySample:
        """Return the sample of a block of views."""
        select = functools.partial(select_rays, acquisition=acquisition, ray_set=ray_set)
        block_paths = np.ascontiguousarray(paths[ray_set][:, views])
        equations = data_term.linearise(ray_set, views, block_paths)
        factors = select(equations.factors)
        residuals = select(equations.residuals)
        data = apply_factors(factors, select(block_paths)) - residuals
        errors = select(data_term.blur(ray_set, laplacian_paths[ray_set][:, views]))
        return _RaySample(
            squared_residuals=np.sum(residuals**2, axis=0),
            noise_variances=np.sum([data_term.noise_variance(equation) for equation in factors], axis=0),
            squared_errors=np.sum(apply_factors(factors, errors) ** 2, axis=0),
            squared_data=np.sum(data**2, axis=0),
            laplacian_paths=errors,
        )

    samples = over_blocks(sample_views, acquisition.sets)
    return _RaySample(
        squared_residuals=np.hstack([sample.squared_residuals for sample in samples]),
        noise_variances=np.hstack([sample.noise_variances for sample in samples]),
        squared_errors=np.hstack([sample.squared_errors for sample in samples]),
        squared_data=np.hstack([sample.squared_data for sample in samples]),
        laplacian_paths=np.hstack([sample.laplacian_paths for sample in samples]),
    )


def _blockwise_laplacian(images: np.ndarray) -> np.ndarray:
    """Return ∇² of `images` ``[material, *image]``, with no large array but the result."""
    of_block = functools.partial(with_neighbours, lambda block: laplacian(images[:, block]))
    return compute_in_blocks(of_block, images.shape[1:], 1)
