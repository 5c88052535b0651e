"""A symmetric matrix for each pixel, stored as ``[entry, pixel]`` in the order of `np.tril_indices`."""

import math
from collections.abc import Callable

import numpy as np

from ..._compute import threads
from ..._compute.arrays import blocks
from . import kernels


def runs(size: int) -> int:
    """Into how many pieces the kernels cut so many pixels."""
    return -(-size // kernels.RUN)


def outer(vectors: np.ndarray) -> np.ndarray:
    """v vᵀ for `vectors` ``[component, ...]``."""
    rows, columns = np.tril_indices(len(vectors))
    products = np.empty((len(rows), *vectors.shape[1:]), vectors.dtype)
    for product, a, b in zip(products, rows, columns, strict=True):
        np.multiply(vectors[a], vectors[b], out=product)
    return products


def mapped(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each matrix with `function` applied to its eigenvalues, none of which counts as negative. It works in place."""
    count = math.isqrt(2 * len(matrices))

    def some(pixels: slice) -> None:
        part = np.ascontiguousarray(matrices[:, pixels])
        values, vectors = (
            np.empty((count, part.shape[1]), part.dtype),
            np.empty((count, count, part.shape[1]), part.dtype),
        )
        kernels.eigenpairs(0, runs(part.shape[1]), part, values, vectors)
        scaled = vectors * function(np.maximum(values, 0))
        for target, a, b in zip(matrices, *np.tril_indices(count), strict=True):
            np.einsum("kn,kn->n", scaled[a], vectors[b], out=target[pixels])

    threads.each(some, blocks((matrices.shape[1], count)), 10 * matrices.size)
    return matrices


def smoothed(images: np.ndarray, side: float, empty: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """`images` ``[any, *image]`` under the filter [side, 1 - 2 side, side] along each axis."""
    for axis in range(1, images.ndim):
        if images.shape[axis] > 1:
            lines = np.ascontiguousarray(images).reshape(math.prod(images.shape[:axis]), images.shape[axis], -1)
            out = empty(lines.shape, lines.dtype)
            threads.run(kernels.smooth, len(lines), lines.size, lines, lines.dtype.type(side), out)
            images = out.reshape(images.shape)
    return images
