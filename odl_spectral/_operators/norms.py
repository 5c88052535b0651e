"""Operator norms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from scipy.linalg import eigvalsh_tridiagonal

from .._tomo.spaces import assign, inner_weights, leaves


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Σ a b. Rows are summed in their own precision and then added in float64, with no BLAS threads."""
    return float(np.einsum("...i,...i->...", a, b).sum(dtype=float))


def largest_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, settled: float) -> float:
    """Lanczos iteration on a symmetric map, until three steps add less than the share `settled`.

    Power iteration crawls on the paper's stack, whose largest singular values form a cluster. SciPy's
    solvers wait for the eigenvector, which in a cluster takes far longer than the value.
    """
    diagonal: list[float] = []
    beside: list[float] = []
    estimates = [0.0] * 3
    previous, vector = np.zeros_like(start), start / dot(start, start) ** 0.5
    for _ in range(300):
        image = apply(vector)
        diagonal.append(dot(image, vector))
        estimates.append(float(eigvalsh_tridiagonal(diagonal, beside)[-1]))
        image -= diagonal[-1] * vector + (beside[-1] if beside else 0.0) * previous
        beside.append(dot(image, image) ** 0.5)
        if estimates[-1] - estimates[-4] <= settled * estimates[-1] or beside[-1] <= 1e-6 * estimates[-1]:
            break
        previous, vector = vector, image / beside[-1]
    return estimates[-1]


def operator_norm(operator: odl.Operator) -> float:
    """‖L‖ of a linear operator, in its spaces' own inner products."""
    x = operator.domain.zero()
    shapes = [array.shape for array in leaves(x)]
    cuts = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    scale = np.sqrt(np.concatenate([weights.ravel() for weights in _weights(operator.domain)]))

    def normal(vector: np.ndarray) -> np.ndarray:
        assign(x, map(np.reshape, np.split(vector / scale, cuts), shapes))
        return scale * np.concatenate([part.ravel() for part in leaves(operator.adjoint(operator(x)))])

    # Projections peak on smooth images and gradients on a checkerboard; the noise covers everything else.
    rng = np.random.default_rng(0)
    start = [(1 + _checkerboard(shape) + 0.1 * rng.standard_normal(shape)).ravel() for shape in shapes]
    return largest_eigenvalue(normal, np.concatenate(start), 2e-6) ** 0.5


def _checkerboard(shape: tuple[int, ...]) -> np.ndarray:
    pattern = np.ones(())
    for n in shape:
        pattern = np.multiply.outer(pattern, np.cos(np.pi * (n - 1) * (np.arange(n) + 0.5) / n))
    return pattern


def _weights(space: Any) -> list[np.ndarray]:
    if not isinstance(space, odl.ProductSpace):
        return [np.broadcast_to(inner_weights(space), space.shape)]
    outer = np.broadcast_to(inner_weights(space), len(space))
    return [factor * inner for factor, part in zip(outer, space, strict=True) for inner in _weights(part)]
