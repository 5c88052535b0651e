"""The discrete gradient by forward differences, as total variation uses it. It is not divided by the pixel size."""

from collections.abc import Sequence

import numpy as np


def gradient(image: np.ndarray) -> np.ndarray:
    """Return the forward differences ``[axis, *image]``, which are zero at the far end of each axis."""
    field = np.zeros((image.ndim, *image.shape), image.dtype)
    for axis, component in enumerate(field):
        values = image.swapaxes(0, axis)
        differences = component.swapaxes(0, axis)
        np.subtract(values[1:], values[:-1], out=differences[:-1])
    return field


def gradient_transpose(field: np.ndarray) -> np.ndarray:
    """Return the transpose of `gradient`, the negative divergence, of a `field` ``[axis, *image]``."""
    image = np.zeros_like(field[0])
    for axis, component in enumerate(field):
        values = image.swapaxes(0, axis)
        differences = component.swapaxes(0, axis)[:-1]
        values[1:] += differences
        values[:-1] -= differences
    return image


def gradient_norm(shape: Sequence[int]) -> float:
    """Return the operator norm of `gradient` for images of this shape.

    Its square is the largest eigenvalue of the discrete Laplacian: Σ (2 + 2 cos(π / n)) over the axes' lengths n.
    """
    return float(np.sqrt(sum(2 + 2 * np.cos(np.pi / n) for n in shape)))


def magnitude(field: np.ndarray) -> np.ndarray:
    """Return the Euclidean length of each pixel's vector in a `field` ``[axis, *image]``."""
    return np.sqrt(np.einsum("a...,a...->...", field, field))
