"""Each ray's own best fit: the material decomposition in the projection domain.

There are two fits, under the likelihood and by least squares. Both start from the ray's water-equivalent path, and take
damped Gauss-Newton steps. Paths are ``[material, *rays]``, in mm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compute.arrays import solve_each
from .._model.acquisition import over_blocks
from .._model.equivalent import equivalent_paths, waterlike
from .._model.forward import ForwardModel
from .likelihood import Likelihood

# The fit under the likelihood.
_SCORING_STEPS = 8  # at most
_UNSETTLED = 1e-3  # of the rays, that may still move by more than their noise when the fit ends
_SCORING_DAMPING = 1e-9  # keeps the step finite where one bright channel outweighs all else
_LONGEST = 0.95  # the quantile of the paths that stands for the longest
_EVERY = 7  # of so many rays one is enough for that quantile
_THINNEST = 1e-3  # in -ln transmission: the object that an empty scan is credited with

# The fit by least squares.
_MARQUARDT_STEPS = 25  # at most
_FIRST_DAMPING = 1e-6  # so little that the first step is nearly Gauss and Newton's
_DAMPING_AFTER_SUCCESS = 0.3  # the factor on a ray's damping after a step that lowered its cost
_DAMPING_AFTER_FAILURE = 30  # the factor after a step that did not, and is undone
_SETTLED = 2e-5  # in -ln transmission: the fit ends when a step would change no reading by as much
_LEAST_INFORMATION = 1e-30  # keeps the step finite for a ray with no weight


class GaussianPrior(NamedTuple):
    """What is assumed of paths: each ray's `mean`, and one inverse covariance ``[material, material]`` for all."""

    mean: np.ndarray
    information: np.ndarray


def fit_by_likelihood(likelihood: Likelihood, information: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
    """Return each ray's maximum-likelihood paths, by Fisher scoring, with one array for each set of rays.

    A weak prior keeps what a ray's channels leave open near water. If `information` is given, it has an array
    ``[material, material, *rays]`` for each set, which is filled with the Fisher information of the last step.
    """
    all_paths = likelihood.all_water_paths()
    prior_information = weak_prior_information(likelihood, all_paths)

    def fit_block(ray_set: int, views: slice) -> None:
        """Replace the paths of these views by their fit."""
        paths = np.ascontiguousarray(all_paths[ray_set][:, views])
        prior = GaussianPrior(paths, prior_information)
        for _ in range(_SCORING_STEPS):
            previous = paths
            step, fisher = scoring_step(likelihood, ray_set, views, previous, prior)
            paths = likelihood.move_towards_water(previous + step)
            is_unsettled = chi_squared(paths - previous, fisher) >= 1
            if np.mean(is_unsettled) <= _UNSETTLED:
                break
        all_paths[ray_set][:, views] = paths
        if information is not None:
            information[ray_set][:, :, views] = fisher.reshape(len(paths), *paths.shape)

    over_blocks(fit_block, likelihood.model.acquisition.sets)
    return all_paths


def weak_prior_information(likelihood: Likelihood, all_paths: Sequence[np.ndarray]) -> np.ndarray:
    """Return the inverse covariance of paths of which all that is known is to attenuate no more than the object.

    The object is that with these paths in each set of rays. Each material's standard deviation is the length of it that
    attenuates as much as the longest of them.
    """
    longest = _THINNEST / likelihood.water_attenuation
    for paths in all_paths:
        sample = paths.reshape(len(paths), -1)[:, ::_EVERY]
        longest = max(float(np.quantile(likelihood.water_lengths(sample), _LONGEST)), longest)
    return np.diag((likelihood.ratios_to_water / longest) ** 2)


def scoring_step(
    likelihood: Likelihood, ray_set: int, views: slice, paths: np.ndarray, prior: GaussianPrior
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step of Fisher scoring from the `paths` p of some views, and F ``[material, material, ray]`` there.

    With the score s, and a prior with the mean p₀ and the information P, the step is (F + P)⁻¹ (s + P (p₀ - p)).
    """
    score, information = likelihood.score_and_information(ray_set, paths, views)
    prior_score = prior.information @ (prior.mean - paths).reshape(len(paths), -1)
    step = _solve_damped(information.copy(), score + prior_score, _SCORING_DAMPING, prior.information)
    return step.reshape(paths.shape).astype(paths.dtype), information


def chi_squared(difference: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return dᵀ F d for each ray: the square of a `difference` d of paths, in standard deviations of their noise."""
    matrices = information.reshape(len(difference), *difference.shape)
    return np.einsum("k...,kl...,l...->...", difference, matrices, difference)


class _Fit(NamedTuple):
    """Paths, and how well they explain the data.

    Attributes
    ----------
    cost
        ``[*rays]``: the weighted sum of the squared residuals.
    residuals
        ``[channel, *rays]``: the model's readings less the data.
    slopes
        ``[channel, material, *rays]``: their derivatives by the paths.
    """

    paths: np.ndarray
    cost: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray


def fit_by_least_squares(model: ForwardModel, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the paths p that minimise Σ weights · (g(p) - data)² for each ray, by the Levenberg-Marquardt method.

    `data` are -ln transmissions ``[channel, *rays]`` of the same rays in all channels, and `weights` have that shape.
    """
    materials = len(model.materials)
    start = equivalent_paths(model.transmissions[0], data[0], waterlike(model), materials)
    fit = _evaluate_fit(model, start, data, weights)
    damping = np.full(data.shape[1:], _FIRST_DAMPING)
    ridge = _LEAST_INFORMATION * np.eye(materials)

    for _ in range(_MARQUARDT_STEPS):
        jacobian = fit.slopes.astype(float)
        normal_matrix = np.einsum("sk...,sl...->kl...", jacobian * weights[:, None], jacobian)
        gradient = np.einsum("sk...,s...->k...", jacobian, weights * fit.residuals)
        correction = _solve_damped(normal_matrix, gradient, damping, ridge)
        largest_change = np.abs(np.einsum("sk...,k...->s...", jacobian, correction)).max()
        if largest_change < _SETTLED:
            break

        trial = _evaluate_fit(model, (fit.paths - correction).astype(start.dtype), data, weights)
        is_better = trial.cost <= fit.cost
        for kept, tried in zip(fit, trial, strict=True):
            np.copyto(kept, tried, where=is_better)
        damping *= np.where(is_better, _DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE)
    return fit.paths


def _evaluate_fit(model: ForwardModel, paths: np.ndarray, data: np.ndarray, weights: np.ndarray) -> _Fit:
    """Compare the model's readings at these paths with the data."""
    tangents = [transmission.linearise(paths) for transmission in model.transmissions]
    residuals = np.array([g for g, _ in tangents]) - data
    slopes = np.array([own_slopes for _, own_slopes in tangents])
    cost = (weights * residuals**2).sum(axis=0)
    return _Fit(paths, cost, residuals, slopes)


def _solve_damped(matrix: np.ndarray, vector: np.ndarray, damping: float | np.ndarray, added: np.ndarray) -> np.ndarray:
    """Return (M + damping · diag M + `added`)⁻¹ `vector` for each ray, and overwrite M and the vector on the way.

    The `matrix` M is ``[material, material, *rays]``, and `added` is one ``[material, material]`` for all rays.
    """
    for material in range(len(matrix)):
        matrix[material, material] *= 1 + damping
    ray_axes = tuple(range(2, matrix.ndim))
    matrix += np.expand_dims(added, ray_axes)
    return solve_each(matrix, vector)
