"""Loops over the pixels for the penalty and its preconditioner.

Images are ``[component, pixel]``, with a pixel's neighbour along an axis `stride` further on. A symmetric matrix for
each pixel is ``[entry, pixel]``, in the order of `entry`.
"""

from typing import NamedTuple

import numpy as np

from ..._compute import simd
from ..._compute.simd import Lanes, inlined, kernel

RUN = 512  # pixels handled together, so that they stay in the cache
_NEGLIGIBLE = 1e-30
_WIDE, _ONE = simd.lanes_of(16), simd.lanes_of(1)
_AHEAD = 128  # pixels, whose values are asked for early: there are more arrays than a processor follows by itself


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


class Springs(NamedTuple):
    """∇ᵀ Ω ∇, with Ω the `weights` ``[axis, entry, pixel]``. It is zero for pairs that would leave the image."""

    weights: np.ndarray
    strides: tuple[int, ...]
    components: Lanes


class System(NamedTuple):
    """(shift · curvature + springs) y = right. Its diagonal blocks have this `inverse`."""

    shift: np.floating
    curvature: np.ndarray
    springs: Springs
    right: np.ndarray
    inverse: np.ndarray


@inlined
def _force(a: int, n: int, images: np.ndarray, springs: Springs, lanes: Lanes) -> simd.Native:
    """On component `a`, from pixel `n` on. Only a single pixel may lack neighbours in the array."""
    count, size, total = len(springs.components), images.shape[1], simd.splat(images, 0.0, lanes)
    for axis in range(len(springs.strides)):
        for step in (springs.strides[axis], -springs.strides[axis]):
            for b in range(count):
                if len(lanes) > 1 or 0 <= n + step < size:
                    pair = (axis * entry(count, 0) + entry(a, b)) * size + n + min(step, 0)
                    jump = simd.load(images, b * size + n, lanes) - simd.load(images, b * size + n + step, lanes)
                    total = total + simd.load(springs.weights, pair, lanes) * jump
    return total


@inlined
def _is_inner(n: int, size: int, springs: Springs) -> bool:
    """Whether a whole vector of pixels from `n` on has all its neighbours in the array."""
    return springs.strides[0] <= n <= size - springs.strides[0] - len(_WIDE)


@inlined
def _foresee(n: int, planes: np.ndarray) -> None:
    for plane in range(0, planes.size, planes.shape[-1]):
        simd.prefetch(planes, plane + n + _AHEAD)


@kernel
def forces(first: int, stop: int, images: np.ndarray, springs: Springs, out: np.ndarray) -> None:
    size = images.shape[1]
    for low in range(first * RUN, min(stop * RUN, size), len(_WIDE)):
        _foresee(low, springs.weights)
        for a in range(len(springs.components)):
            if _is_inner(low, size, springs):
                simd.store(out, a * size + low, _force(a, low, images, springs, _WIDE))
            else:
                for n in range(low, min(low + len(_WIDE), size)):
                    simd.store(out, a * size + n, _force(a, n, images, springs, _ONE))


@inlined
def _relax(
    n: int, system: System, momentum: float, step: float, now: np.ndarray, y: np.ndarray, room: np.ndarray, lanes: Lanes
) -> None:
    count, size = len(system.springs.components), now.shape[1]
    shift = system.shift * simd.load(system.curvature, n, lanes)
    for a in range(count):
        left = shift * simd.load(now, a * size + n, lanes) + _force(a, n, now, system.springs, lanes)
        simd.store(room, a * len(lanes), step * (left - simd.load(system.right, a * size + n, lanes)))
    for a in range(count):
        value = simd.load(now, a * size + n, lanes)
        value = value + momentum * (value - simd.load(y, a * size + n, lanes))
        for b in range(count):
            excess = simd.load(room, b * len(lanes), lanes)
            value = value - simd.load(system.inverse, entry(a, b) * size + n, lanes) * excess
        simd.store(y, a * size + n, value)


@kernel
def relax(first: int, stop: int, system: System, momentum: float, step: float, now: np.ndarray, y: np.ndarray) -> None:
    """A step of Chebyshev's iteration. `y` holds the one before `now`, and gets the next."""
    size, room = now.shape[1], np.empty((len(now), len(_WIDE)), now.dtype)
    for low in range(first * RUN, min(stop * RUN, size), len(_WIDE)):
        _foresee(low, system.springs.weights)
        _foresee(low + system.springs.strides[0], now)
        _foresee(low, system.curvature)
        _foresee(low, system.right)
        _foresee(low, system.inverse)
        _foresee(low, y)
        if _is_inner(low, size, system.springs):
            _relax(low, system, momentum, step, now, y, room, _WIDE)
        else:
            for n in range(low, min(low + len(_WIDE), size)):
                _relax(n, system, momentum, step, now, y, room, _ONE)
