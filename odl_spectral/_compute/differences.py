"""The paper's gradient, on arrays."""

from collections.abc import Sequence

import numpy as np


def gradient(image: np.ndarray) -> np.ndarray:
    """Forward differences ``[axis, *image]``, zero at the far border and not divided by the pixel size."""
    field = np.zeros((image.ndim, *image.shape), image.dtype)
    for axis, part in enumerate(field):
        values = image.swapaxes(0, axis)
        np.subtract(values[1:], values[:-1], out=part.swapaxes(0, axis)[:-1])
    return field


def gradient_transpose(field: np.ndarray) -> np.ndarray:
    image = np.zeros_like(field[0])
    for axis, part in enumerate(field):
        total, values = image.swapaxes(0, axis), part.swapaxes(0, axis)[:-1]
        total[1:] += values
        total[:-1] -= values
    return image


def gradient_norm(shape: Sequence[int]) -> float:
    """‖∇‖, from the known eigenvalues of the discrete Laplacian."""
    return float(np.sqrt(sum(2 + 2 * np.cos(np.pi / n) for n in shape)))


def magnitude(field: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("a...,a...->...", field, field))
