"""An approximate inverse of the default method's Hessian, which needs no projection."""

import math

import numpy as np

from ..._compute import scratch, threads
from ..._compute.arrays import blocks, sampled
from ..._compute.cosine import filtered, frequencies
from . import kernels
from .penalty import Penalty
from .tensors import mapped, runs

_CROSSOVER = 0.7  # ω₀, in radians per pixel
_SYMBOL = 2.7  # the data term's Hessian at the frequency ω is about this times h / ω, where h is its diagonal
_SHIFT = _SYMBOL / _CROSSOVER
_DEGREE = 0.8  # of the polynomial, over the square root of the penalty's stiffness


class Preconditioner:
    """Q (m + ∇ᵀ Ω ∇)⁻¹ Q, with the filter Q² = ω / (ω + ω₀).

    The data term's Hessian falls as 1 / ω. Below ω₀ it rules, and Q inverts it. Above ω₀ it is taken for the constant
    m, and the sparse system that results is solved by a few steps of Chebyshev's iteration.
    """

    def __init__(self, penalty: Penalty, support: np.ndarray) -> None:
        """For the weights that `penalty` has now."""
        self._penalty, self._support = penalty, support
        frequency = np.hypot(*frequencies(support.shape))
        self._gains = np.sqrt(frequency / (frequency + _CROSSOVER))
        curvature, inside, springs = penalty.curvature.ravel(), support.ravel(), penalty.springs
        self._inverse = scratch.empty(springs.weights.shape[1:], curvature.dtype)
        is_diagonal, step = np.equal(*np.tril_indices(len(penalty.root))), sampled((support.size,)).step

        def invert(run: slice) -> np.ndarray:
            shift, sums = _SHIFT * curvature[run], springs.weights[:, :, run].sum(axis=0)
            for weights, stride in zip(springs.weights, springs.strides, strict=True):
                if (first := max(run.start, stride)) < run.stop:
                    sums[:, first - run.start :] += weights[:, first - stride : run.stop - stride]
            sums /= shift
            stiffness = sums[is_diagonal, -run.start % step :: step].sum(axis=0)
            np.multiply(mapped(sums, lambda values: 1 / (1 + values)), inside[run] / shift, out=self._inverse[:, run])
            return stiffness

        stiffness = np.concatenate(threads.each(invert, blocks((support.size,)), 10 * self._inverse.size))
        self._steps = math.ceil(_DEGREE * math.sqrt(1 + np.quantile(stiffness, 0.9)))

    def _filter(self, components: np.ndarray) -> np.ndarray:
        components = filtered(components, self._gains, in_place=True)
        components *= self._support
        return components

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """`gradient` is ``[component, *image]`` and zero outside the support. It is overwritten."""
        right, penalty, real = self._filter(gradient).reshape(len(gradient), -1), self._penalty, gradient.dtype.type
        system = kernels.System(real(_SHIFT), penalty.curvature.ravel(), penalty.springs, right, self._inverse)
        # The blocks scale all eigenvalues to below 2. The polynomial is flat from there as far as its degree allows.
        least = 3 / (self._steps + 1) ** 2
        centre, spread = 1 + least / 2, (2 - least) / (2 + least)
        now, before, weight = scratch.zeros(right.shape, real), scratch.zeros(right.shape, real), 2.0
        for n in range(self._steps + 1):
            weight = 1 / (1 - spread**2 * weight / 4) if n else 2.0
            factor = weight if n else 1.0
            steps = real(factor - 1), real(factor / centre)
            threads.run(kernels.relax, runs(right.shape[1]), penalty.springs.weights.size, system, *steps, now, before)
            now, before = before, now
        return self._filter(now.reshape(gradient.shape))
