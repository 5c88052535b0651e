"""The norm of a linear ODL operator, from which the step sizes follow."""

import numpy as np
import odl

from ..._compute.lanczos import largest_eigenvalue
from ..._types import Space
from ..elements import assign, inner_weights, leaves

_TOLERANCE = 2e-6  # the estimate of ‖L‖² is final when a few Lanczos steps add less than this share
_START_NOISE = 0.1  # gives the start a part along every singular vector


def estimate_norm(operator: odl.Operator) -> float:
    """Estimate ‖L‖ of a linear operator, in its spaces' own inner products.

    ‖L‖² is the largest eigenvalue of L* L. If the inner product of the domain has the weights W, that is also the
    largest eigenvalue of √W L* L / √W, which is a symmetric matrix, as the Lanczos iteration needs.
    """
    x = operator.domain.zero()
    shapes = [array.shape for array in leaves(x)]
    ends = np.cumsum([array.size for array in leaves(x)])
    root_weights = np.sqrt(np.concatenate([weights.ravel() for weights in _leaf_weights(operator.domain)]))

    def apply_normal_matrix(vector: np.ndarray) -> np.ndarray:
        """Multiply a flat vector by √W L* L / √W."""
        assign(x, map(np.reshape, np.split(vector / root_weights, ends[:-1]), shapes))
        product = operator.adjoint(operator(x))
        return root_weights * np.concatenate([array.ravel() for array in leaves(product)])

    squared_norm = largest_eigenvalue(apply_normal_matrix, _make_start(shapes), _TOLERANCE)
    return squared_norm**0.5


def _make_start(shapes: list[tuple[int, ...]]) -> np.ndarray:
    """Make a flat vector, for arrays of these shapes, that is near the singular vector with the largest value.

    Projections peak on smooth images and gradients on a checkerboard. The noise covers everything else.
    """
    rng = np.random.default_rng(0)
    images = [1 + _checkerboard(shape) + _START_NOISE * rng.standard_normal(shape) for shape in shapes]
    return np.concatenate([image.ravel() for image in images])


def _checkerboard(shape: tuple[int, ...]) -> np.ndarray:
    """Return the image that forward differences amplify most: the cosine of the highest frequency along each axis."""
    pattern = np.ones(())
    for size in shape:
        centres = np.arange(size) + 0.5
        cosine = np.cos(np.pi * (size - 1) * centres / size)
        pattern = np.multiply.outer(pattern, cosine)
    return pattern


def _leaf_weights(space: Space) -> list[np.ndarray]:
    """Return the weights of the inner product, as one array for each array of an element of `space`."""
    if not isinstance(space, odl.ProductSpace):
        return [np.broadcast_to(inner_weights(space), space.shape)]
    part_weights = np.broadcast_to(inner_weights(space), len(space))
    weights = []
    for part, part_weight in zip(space, part_weights, strict=True):
        weights += [part_weight * own for own in _leaf_weights(part)]
    return weights
