"""Sums over images and sinograms."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

_BLOCK = 2**16  # values; a few arrays of this size stay in the cache
_SAMPLE = 2**18  # values
_LEAST_SAMPLE = 16  # along the axis that is thinned


def blocks(shape: Sequence[int]) -> list[slice]:
    """Runs along the first axis, in which to work through arrays of this shape."""
    count = min(-(-math.prod(shape) // _BLOCK), shape[0])
    return [slice(shape[0] * n // count, shape[0] * (n + 1) // count) for n in range(count)]


def sampled(shape: Sequence[int]) -> slice:
    """Enough of the first axis to estimate a mean over arrays of this shape; all of it if they are small."""
    return slice(None, None, max(1, min(math.prod(shape) // _SAMPLE, shape[0] // _LEAST_SAMPLE)))


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Σ a b. Rows are summed in their own precision and then added in float64, with no BLAS threads."""
    return float(np.einsum("...i,...i->...", a, b).sum(dtype=float))


def norm(arrays: Iterable[np.ndarray]) -> float:
    return math.sqrt(sum(dot(array, array) for array in arrays))


def distance(first: Iterable[np.ndarray], second: Iterable[np.ndarray]) -> float:
    return norm(a - b for a, b in zip(first, second, strict=True))


def ratio(value: float, scale: float) -> float:
    """value / scale. Where the paper would divide by zero, no change counts as 0 and any change as 1."""
    return value / scale if scale else float(value != 0)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values), dtype=float))) if values.size else 0.0


def mix(coefficients: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Σ_k coefficients[..., k] · images[k], in the precision of the images."""
    flat = images.reshape(len(images), -1)
    mixed = np.einsum("...k,ki->...i", coefficients.astype(images.dtype), flat)
    return mixed.reshape(coefficients.shape[:-1] + images.shape[1:])


def combine(slopes: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Σ_k slopes_k · paths_k."""
    total = slopes[0] * paths[0]
    for slope, path in zip(slopes[1:], paths[1:], strict=True):
        total += slope * path
    return total


def merged(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """The means of runs of `size` along `axis`. What is left over at the end is dropped."""
    before, stop = (slice(None),) * (axis % values.ndim), values.shape[axis] // size * size
    total = sum(values[(*before, slice(first, stop, size))] for first in range(size))
    return np.asarray(total / size)


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def scaled_inverse(moments: np.ndarray, ridge: float) -> np.ndarray:
    """The inverse of a covariance-like matrix, with `ridge` times its diagonal added."""
    sizes = np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    return np.linalg.inv(moments / sizes + ridge * np.eye(len(moments))) / sizes


def solve_each(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Gauss-Jordan on positive definite systems ``[k, l, *rays]``. LAPACK's loop over tiny ones is far slower."""
    for k in range(len(vector)):
        for row in set(range(len(vector))) - {k}:
            factor = matrix[row, k] / matrix[k, k]
            matrix[row] -= factor * matrix[k]
            vector[row] -= factor * vector[k]
    return vector / np.einsum("kk...->k...", matrix)


def fill_gaps(paths: np.ndarray, known: np.ndarray) -> None:
    """Interpolate rays with too few good readings: along the detector, or across views if a whole one is gone."""
    if known.ndim == 3:
        for row in np.flatnonzero(~known.all(axis=(0, 2))):
            fill_gaps(paths[:, :, row], known[:, row])
        return
    for values, good in ((paths, known), (paths.swapaxes(1, 2), np.broadcast_to(known.any(axis=1), known.T.shape))):
        for line in np.flatnonzero(good.any(axis=1) & ~good.all(axis=1)):
            have, lack = np.flatnonzero(good[line]), np.flatnonzero(~good[line])
            for material in values:
                material[line, lack] = np.interp(lack, have, material[line, have])


def probe(size: int, part: slice = slice(None)) -> np.ndarray:
    """Noise-like values that, unlike a random generator's, will be the same in every release of NumPy."""
    index = np.arange(*part.indices(size), dtype=np.uint64)
    return (index * index * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) / 2**23 - 1


def sketch(array: ArrayLike) -> tuple[float, float]:
    """The norm and one projection. Unlike a hash, they survive a change of the last bits."""
    flat, square, projection = np.ravel(array), 0.0, 0.0
    for part in blocks(flat.shape):
        values = flat[part].astype(float)
        square, projection = square + dot(values, values), projection + dot(values, probe(flat.size, part))
    return square**0.5, projection
