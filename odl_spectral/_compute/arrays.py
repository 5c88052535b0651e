"""Small operations on images and sinograms: blocks, sums, linear combinations, binning and interpolation."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

_BLOCK = 2**16  # values in a block; a few arrays of this size stay in the cache
_SAMPLE = 2**18  # values that are enough to estimate a mean
_LEAST_SAMPLE = 16  # entries that a sample keeps along the axis that is thinned
_GOLDEN_RATIO_HASH = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, the factor of Fibonacci hashing


def blocks(shape: Sequence[int]) -> list[slice]:
    """Return slices of the first axis that cut arrays of this shape into blocks which fit the cache."""
    length = shape[0]
    count = min(math.ceil(math.prod(shape) / _BLOCK), length)
    return [slice(length * n // count, length * (n + 1) // count) for n in range(count)]


def sample_slice(shape: Sequence[int]) -> slice:
    """Return a slice that keeps enough of the first axis to estimate a mean over arrays of this shape.

    Small arrays are kept whole.
    """
    stride = min(math.prod(shape) // _SAMPLE, shape[0] // _LEAST_SAMPLE)
    return slice(None, None, max(1, stride))


def slice_along(axis: int, part: slice) -> tuple[slice, ...]:
    """Return the index that takes `part` of a non-negative `axis`, and all of the other axes."""
    return (slice(None),) * axis + (part,)


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Return whether an array of `shape` can be broadcast to the shape `target`."""
    if len(shape) > len(target):
        return False
    return all(length in (1, wanted) for length, wanted in zip(shape[::-1], target[::-1], strict=False))


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return Σ a b, without starting the threads of BLAS.

    Each row is summed in the arrays' own precision, and the rows are then added in float64.
    """
    row_sums = np.einsum("...i,...i->...", a, b)
    return float(row_sums.sum(dtype=float))


def norm(arrays: Iterable[np.ndarray]) -> float:
    """Return the Euclidean norm of several arrays, taken as one vector."""
    return math.sqrt(sum(dot(array, array) for array in arrays))


def distance(first: Iterable[np.ndarray], second: Iterable[np.ndarray]) -> float:
    """Return the Euclidean distance between two lists of arrays, each taken as one vector."""
    return norm(a - b for a, b in zip(first, second, strict=True))


def ratio(value: float, scale: float) -> float:
    """Return value / scale. If the scale is zero, a value of zero gives 0, and any other gives 1."""
    if scale:
        return value / scale
    return 0.0 if value == 0 else 1.0


def rms(values: np.ndarray) -> float:
    """Return the root mean square of the values, or 0 if there are none."""
    if not values.size:
        return 0.0
    return float(np.sqrt(np.mean(np.square(values), dtype=float)))


def mix(coefficients: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return Σ_k coefficients[..., k] · images[k], in the precision of the images.

    The coefficients are the same for all pixels. A vector of them gives one image, and a matrix one for each row.
    """
    flat_images = images.reshape(len(images), -1)
    flat_result = np.einsum("...k,ki->...i", coefficients.astype(images.dtype), flat_images)
    return flat_result.reshape(coefficients.shape[:-1] + images.shape[1:])


def combine(slopes: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return Σ_k slopes[k] · paths[k], for arrays ``[k, *rays]``. Unlike in `mix`, each ray has its own factors."""
    total = slopes[0] * paths[0]
    for slope, path in zip(slopes[1:], paths[1:], strict=True):
        total += slope * path
    return total


def bin_along(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Return the mean of every `size` neighbours along `axis`. What is left over at the end is dropped."""
    axis %= values.ndim
    stop = values.shape[axis] // size * size
    total = sum(values[slice_along(axis, slice(first, stop, size))] for first in range(size))
    return np.asarray(total / size)


def scaled_inverse(moments: np.ndarray, ridge: float) -> np.ndarray:
    """Return (M + ridge · diag M)⁻¹ for a covariance-like matrix M.

    M is scaled to a unit diagonal for the inversion, so that the units of its rows do not matter.
    """
    variances = np.diag(moments)
    scales = np.sqrt(np.outer(variances, variances))
    correlations = moments / scales
    return np.linalg.inv(correlations + ridge * np.eye(len(moments))) / scales


def solve_each(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve a positive definite system for each ray, and overwrite `matrix` ``[k, l, *rays]`` and `vector` on the way.

    `vector` and the solution are ``[k, *rays]``. The method is Gauss-Jordan elimination on all rays at once, since
    LAPACK's loop over tiny systems is far slower.
    """
    size = len(vector)
    for pivot in range(size):
        for row in range(size):
            if row == pivot:
                continue
            factor = matrix[row, pivot] / matrix[pivot, pivot]
            matrix[row] -= factor * matrix[pivot]
            vector[row] -= factor * vector[pivot]
    diagonal = np.einsum("kk...->k...", matrix)
    return vector / diagonal


def fill_gaps(paths: np.ndarray, known: np.ndarray) -> None:
    """Interpolate, in place, the rays of `paths` ``[material, view, (row,) bin]`` that are not `known`.

    `known` is ``[view, (row,) bin]``. Gaps are filled along the detector, or across views if a whole view is missing.
    """
    if known.ndim == 3:
        incomplete_rows = np.flatnonzero(~known.all(axis=(0, 2)))
        for row in incomplete_rows:
            fill_gaps(paths[:, :, row], known[:, row])
        return
    _interpolate_lines(paths, known)
    known_views = np.broadcast_to(known.any(axis=1), known.T.shape)
    _interpolate_lines(paths.swapaxes(1, 2), known_views)


def _interpolate_lines(values: np.ndarray, known: np.ndarray) -> None:
    """Fill gaps in `values` ``[material, line, place]`` linearly, in each line that has some `known` places."""
    partly_known = known.any(axis=1) & ~known.all(axis=1)
    for line in np.flatnonzero(partly_known):
        present = np.flatnonzero(known[line])
        missing = np.flatnonzero(~known[line])
        for material in values:
            material[line, missing] = np.interp(missing, present, material[line, present])


def probe(size: int, part: slice = slice(None)) -> np.ndarray:
    """Return `part` of a fixed vector of `size` noise-like values in [-1, 1).

    Unlike a random generator's, they will be the same in every release of NumPy.
    """
    index = np.arange(*part.indices(size), dtype=np.uint64)
    top_24_bits = (index * index * _GOLDEN_RATIO_HASH) >> np.uint64(40)
    return top_24_bits / 2**23 - 1


def sketch(array: ArrayLike) -> tuple[float, float]:
    """Return the array's norm and its inner product with `probe`.

    The two identify the array as a hash would, but they survive a change of its last bits.
    """
    flat = np.ravel(array)
    squared_norm = 0.0
    projection = 0.0
    for block in blocks(flat.shape):
        values = flat[block].astype(float)
        squared_norm += dot(values, values)
        projection += dot(values, probe(flat.size, block))
    return squared_norm**0.5, projection
