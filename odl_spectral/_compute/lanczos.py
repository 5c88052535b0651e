"""The largest eigenvalue of a symmetric linear map, by Lanczos iteration.

Power iteration crawls on the stacked operators of the primal-dual methods, whose largest singular values form a
cluster. SciPy's solvers wait for the eigenvector, which in a cluster takes far longer than the value.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .arrays import dot

_MOST_STEPS = 300  # after which the estimate is returned as it is
_PATIENCE = 3  # steps over which the estimate's growth is judged
_BREAKDOWN = 1e-6  # of the estimate; a smaller β means that the vectors so far span an invariant subspace


def largest_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, settled: float) -> float:
    """Return the largest eigenvalue of the positive semidefinite map A that `apply` computes.

    From the unit vector v₁ along `start`, each step computes::

        α_k = ⟨A v_k, v_k⟩,    β_k v_{k+1} = A v_k - α_k v_k - β_{k-1} v_{k-1},    with ‖v_{k+1}‖ = 1

    The estimate is the largest eigenvalue of the tridiagonal matrix with the α on its diagonal and the β beside it.
    It rises from step to step, and is returned once a few steps have added less than the share `settled` to it.
    `apply` must return an array that may be overwritten.
    """
    alphas: list[float] = []
    betas: list[float] = []
    estimates = [0.0] * _PATIENCE
    vector = start / dot(start, start) ** 0.5
    previous_vector = np.zeros_like(start)
    beta = 0.0
    for _ in range(_MOST_STEPS):
        residual = apply(vector)
        alpha = dot(residual, vector)
        alphas.append(alpha)
        estimate = float(eigvalsh_tridiagonal(alphas, betas)[-1])
        growth = estimate - estimates[-_PATIENCE]
        estimates.append(estimate)

        residual -= alpha * vector + beta * previous_vector
        beta = dot(residual, residual) ** 0.5
        betas.append(beta)
        if growth <= settled * estimate or beta <= _BREAKDOWN * estimate:
            break
        previous_vector = vector
        vector = residual / beta
    return estimates[-1]
