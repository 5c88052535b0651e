"""Loops over the pixels for the penalty and its preconditioner.

Images are ``[component, pixel]``, with a pixel's neighbour along an axis `stride` further on. A symmetric matrix for
each pixel is ``[entry, pixel]``, in the order of `entry`.
"""

import numpy as np

from ..._compute.simd import inlined, kernel

RUN = 512  # pixels handled together, so that they stay in the cache
_NEGLIGIBLE = 1e-30


@inlined
def entry(a: int, b: int) -> int:
    """Where a symmetric matrix keeps the entry of row a and column b."""
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@kernel
def smooth(first: int, stop: int, values: np.ndarray, side: float, out: np.ndarray) -> None:
    """The three-point filter [side, 1 - 2 side, side] along the middle axis, whose end values go on."""
    length, stride = values.shape[1:]
    source, target, size = values.reshape(len(values), -1), out.reshape(len(values), -1), length * stride
    for line in range(first, stop):
        for low, high, back, on in (
            (0, stride, 0, stride),
            (stride, size - stride, stride, stride),
            (size - stride, size, stride, 0),
        ):
            before, here, after = (
                source[line, low - back : high - back],
                source[line, low:high],
                source[line, low + on : high + on],
            )
            result = target[line, low:high]
            for n in range(high - low):
                result[n] = here[n] + side * ((before[n] - here[n]) + (after[n] - here[n]))


@inlined
def _diagonalise(matrix: np.ndarray, vectors: np.ndarray, turn: np.ndarray) -> None:
    """Jacobi's rotations on ``[row, column, pixel]``. The eigenvectors are the columns of `vectors`."""
    count, size, real = len(matrix), matrix.shape[2], matrix.dtype.type
    cos, sin = turn[0], turn[1]
    for a in range(count):
        for b in range(count):
            vectors[a, b].fill(a == b)
    for _ in range(1 if count == 2 else count + 1):
        for p in range(count):
            for q in range(p):
                one, other, off = matrix[p, p], matrix[q, q], matrix[p, q]
                for n in range(size):
                    half = (other[n] - one[n]) * real(0.5)
                    length = abs(half) + np.sqrt(half * half + off[n] * off[n]) + real(_NEGLIGIBLE)
                    tan = (off[n] if half >= 0 else -off[n]) / length
                    tan = tan if abs(tan) > real(1e-9) else real(0)  # products of smaller ones would be subnormal
                    cos[n] = real(1) / np.sqrt(real(1) + tan * tan)
                    sin[n] = tan * cos[n]
                    one[n], other[n], off[n] = one[n] - tan * off[n], other[n] + tan * off[n], 0
                for k in range(count):
                    _rotate(vectors[k, p], vectors[k, q], cos, sin)
                    if k != p and k != q:
                        _rotate(matrix[max(k, p), min(k, p)], matrix[max(k, q), min(k, q)], cos, sin)


@inlined
def _rotate(one: np.ndarray, other: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> None:
    for n in range(len(one)):
        one[n], other[n] = cos[n] * one[n] - sin[n] * other[n], sin[n] * one[n] + cos[n] * other[n]


@kernel
def eigenpairs(first: int, stop: int, matrices: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    """`values` is ``[k, pixel]``, and `vectors` ``[component, k, pixel]``."""
    count = len(values)
    matrix, found = np.zeros((count, count, RUN), values.dtype), np.empty((count, count, RUN), values.dtype)
    turn = np.empty((2, RUN), values.dtype)
    for low in range(first * RUN, stop * RUN, RUN):
        size = min(RUN, values.shape[1] - low)
        for a in range(count):
            for b in range(a + 1):
                source, target = matrices[entry(a, b), low : low + size], matrix[a, b]
                for n in range(size):
                    target[n] = source[n]
        _diagonalise(matrix, found, turn)
        for a in range(count):
            source, target = matrix[a, a], values[a, low : low + size]
            for n in range(size):
                target[n] = source[n]
            for b in range(count):
                source, target = found[a, b], vectors[a, b, low : low + size]
                for n in range(size):
                    target[n] = source[n]


@inlined
def _add_forces(
    low: int, high: int, images: np.ndarray, weights: np.ndarray, strides: np.ndarray, out: np.ndarray
) -> None:
    """out += ∇ᵀ Ω ∇ images, on the pixels from `low` to `high`. Ω is zero for pairs that would leave the image."""
    for axis in range(len(strides)):
        for step in (strides[axis], -strides[axis]):
            begin, end = max(low, -step), min(high, images.shape[1] - step)
            for b in range(len(images) if begin < end else 0):
                here, there = images[b, begin:end], images[b, begin + step : end + step]
                for a in range(len(images)):
                    weight = weights[axis, entry(a, b), begin + min(step, 0) : end + min(step, 0)]
                    target = out[a, begin - low : end - low]
                    for n in range(end - begin):
                        target[n] += weight[n] * (here[n] - there[n])


@kernel
def forces(
    first: int, stop: int, images: np.ndarray, weights: np.ndarray, strides: np.ndarray, out: np.ndarray
) -> None:
    """out = ∇ᵀ Ω ∇ images, with Ω the `weights` ``[axis, entry, pixel]``."""
    total = np.empty((len(images), RUN), images.dtype)
    for low in range(first * RUN, stop * RUN, RUN):
        high = min(low + RUN, images.shape[1])
        total.fill(0)
        _add_forces(low, high, images, weights, strides, total)
        for a in range(len(images)):
            source, target = total[a], out[a, low:high]
            for n in range(high - low):
                target[n] = source[n]


@kernel
def relax(
    first: int,
    stop: int,
    right: np.ndarray,
    shift: float,
    curvature: np.ndarray,
    weights: np.ndarray,
    strides: np.ndarray,
    inverse: np.ndarray,
    momentum: float,
    step: float,
    now: np.ndarray,
    before: np.ndarray,
) -> None:
    """A step of Chebyshev's iteration on (shift · curvature + ∇ᵀ Ω ∇) y = right.

    The diagonal blocks have this `inverse`. The next y takes the place of the one `before`.
    """
    excess = np.empty((len(now), RUN), now.dtype)
    for low in range(first * RUN, stop * RUN, RUN):
        high = min(low + RUN, now.shape[1])
        for a in range(len(now)):
            target, scale, y, given = excess[a], curvature[low:high], now[a, low:high], right[a, low:high]
            for n in range(high - low):
                target[n] = shift * scale[n] * y[n] - given[n]
        _add_forces(low, high, now, weights, strides, excess)
        for a in range(len(now)):
            target, y = before[a, low:high], now[a, low:high]
            for n in range(high - low):
                target[n] = y[n] + momentum * (y[n] - target[n])
            for b in range(len(now)):
                factor, source = inverse[entry(a, b), low:high], excess[b]
                for n in range(high - low):
                    target[n] -= step * factor[n] * source[n]
