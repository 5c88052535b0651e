"""One iteration of NCPD, and the state that it carries to the next."""

import math
from collections.abc import Callable

import numpy as np
import odl
from odl.functionals import Functional, SeparableSum

from ..._compute.arrays import norm
from ..._errors import DivergenceError
from ..._types import Element, State
from ..elements import assign, leaves
from ..history import History, check_truth
from ..state import load_arrays, number_arrays
from .metrics import Iterate, PaperMetrics

_EARLY_ITERATIONS = 10  # the largest ‖x‖ in this many iterations is the scale by which divergence is judged
_DIVERGENT_GROWTH = 1e10  # ‖x‖ beyond this many times that scale counts as divergence


class NCPD:
    """A run of NCPD on f(x) + g(L(x)), which updates `x` in place. The arguments are those of `ncpd`.

    With L₀ the derivative of L at zero, a step is

        y ← prox_σg*(y + σ (L(x) + L₀(x̄ − x)))
        x ← prox_τf(x − τ L₀ᵀ y)
        x̄ ← x + θ (x − x_old)

    It costs one projection and one backprojection. x̄ itself is never projected, since L₀(x̄ − x) is
    θ (L₀ x − L₀ x_old), and the model shares its projection of x between L(x) and L₀ x. Sums are taken in place on the
    elements' arrays, because ODL's own arithmetic costs more than a small projection.
    """

    def __init__(
        self,
        x: Element,
        f: Functional,
        g: Functional,
        L: odl.Operator,
        *,
        tau: float,
        sigma: float,
        history: History | None = None,
        x_relax: Element | None = None,
        y: Element | None = None,
    ) -> None:
        self._f = f
        self._g = g
        self._L = L
        self._L0 = L.derivative(L.domain.zero())
        self._L0_adjoint = self._L0.adjoint
        check_truth(history, L.domain)
        self._metrics = None if history is None else PaperMetrics(history, g)

        self.tau = tau
        self.sigma = sigma
        self._primal_proximal = f.proximal(tau)
        self._dual_proximal = _make_dual_proximal(g, sigma)

        self.iteration = 0
        self.x = x
        self._x_relax = x_relax
        self._y = L.range.zero() if y is None else y
        self._old_x = x.copy()
        self._old_y = L.range.zero()
        self._early_norm = 0.0  # the largest ‖x‖ of the early iterations
        self._transversality = 0.0  # ‖L₀ᵀ y‖, which only the metrics need

        self._descent = L.domain.zero()  # room for x − τ L₀ᵀ y
        self._linear_value = L.range.zero()  # L₀ x
        self._value = self._linear_value if L.is_linear else L.range.zero()  # L(x)
        self._extrapolation = L.range.zero()  # L₀(x̄ − x)
        if x_relax is not None:
            self._L0(x_relax - x, out=self._extrapolation)
        self._evaluate()
        if self._metrics is not None:
            self._metrics.start(self._value)

    def set_steps(self, tau: float, sigma: float) -> None:
        """Change the primal and the dual step size."""
        self.tau = tau
        self.sigma = sigma
        self._primal_proximal = self._f.proximal(tau)
        self._dual_proximal = _make_dual_proximal(self._g, sigma)

    def step(self, theta: float = 1.0) -> None:
        """Do one iteration, with the relaxation parameter `theta`."""
        assign(self._old_x, leaves(self.x))
        assign(self._old_y, leaves(self._y))
        with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported as divergence
            self._update_dual()
            self._update_primal()
            self.iteration += 1
            self._check_divergence()
            self._evaluate_with_change()
            self._record_metrics()
        self._relax(theta)

    def state(self) -> State:
        """Return all that is needed to resume the run. The arrays of the variables are not copies."""
        state = {"iteration": self.iteration, "size": self._early_norm} | self._variables()
        if self._metrics is not None:
            state |= self._metrics.state()
        return state

    def restore(self, state: State) -> None:
        """Resume the run from what `state` returned."""
        self.iteration = int(state["iteration"])
        self._early_norm = float(state["size"])
        load_arrays(self._variables(), state)
        if self._metrics is not None:
            self._metrics.restore(state)
        self._evaluate()

    def _variables(self) -> State:
        """Return the arrays of x, y and L₀(x̄ − x), by their names in a checkpoint."""
        return (
            number_arrays("x", leaves(self.x))
            | number_arrays("y", leaves(self._y))
            | number_arrays("ahead", leaves(self._extrapolation))
        )

    def _update_dual(self) -> None:
        """Set y ← prox_σg*(y + σ (L(x) + L₀(x̄ − x))). This uses up the extrapolation, whose arrays take the sum."""
        ascent = self._extrapolation
        for total, value, y in zip(leaves(ascent), leaves(self._value), leaves(self._y), strict=True):
            total += value
            total *= self.sigma
            total += y
        self._dual_proximal(ascent, out=self._y)

    def _update_primal(self) -> None:
        """Set x ← prox_τf(x − τ L₀ᵀ y)."""
        self._L0_adjoint(self._y, out=self._descent)
        if self._metrics is not None:
            self._transversality = norm(leaves(self._descent))
        for total, x in zip(leaves(self._descent), leaves(self.x), strict=True):
            total *= -self.tau
            total += x
        self._primal_proximal(self._descent, out=self.x)

    def _check_divergence(self) -> None:
        """Raise `DivergenceError` if x is not finite, or has grown far beyond its early size."""
        x_norm = norm(leaves(self.x))
        if self.iteration <= _EARLY_ITERATIONS or self._early_norm == 0:
            self._early_norm = max(self._early_norm, x_norm)
        if not math.isfinite(x_norm) or x_norm > _DIVERGENT_GROWTH * self._early_norm:
            raise DivergenceError(
                f"NCPD diverged at iteration {self.iteration}: either its steps are too large "
                "(τ σ ‖L₀‖² must be at most 1), or the model is too far from linear on these data, "
                "which the preconditioned method can handle"
            )

    def _evaluate(self) -> None:
        """Compute L₀ x and L(x)."""
        self._L0(self.x, out=self._linear_value)
        if not self._L.is_linear:
            self._L(self.x, out=self._value)

    def _evaluate_with_change(self) -> None:
        """Compute L₀ x and L(x) for a new x, and set the extrapolation to L₀ x − L₀ x_old, its value for θ = 1."""
        assign(self._extrapolation, leaves(self._linear_value))
        self._evaluate()
        for new, old in zip(leaves(self._linear_value), leaves(self._extrapolation), strict=True):
            np.subtract(new, old, out=old)

    def _record_metrics(self) -> None:
        """Hand the iterate to the metrics, if there are any. The extrapolation must still be L₀(x − x_old)."""
        if self._metrics is None:
            return
        arrays = zip(leaves(self._y), leaves(self._old_y), leaves(self._extrapolation), strict=True)
        dual_residual = norm((y - old_y) / self.sigma - change for y, old_y, change in arrays)
        iterate = Iterate(
            number=self.iteration,
            x=self.x,
            old_x=self._old_x,
            y=self._y,
            value=self._value,
            linear_value=self._linear_value,
            transversality=self._transversality,
            dual_residual=dual_residual,
        )
        self._metrics.record(iterate)

    def _relax(self, theta: float) -> None:
        """Set x̄ ← x + θ (x − x_old): in the extrapolation, and in the caller's `x_relax` if there is one."""
        if theta != 1:
            for change in leaves(self._extrapolation):
                change *= theta
        if self._x_relax is not None:
            self._x_relax.lincomb(1 + theta, self.x, -theta, self._old_x)


def _make_dual_proximal(g: Functional, sigma: float) -> Callable[..., object]:
    """Make prox_σg*, to be called as ``proximal(y, out=result)``."""
    if not isinstance(g, SeparableSum):
        return g.convex_conj.proximal(sigma)

    # ODL's proximal of a separable sum is slow to call, so call those of the terms.
    proximals = [term.convex_conj.proximal(sigma) for term in g.functionals]

    def apply_to_each_part(y: Element, out: Element) -> None:
        """Apply each term's proximal to its own part of `y`."""
        for proximal, part, out_part in zip(proximals, y.parts, out.parts, strict=True):
            proximal(part, out=out_part)

    return apply_to_each_part
