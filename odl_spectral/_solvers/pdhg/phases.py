"""Step 4, the phases: a run first minimises ramp-weighted least squares, and then the stated problem.

The dual step of the stated problem barely damps low frequencies, where the ramp filter is small. From a poor start
they would ring for hundreds of iterations. That of ramp-weighted least squares damps all frequencies alike.
Consistent data have the same solution under any weights, so the first phase goes on for as long as the misfit keeps
falling. A run can stop only in the last phase.
"""

import math
from collections.abc import Callable

import numpy as np

from .priors.prior import Prior

_MOMENTUM_DECAY = 6  # the damping is this over the iteration's number: twice Nesterov's rate, against ringing
_LEAST_DAMPING = 0.03  # with less, a long first phase rings again
_STALL = 0.75  # the first phase ends when a check finds more than this share of the last check's misfit


class Phases:
    """The phase that a run is in, and the dual step that belongs to it.

    Attributes
    ----------
    is_last
        Whether the run has changed to the stated problem.
    last_misfit
        The norm of the residuals at the last check of the stopping rule. It is infinite before the first.
    """

    def __init__(self) -> None:
        self.is_last = False
        self.last_misfit = math.inf

    def dual_step(
        self,
        *,
        iteration: int,
        dual: np.ndarray,
        residual: np.ndarray,
        ramp: np.ndarray,
        apply_filter: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Return p̃ - p for the `dual` p and the `residual` r, which are the same views of one channel::

            p̃ = (p + D ρF D r) / (1 + s)         in the first phase
            p̃ = p + D ρF / (1 + ρF) D (r - p)    in the last phase

        `ramp` is ρF, and ``apply_filter(values, G)`` is D G D values. The damping s falls like 1 / `iteration`, which
        makes the first phase gradient descent with momentum.
        """
        if self.is_last:
            return apply_filter(residual - dual, ramp / (1 + ramp))
        damping = _MOMENTUM_DECAY / (iteration + 1)
        damping = min(max(damping, _LEAST_DAMPING), 1.0)
        return apply_filter(residual, ramp / (1 + damping)) - damping / (1 + damping) * dual

    def is_first_over(self, misfit: float, has_settled: bool, prior: Prior) -> bool:
        """Return whether to leave the first phase, at a check that finds this `misfit`.

        `has_settled` is the verdict of the stopping rule.
        """
        has_stalled = misfit > _STALL * self.last_misfit
        if has_settled or has_stalled:
            return True
        # Under such a prior the first phase leads to another image, so a rough one is all that it can give.
        was_checked_before = self.last_misfit < math.inf
        return prior.depends_on_data_weights and was_checked_before
