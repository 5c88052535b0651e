"""An approximate inverse of the default method's Hessian, which needs no projection."""

import math

import numpy as np

from ..._compute import scratch, threads
from ..._compute.arrays import blocks, sample_slice
from ..._compute.cosine import filter_slices, frequencies
from . import kernels
from .data_term import require_finite
from .majoriser import Majoriser
from .tensors import apply_to_eigenvalues, multiplicities

_CROSSOVER = 0.7  # ω₀, in radians per pixel
_PROJECTOR_GAIN = 2.7  # the data term's Hessian at the frequency ω is about this times h / ω
_SHIFT = _PROJECTOR_GAIN / _CROSSOVER  # m
_DEGREE_FACTOR = 0.8  # the degree of Chebyshev's polynomial, over √(R / m h)
_STIFFNESS_QUANTILE = 0.9  # the share of the pixels whose R / m h that degree covers
_LOWER_END = 3  # over the square of the number of steps: the least eigenvalue that Chebyshev's polynomial inverts
_WORK_PER_ENTRY = 10  # inner-loop steps of inverting a block, by which the number of threads is chosen


class Preconditioner:
    """Q (m h + R)⁻¹ Q, for the majoriser's Hessian R and the ramp-like filter Q² = ω / (ω + ω₀).

    The data term's Hessian falls as 1 / ω. Below ω₀ it dominates, and Q inverts it. Above ω₀ it is taken for the
    constant m h, and a few Chebyshev iterations solve the sparse system that results.

    It holds only until the `majoriser` is next updated.
    """

    def __init__(self, majoriser: Majoriser, support: np.ndarray) -> None:
        self._hessian = majoriser.hessian
        self._curvature = majoriser.certainty.curvature.ravel()
        self._support = support

        frequency = np.hypot(*frequencies(support.shape))
        self._gains = np.sqrt(frequency / (frequency + _CROSSOVER))

        # Each pixel has one block, across the components, on the diagonal of m h + R.
        self._inverse_diagonal = scratch.empty(self._hessian.weights.shape[1:], self._curvature.dtype)
        work = _WORK_PER_ENTRY * self._inverse_diagonal.size
        stiffness = np.concatenate(threads.each(self._invert_diagonal, blocks((support.size,)), work))
        usual_stiffness = np.quantile(stiffness, _STIFFNESS_QUANTILE)
        require_finite(usual_stiffness)
        self._degree = math.ceil(_DEGREE_FACTOR * math.sqrt(1 + usual_stiffness))

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """Return the preconditioned `gradient` ``[component, *image]``, which is overwritten.

        It must be zero outside the support.
        """
        system = kernels.System(
            shift=gradient.dtype.type(_SHIFT),
            curvature=self._curvature,
            laplacian=self._hessian,
            right_side=self._filter(gradient).reshape(len(gradient), -1),
            inverse_diagonal=self._inverse_diagonal,
        )
        solution = solve_by_chebyshev(system, self._degree)
        return self._filter(solution.reshape(gradient.shape))

    def _filter(self, images: np.ndarray) -> np.ndarray:
        """Return Q times `images` ``[component, *image]`` inside the support. They are overwritten."""
        images = filter_slices(images, self._gains, in_place=True)
        images *= self._support
        return images

    def _invert_diagonal(self, pixels: slice) -> np.ndarray:
        """Store the inverse of these pixels' blocks of m h + R, and return the trace of R / m h at a sample of them.

        The inverse is set to zero outside the support, which keeps the solution at zero there.
        """
        data_part = _SHIFT * self._curvature[pixels]
        ratios = _diagonal_blocks(self._hessian, pixels)
        ratios /= data_part

        inverses = apply_to_eigenvalues(lambda ratio: 1 / (1 + ratio), ratios)
        is_inside = self._support.ravel()[pixels]
        np.multiply(inverses, is_inside / data_part, out=self._inverse_diagonal[:, pixels])

        stride = sample_slice((self._support.size,)).step
        first = -pixels.start % stride  # so that the sample does not depend on where the blocks begin
        is_on_diagonal = multiplicities(len(self._hessian.components)) == 1
        return ratios[is_on_diagonal, first::stride].sum(axis=0)


def _diagonal_blocks(laplacian: kernels.WeightedLaplacian, pixels: slice) -> np.ndarray:
    """Return the diagonal of ∇ᵀ Ω ∇, ``[entry, pixel]``: the sum of Ω over all pairs that each pixel belongs to."""
    total = laplacian.weights[:, :, pixels].sum(axis=0)  # the pairs with the next pixel along each axis
    for weights, stride in zip(laplacian.weights, laplacian.strides, strict=True):
        first = max(pixels.start, stride)  # the first pixel that has one before it
        if first < pixels.stop:
            total[:, first - pixels.start :] += weights[:, first - stride : pixels.stop - stride]
    return total


def solve_by_chebyshev(system: kernels.System, degree: int) -> np.ndarray:
    """Return an approximate solution y ``[component, pixel]`` of the `system` M y = b.

    It is Chebyshev's iteration from zero, scaled by the diagonal blocks D of M::

        y ← y + (w − 1) (y − y_previous) − w / centre · D⁻¹ (M y − b)

    Unlike with conjugate gradients, y is a fixed polynomial in M of this `degree`, applied to b. So the
    preconditioner is linear and symmetric.
    """
    # D scales all eigenvalues to below 2. The polynomial inverts them from there down, as far as its degree allows.
    steps = degree + 1
    least = _LOWER_END / steps**2
    centre = 1 + least / 2
    spread = (2 - least) / (2 + least)

    real = system.right_side.dtype.type
    current = scratch.zeros(system.right_side.shape, real)
    previous = scratch.zeros(system.right_side.shape, real)
    for w in _chebyshev_weights(spread, steps):
        step = kernels.ChebyshevStep(momentum=real(w - 1), length=real(w / centre), current=current, previous=previous)
        kernels.take_chebyshev_step(system, step)
        current = step.previous  # which the step has overwritten with the next y
        previous = step.current
    return current


def _chebyshev_weights(spread: float, steps: int) -> list[float]:
    """Return w for each step: 1, and then the recurrence w ← 1 / (1 − spread² w / 4) from w = 2.

    `spread` is the half-width of the interval of eigenvalues, over its centre.
    """
    weights = [1.0]
    w = 2.0
    for _ in range(steps - 1):
        w = 1 / (1 - spread**2 * w / 4)
        weights.append(w)
    return weights
