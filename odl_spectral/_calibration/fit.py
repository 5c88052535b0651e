"""The fit of the terms θ to any evidence, by Gauss-Newton steps, and their covariance.

Evidence is a few hundred numbers that should be zero, such as a tile's mean less the value of its material. Each step
minimises the linear model of::

    Σ_observations ρ(r + J (θ − θ₀) + N u) + θᵀ P θ + uᵀ u

P is the precision of the prior. u are *nuisances*: errors in what is taken to be known, such as a material's density,
in units of their usual size. ρ is the loss of Student's t, so that a tile of some other material has no say.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._findings import warn
from .prior import Prior
from .terms import Terms

_DEGREES_OF_FREEDOM = 3  # of the loss
_REWEIGHTINGS = 12
_FEWEST_TO_LEARN = 5  # observations for each of their components, from which a group's scatter is estimated
_FEWEST_PAIRS = 10  # of neighbours, from which their correlation is estimated
_MOST_CORRELATION = 0.9
_FEWEST_INDEPENDENT = 4  # observations that any group is worth

_MOST_STEPS = 25
_ROUNDING = 1e-9  # of a term's longest step: less is zero, so that the model need not compute it
_UNSETTLED = 3.0  # standard errors
_SETTLED = 0.3  # standard errors: a step that moves no combination of the terms by more ends the fit


@dataclass(frozen=True, eq=False)
class Observations:
    """A group of like observations, in units of the least error that each is expected to have.

    If they scatter more than that about the fit, as with real tissue or a model that is not quite right, they count
    for less. They also do if neighbours err alike, since smooth artefacts do not average out.

    Attributes
    ----------
    residuals
        r ``[observation, component]``. The components of one observation are accepted or rejected together.
    slopes
        J and then N, ``[observation, component, unknown]``. The unknowns are the terms, and then any nuisances.
    neighbours
        For each axis along which they lie, the pairs ``[2, pair]`` of observations that are next to each other.
    """

    residuals: np.ndarray
    slopes: np.ndarray
    neighbours: Sequence[np.ndarray] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    """The minimum of the linear model.

    Attributes
    ----------
    step
        ``[unknown]``: θ − θ₀, and then u.
    covariance
        That of the unknowns, from the curvature.
    scatters
        For each group, the covariance ``[component, component]`` of its residuals that was allowed for.
    """

    step: np.ndarray
    covariance: np.ndarray
    scatters: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Fitted:
    """The `values` of the terms, their `covariance`, and by how many standard errors the `last_step` moved them."""

    values: np.ndarray
    covariance: np.ndarray
    last_step: float

    def warn_if_unsettled(self) -> None:
        """Warn if the fit ran out of steps while they were still long."""
        if self.last_step > _UNSETTLED:
            warn("the fit did not settle, so it may be further off than its uncertainty says; check the stated spectra")


#: What gives the observations at some values of the terms.
Evidence = Callable[[np.ndarray], Sequence[Observations]]


def fit_terms(terms: Terms, prior: Prior, observe: Evidence, start: np.ndarray, steps: int = _MOST_STEPS) -> Fitted:
    """Fit the terms to what is observed, in at most so many `steps` from a `start`."""
    values = start
    count = len(terms)
    last_step = np.zeros(count)
    share = 1.0  # of each step that is taken
    for _ in range(steps):
        solution = solve_linear_model(terms, prior, values, observe(values))
        step = solution.step[:count]
        covariance = solution.covariance[:count, :count]
        precision = np.linalg.inv(covariance)

        # Evidence may change with the terms, as when a tile changes its material, so no one cost can be watched.
        # Instead, steps are shortened while they undo each other.
        is_reversed = _cosine(step / terms.longest_steps, last_step / terms.longest_steps) < -0.5
        share = share / 2 if is_reversed else min(1.3 * share, 1.0)
        last_step = share * step
        values = np.clip(values + last_step, terms.low, terms.high)
        length = float(np.sqrt(abs(last_step @ precision @ last_step)))
        if length < _SETTLED:
            break
    values = np.where(np.abs(values) < _ROUNDING * terms.longest_steps, 0, values)
    # A fit that has not settled may be as far off as its last step.
    return Fitted(values, covariance + np.outer(step, step), length)


def solve_linear_model(terms: Terms, prior: Prior, values: np.ndarray, groups: Sequence[Observations]) -> Solution:
    """Minimise the linear model at the `values` θ₀, within the terms' limits and their longest steps.

    The method is iteratively reweighted least squares. It starts from the wide scatter of the residuals at θ₀, and
    so narrows down on the observations that agree.
    """
    count = len(terms)
    unknowns = max([count, *(group.slopes.shape[2] for group in groups)])
    lower = np.full(unknowns, -np.inf)
    upper = np.full(unknowns, np.inf)
    lower[:count] = np.maximum(terms.low - values, -terms.longest_steps)
    upper[:count] = np.minimum(terms.high - values, terms.longest_steps)

    step = np.zeros(unknowns)
    scatters = [np.eye(group.residuals.shape[1]) for group in groups]
    for round_ in range(_REWEIGHTINGS):
        curvature = np.eye(unknowns)
        curvature[:count, :count] = prior.precision(values + step[:count])
        gradient = curvature[:, :count] @ values
        for number, group in enumerate(groups):
            own = slice(group.slopes.shape[2])
            left = group.residuals + group.slopes @ step[own]
            scatters[number] = _estimate_scatter(left, scatters[number])
            trust = _weights(left, scatters[number])
            if round_ >= _REWEIGHTINGS / 2:  # before that, what is smooth in the residuals may be the terms' own work
                trust /= _redundancy(left, scatters[number], group.neighbours)
            weights = np.sqrt(trust)[:, None, None] * whitening(scatters[number])
            slopes = (weights @ group.slopes).reshape(-1, own.stop)
            curvature[own, own] += slopes.T @ slopes
            gradient[own] += slopes.T @ (weights @ group.residuals[..., None]).ravel()
        step = _minimise_quadratic(curvature, gradient, lower, upper)
    return Solution(step, _invert(curvature), scatters)


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix W with Wᵀ W = `covariance`⁻¹."""
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _squared_distances(residuals: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return each observation's rᵀ `scatter`⁻¹ r."""
    return np.sum((residuals @ whitening(scatter).T) ** 2, axis=1)


def _weights(residuals: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return each observation's weight under Student's t, which is about 1 for a usual one."""
    components = residuals.shape[1]
    return (_DEGREES_OF_FREEDOM + components) / (_DEGREES_OF_FREEDOM + _squared_distances(residuals, scatter))


def _redundancy(residuals: np.ndarray, scatter: np.ndarray, neighbours: Sequence[np.ndarray]) -> float:
    """Return how many of a group's observations together tell only as much as one with the covariance `scatter`.

    A correlation ρ between neighbours along an axis raises the variance of a long mean by (1 + ρ) / (1 − ρ).
    """
    errors = np.sqrt(_weights(residuals, scatter))[:, None] * (residuals @ whitening(scatter).T)
    variance = float(np.mean(errors**2))
    factor = min(variance, 1.0)  # residuals that stay below their least error have room for some correlation
    for first, second in neighbours:
        if len(first) >= _FEWEST_PAIRS and variance:
            correlation = np.clip(np.mean(errors[first] * errors[second]) / variance, 0, _MOST_CORRELATION)
            factor *= (1 + correlation) / (1 - correlation)
    return max(min(factor, len(residuals) / _FEWEST_INDEPENDENT), 1.0)


def _estimate_scatter(residuals: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Improve the `last` estimate of the covariance of a group's residuals. It is at least 1 in every direction.

    The shape is that of the weighted residuals. The size comes from their median, which half of them cannot move.
    """
    count, components = residuals.shape
    shape = np.eye(components)
    if count >= _FEWEST_TO_LEARN * components:
        weights = _weights(residuals, last)
        shape = _at_least_one((weights * residuals.T) @ residuals / weights.sum())
    size = np.median(_squared_distances(residuals, shape)) / _median_of_chi_squared(components)
    return _at_least_one(size * shape)


def _median_of_chi_squared(components: int) -> float:
    """Return the median squared length of a standard Gaussian vector, by Wilson and Hilferty's approximation."""
    return components * (1 - 2 / (9 * components)) ** 3


def _at_least_one(covariance: np.ndarray) -> np.ndarray:
    """Return the covariance with any eigenvalue below 1 raised to 1."""
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.maximum(variances, 1)) @ directions.T


def _minimise_quadratic(
    curvature: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the x between `lower` and `upper` that minimises ½ xᵀ `curvature` x + `gradient`ᵀ x."""
    scales = np.sqrt(np.diag(curvature))
    factor = np.linalg.cholesky(_correlations(curvature))
    target = -np.linalg.solve(factor, gradient / scales)
    bounds = (lower * scales, upper * scales)
    return optimize.lsq_linear(factor.T, target, bounds, method="bvls", tol=1e-12).x / scales


def _invert(curvature: np.ndarray) -> np.ndarray:
    """Return the inverse of a curvature whose rows differ widely in size."""
    scales = np.sqrt(np.diag(curvature))
    root = whitening(_correlations(curvature)) / scales
    return root.T @ root


def _correlations(curvature: np.ndarray) -> np.ndarray:
    """Return the curvature scaled to a unit diagonal, and kept positive definite against rounding."""
    scales = np.sqrt(np.diag(curvature))
    return curvature / np.outer(scales, scales) + 1e-13 * np.eye(len(scales))


def _cosine(first: np.ndarray, second: np.ndarray) -> float:
    """Return the cosine of the angle between two vectors, or 0 if either is zero."""
    lengths = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / lengths) if lengths else 0.0
