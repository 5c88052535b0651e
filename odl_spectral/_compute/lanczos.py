"""The largest eigenvalue of a symmetric map."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .arrays import dot

_PATIENCE = 3  # steps


def largest_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, settled: float) -> float:
    """Lanczos iteration on a symmetric map, until a few steps add less than the share `settled`.

    Power iteration crawls on the paper's stack, whose largest singular values form a cluster. SciPy's
    solvers wait for the eigenvector, which in a cluster takes far longer than the value.
    """
    diagonal: list[float] = []
    beside: list[float] = []
    estimates = [0.0] * _PATIENCE
    previous, vector = np.zeros_like(start), start / dot(start, start) ** 0.5
    for _ in range(300):
        image = apply(vector)
        diagonal.append(dot(image, vector))
        estimates.append(float(eigvalsh_tridiagonal(diagonal, beside)[-1]))
        image -= diagonal[-1] * vector + (beside[-1] if beside else 0.0) * previous
        beside.append(dot(image, image) ** 0.5)
        if estimates[-1] - estimates[-1 - _PATIENCE] <= settled * estimates[-1] or beside[-1] <= 1e-6 * estimates[-1]:
            break
        previous, vector = vector, image / beside[-1]
    return estimates[-1]
