"""Each ray's own best fit: the material decomposition in the projection domain."""

import numpy as np

from .._compute.arrays import solve_each
from .._model.acquisition import over_blocks
from .likelihood import Likelihood

_SCORINGS = 8
_UNSETTLED = 1e-3  # of the rays, that may still move by more than their noise
_RIDGE = 1e-9  # keeps the solve finite where one bright channel outweighs all else


def scoring_step(
    likelihood: Likelihood, ray_set: int, views: slice, start: np.ndarray, centre: np.ndarray, stiffness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The move from `start` under a Gaussian prior about `centre`, and the information there."""
    count, (score, information) = len(start), likelihood.expand(ray_set, start, views)
    pull = stiffness @ (centre - start).reshape(count, -1)
    move = solve_each(information * (1 + _RIDGE * np.eye(count)[..., None]) + stiffness[..., None], score + pull)
    return move.reshape(start.shape).astype(start.dtype), information


def significance(difference: np.ndarray, information: np.ndarray) -> np.ndarray:
    """χ² of a difference of paths."""
    matrices = information.reshape(len(difference), *difference.shape)
    return np.einsum("k...,kl...,l...->...", difference, matrices, difference)


def decomposed(likelihood: Likelihood, information: list[np.ndarray] | None = None) -> list[np.ndarray]:
    """For each set of rays. What its channels leave open stays near water. It fills in any `information`."""
    points = likelihood.water_equivalent()
    prior = likelihood.plausibility(points)

    def fit(n: int, views: slice) -> None:
        own = water = np.ascontiguousarray(points[n][:, views])
        for _ in range(_SCORINGS):
            move, found = scoring_step(likelihood, n, views, own, water, prior)
            own, before = likelihood.physical(own + move), own
            if np.mean(significance(own - before, found) >= 1) <= _UNSETTLED:
                break
        points[n][:, views] = own
        if information is not None:
            information[n][:, :, views] = found.reshape(len(own), *own.shape)

    over_blocks(fit, likelihood.model.acquisition.sets)
    return points
