"""Operator norms."""

import numpy as np
import odl

from .._compute.lanczos import largest_eigenvalue
from .._solvers.elements import assign, inner_weights, leaves
from .._types import Space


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


def _weights(space: Space) -> list[np.ndarray]:
    if not isinstance(space, odl.ProductSpace):
        return [np.broadcast_to(inner_weights(space), space.shape)]
    outer = np.broadcast_to(inner_weights(space), len(space))
    return [factor * inner for factor, part in zip(outer, space, strict=True) for inner in _weights(part)]
