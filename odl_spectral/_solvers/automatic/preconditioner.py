"""An approximate inverse of the default method's Hessian, which needs no projection."""

import math

import numpy as np

from ..._compute import threads
from ..._compute.arrays import sampled
from ..._compute.cosine import filtered, frequencies
from . import kernels
from .penalty import Penalty
from .tensors import mapped, runs

_CROSSOVER = 0.7  # ω₀, in radians per pixel
_SYMBOL = 2.7  # the data term's Hessian at the frequency ω is about this times h / ω, where h is its diagonal
_DEGREE = 0.8  # of the polynomial, over the square root of the penalty's stiffness


class Preconditioner:
    """Q (m + ∇ᵀ Ω ∇)⁻¹ Q, with the filter Q² = ω / (ω + ω₀).

    The data term's Hessian falls as 1 / ω. Below ω₀ it rules, and Q inverts it. Above ω₀ it is taken for the constant
    m, and the sparse system that results is solved by a few steps of Chebyshev's iteration.
    """

    def __init__(self, penalty: Penalty, support: np.ndarray) -> None:
        """For the weights that `penalty` has now."""
        self._penalty, self._shape, self._inside = penalty, support.shape, support.ravel()
        self._shift, frequency = _SYMBOL / _CROSSOVER * penalty.curvature, np.hypot(*frequencies(support.shape))
        self._gains = np.sqrt(frequency / (frequency + _CROSSOVER))
        blocks = penalty.weights.sum(axis=0)
        for weights, stride in zip(penalty.weights, penalty.strides, strict=True):
            blocks[:, stride:] += weights[:, :-stride]
        blocks /= self._shift
        some = blocks[np.equal(*np.tril_indices(len(penalty.root))), sampled((support.size,))]
        self._steps = math.ceil(_DEGREE * math.sqrt(1 + np.quantile(some.sum(axis=0), 0.9)))
        self._inverse = mapped(blocks, lambda values: 1 / (1 + values))
        self._inverse *= self._inside / self._shift

    def _filter(self, components: np.ndarray) -> np.ndarray:
        return filtered(components.reshape(-1, *self._shape), self._gains).reshape(components.shape) * self._inside

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """`gradient` is ``[component, pixel]``, and zero outside the support."""
        right, penalty = self._filter(gradient), self._penalty
        system, real = (right, self._shift, penalty.weights, penalty.strides, self._inverse), right.dtype.type
        # The blocks scale all eigenvalues to below 2. The polynomial is flat from there as far as its degree allows.
        least = 3 / (self._steps + 1) ** 2
        centre, spread = 1 + least / 2, (2 - least) / (2 + least)
        now, before, weight = np.zeros_like(right), np.zeros_like(right), 2.0
        for n in range(self._steps + 1):
            weight = 1 / (1 - spread**2 * weight / 4) if n else 2.0
            factor = weight if n else 1.0
            steps = real(factor - 1), real(factor / centre)
            threads.run(kernels.relax, runs(right.shape[1]), penalty.weights.size, *system, *steps, now, before)
            now, before = before, now
        return self._filter(now)
