"""Vectorised loops over the pixels that apply the majoriser's Hessian R = ∇ᵀ Ω ∇, alone and in Chebyshev's iteration.

Images are ``[component, pixel]``, and a pixel's neighbour along an axis lies that axis's stride further on. Symmetric
matrices are ``[entry, pixel]``, as in `tensors`. `simd` indexes all of them as flat arrays.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._compute import scratch, simd, threads
from ..._compute.simd import Lanes, inlined, kernel
from .tensors import entry

_CHUNK = 512  # pixels: the unit of work that is shared out among threads, and a whole number of vectors
_VECTOR = simd.lanes_of(16)  # the pixels that one instruction works on
_SCALAR = simd.lanes_of(1)  # for pixels near the ends of the array
_PREFETCH_DISTANCE = 128  # pixels by which values are asked for early: there are more arrays than a processor follows


class WeightedLaplacian(NamedTuple):
    """The operator ∇ᵀ Ω ∇, for forward differences ∇.

    Attributes
    ----------
    weights
        Ω of each pixel and its next neighbour, ``[axis, entry, pixel]``. It is zero where that would leave the image.
    strides
        For each axis, how many pixels further on that neighbour lies. The first is the largest.
    components
        A tuple whose length tells the compiler the number of components.
    """

    weights: np.ndarray
    strides: tuple[int, ...]
    components: Lanes


class System(NamedTuple):
    """The equations M y = `right_side`, with M = `shift` · `curvature` + `laplacian`.

    `curvature` is ``[pixel]``. `inverse_diagonal` is D⁻¹ ``[entry, pixel]``, for each pixel's own block D of M.
    """

    shift: np.floating
    curvature: np.ndarray
    laplacian: WeightedLaplacian
    right_side: np.ndarray
    inverse_diagonal: np.ndarray


class ChebyshevStep(NamedTuple):
    """The step to y + `momentum` · (y − `previous`) − `length` · D⁻¹ (M y − b), from the `current` y."""

    momentum: np.floating
    length: np.floating
    current: np.ndarray
    previous: np.ndarray


def apply_laplacian(laplacian: WeightedLaplacian, images: np.ndarray) -> np.ndarray:
    """Return ∇ᵀ Ω ∇ times `images` ``[component, pixel]``."""
    out = scratch.empty(images.shape, images.dtype)
    apply_to_chunks = functools.partial(_apply_laplacian, laplacian=laplacian, images=images, out=out)
    threads.run(apply_to_chunks, _count_chunks(images.shape[1]), laplacian.weights.size)
    return out


def take_chebyshev_step(system: System, step: ChebyshevStep) -> None:
    """Overwrite ``step.previous`` with the next iterate."""
    chunks = _count_chunks(step.current.shape[1])
    threads.run(_take_chebyshev_step, chunks, system.laplacian.weights.size, system, step)


def _count_chunks(pixels: int) -> int:
    """Return the number of chunks that cover so many pixels."""
    return math.ceil(pixels / _CHUNK)


@kernel
def _apply_laplacian(first: int, stop: int, laplacian: WeightedLaplacian, images: np.ndarray, out: np.ndarray) -> None:
    """Write ∇ᵀ Ω ∇ `images` to `out`, in the chunks from `first` to `stop`."""
    size = images.shape[1]
    for start in range(first * _CHUNK, min(stop * _CHUNK, size), len(_VECTOR)):
        _prefetch(start, laplacian.weights)
        for a in range(len(laplacian.components)):
            if _has_all_neighbours(start, size, laplacian):
                simd.store(out, a * size + start, _laplacian_at(a, start, images, laplacian, _VECTOR))
            else:
                for pixel in range(start, min(start + len(_VECTOR), size)):
                    simd.store(out, a * size + pixel, _laplacian_at(a, pixel, images, laplacian, _SCALAR))


@kernel
def _take_chebyshev_step(first: int, stop: int, system: System, step: ChebyshevStep) -> None:
    """Overwrite ``step.previous`` with the next iterate, in the chunks from `first` to `stop`."""
    components, size = step.current.shape
    residuals = np.empty((components, len(_VECTOR)), step.current.dtype)
    for start in range(first * _CHUNK, min(stop * _CHUNK, size), len(_VECTOR)):
        _prefetch(start, system.laplacian.weights)
        _prefetch(start + system.laplacian.strides[0], step.current)
        _prefetch(start, system.curvature)
        _prefetch(start, system.right_side)
        _prefetch(start, system.inverse_diagonal)
        _prefetch(start, step.previous)
        if _has_all_neighbours(start, size, system.laplacian):
            _take_step_at(start, system, step, residuals, _VECTOR)
        else:
            for pixel in range(start, min(start + len(_VECTOR), size)):
                _take_step_at(pixel, system, step, residuals, _SCALAR)


@inlined
def _laplacian_at(a: int, pixel: int, images: np.ndarray, laplacian: WeightedLaplacian, lanes: Lanes) -> simd.Native:
    """Return component `a` of Σ_neighbours Ω (z − z_neighbour), for a vector of pixels from `pixel` on.

    Only a single pixel may lack neighbours in the array.
    """
    components = len(laplacian.components)
    entries = entry(components, 0)
    size = images.shape[1]
    total = simd.splat(images, 0.0, lanes)
    for axis in range(len(laplacian.strides)):
        for offset in (laplacian.strides[axis], -laplacian.strides[axis]):
            for b in range(components):
                if len(lanes) > 1 or 0 <= pixel + offset < size:
                    own = simd.load(images, b * size + pixel, lanes)
                    neighbour = simd.load(images, b * size + pixel + offset, lanes)
                    # A pair's weight is stored with the earlier of its two pixels.
                    pair = (axis * entries + entry(a, b)) * size + pixel + min(offset, 0)
                    total = total + simd.load(laplacian.weights, pair, lanes) * (own - neighbour)
    return total


@inlined
def _take_step_at(pixel: int, system: System, step: ChebyshevStep, residuals: np.ndarray, lanes: Lanes) -> None:
    """Take the step for a vector of pixels from `pixel` on. `residuals` is room for one vector of each component."""
    components = len(system.laplacian.components)
    size = step.current.shape[1]

    # length · (M y − b)
    diagonal = system.shift * simd.load(system.curvature, pixel, lanes)
    for a in range(components):
        y = simd.load(step.current, a * size + pixel, lanes)
        left_side = diagonal * y + _laplacian_at(a, pixel, step.current, system.laplacian, lanes)
        right_side = simd.load(system.right_side, a * size + pixel, lanes)
        simd.store(residuals, a * len(lanes), step.length * (left_side - right_side))

    # y + momentum · (y − previous), less D⁻¹ times that
    for a in range(components):
        y = simd.load(step.current, a * size + pixel, lanes)
        y = y + step.momentum * (y - simd.load(step.previous, a * size + pixel, lanes))
        for b in range(components):
            residual = simd.load(residuals, b * len(lanes), lanes)
            y = y - simd.load(system.inverse_diagonal, entry(a, b) * size + pixel, lanes) * residual
        simd.store(step.previous, a * size + pixel, y)


@inlined
def _has_all_neighbours(start: int, size: int, laplacian: WeightedLaplacian) -> bool:
    """Return whether a whole vector of pixels from `start` on has all its neighbours among the `size` pixels."""
    reach = laplacian.strides[0]
    return reach <= start <= size - reach - len(_VECTOR)


@inlined
def _prefetch(pixel: int, planes: np.ndarray) -> None:
    """Ask for the values that follow some way after `pixel`, in each of the `planes` ``[..., pixel]``."""
    for plane_start in range(0, planes.size, planes.shape[-1]):
        simd.prefetch(planes, plane_start + pixel + _PREFETCH_DISTANCE)
