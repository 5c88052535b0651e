"""Arithmetic on a small symmetric matrix for each pixel.

Such matrices are stored as ``[entry, pixel]``. The entries are those of the lower triangle, in the order of
`np.tril_indices`: (0, 0), (1, 0), (1, 1), (2, 0) and so on.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._compute import threads
from ..._compute.arrays import blocks
from ..._compute.simd import inlined, kernel

_CHUNK = 512  # pixels that are diagonalised together, so that they stay in the cache
_TINY = 1e-30  # keeps the tangent of a rotation finite for a multiple of the identity
_LEAST_TANGENT = 1e-9  # smaller rotations are left out, since their products would be subnormal and slow
_WORK_PER_ENTRY = 10  # inner-loop steps, by which the number of threads is chosen


def count_entries(order: int) -> int:
    """Return the number of stored entries of an `order` × `order` matrix."""
    return order * (order + 1) // 2


@inlined
def entry(a: int, b: int) -> int:
    """Return where the entry of row `a` and column `b` is stored."""
    row = max(a, b)
    column = min(a, b)
    return row * (row + 1) // 2 + column


def multiplicities(order: int) -> np.ndarray:
    """Return how often each stored entry occurs in an `order` × `order` matrix: once on the diagonal, else twice."""
    rows, columns = np.tril_indices(order)
    return np.where(rows == columns, 1, 2)


def outer_products(vectors: np.ndarray) -> np.ndarray:
    """Return v vᵀ, ``[entry, ...]``, for `vectors` ``[component, ...]``."""
    rows, columns = np.tril_indices(len(vectors))
    products = np.empty((len(rows), *vectors.shape[1:]), vectors.dtype)
    for product, a, b in zip(products, rows, columns, strict=True):
        np.multiply(vectors[a], vectors[b], out=product)
    return products


def apply_to_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """Return V function(Λ) Vᵀ for each of the `matrices` V Λ Vᵀ, as a new array ``[entry, pixel]``.

    The matrices are positive semi-definite, so an eigenvalue that rounding made negative counts as zero.
    """
    entries, pixels = matrices.shape
    order = math.isqrt(2 * entries)
    rows, columns = np.tril_indices(order)
    out = np.empty(matrices.shape, matrices.dtype)

    def apply_to_block(block: slice) -> None:
        """Fill in the result for a block of pixels."""
        values, vectors = _decompose(np.ascontiguousarray(matrices[:, block]), order)
        scaled_vectors = vectors * function(np.maximum(values, 0))
        for target, a, b in zip(out, rows, columns, strict=True):
            np.einsum("kn,kn->n", scaled_vectors[a], vectors[b], out=target[block])

    threads.each(apply_to_block, blocks((pixels, order)), _WORK_PER_ENTRY * matrices.size)
    return out


def _decompose(matrices: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues ``[k, pixel]`` and the eigenvectors ``[component, k, pixel]`` of `matrices`."""
    pixels = matrices.shape[1]
    values = np.empty((order, pixels), matrices.dtype)
    vectors = np.empty((order, order, pixels), matrices.dtype)
    _find_eigenpairs(matrices, values, vectors)
    return values, vectors


@kernel
def _find_eigenpairs(matrices: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    """Fill in the `values` and `vectors` of `_decompose`, a chunk of pixels at a time."""
    order, pixels = values.shape
    chunk_matrices = np.zeros((order, order, _CHUNK), values.dtype)
    chunk_vectors = np.empty((order, order, _CHUNK), values.dtype)
    rotations = np.empty((2, _CHUNK), values.dtype)
    for start in range(0, pixels, _CHUNK):
        size = min(_CHUNK, pixels - start)
        stop = start + size
        for a in range(order):
            for b in range(a + 1):
                _copy(matrices[entry(a, b), start:stop], chunk_matrices[a, b], size)
        _diagonalise(chunk_matrices, chunk_vectors, rotations)
        for a in range(order):
            _copy(chunk_matrices[a, a], values[a, start:stop], size)
            for b in range(order):
                _copy(chunk_vectors[a, b], vectors[a, b, start:stop], size)


@inlined
def _copy(source: np.ndarray, target: np.ndarray, size: int) -> None:
    """Copy the first `size` values, in a loop that the compiler vectorises."""
    for n in range(size):
        target[n] = source[n]


@inlined
def _diagonalise(matrices: np.ndarray, vectors: np.ndarray, rotations: np.ndarray) -> None:
    """Diagonalise the lower triangles of `matrices` ``[row, column, pixel]`` in place, by Jacobi's method.

    The eigenvectors become the columns of `vectors`. `rotations` is room for a cosine and a sine for each pixel.
    """
    order = len(matrices)
    cos = rotations[0]
    sin = rotations[1]
    for a in range(order):
        for b in range(order):
            vectors[a, b].fill(1 if a == b else 0)

    sweeps = 1 if order == 2 else order + 1  # one rotation is exact for a 2 × 2 matrix
    for _ in range(sweeps):
        for p in range(order):
            for q in range(p):
                _annihilate(matrices[p, p], matrices[q, q], matrices[p, q], cos, sin)
                for k in range(order):
                    _rotate(vectors[k, p], vectors[k, q], cos, sin)
                    if k != p and k != q:
                        _rotate(matrices[max(k, p), min(k, p)], matrices[max(k, q), min(k, q)], cos, sin)


@inlined
def _annihilate(first: np.ndarray, second: np.ndarray, off: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> None:
    """Rotate each pixel's matrix [[`first`, `off`], [`off`, `second`]] to diagonal form, and store `cos` and `sin`."""
    real = first.dtype.type
    for n in range(len(first)):
        half_gap = (second[n] - first[n]) * real(0.5)
        length = abs(half_gap) + np.sqrt(half_gap * half_gap + off[n] * off[n]) + real(_TINY)
        tan = (off[n] if half_gap >= 0 else -off[n]) / length
        tan = tan if abs(tan) > real(_LEAST_TANGENT) else real(0)
        cos[n] = real(1) / np.sqrt(real(1) + tan * tan)
        sin[n] = tan * cos[n]
        new_first = first[n] - tan * off[n]
        new_second = second[n] + tan * off[n]
        first[n] = new_first
        second[n] = new_second
        off[n] = 0


@inlined
def _rotate(first: np.ndarray, second: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> None:
    """Rotate each pixel's pair (`first`, `second`) in place."""
    for n in range(len(first)):
        new_first = cos[n] * first[n] - sin[n] * second[n]
        new_second = sin[n] * first[n] + cos[n] * second[n]
        first[n] = new_first
        second[n] = new_second
