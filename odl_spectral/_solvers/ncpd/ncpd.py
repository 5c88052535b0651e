"""The non-convex primal-dual algorithm of Chen, Zhang, Xia, Sidky and Pan (2021)."""

import math

import numpy as np
import odl
from odl.functionals import Functional

from ..._compute.arrays import norm
from ..._errors import DivergenceError, InputError, non_negative, positive, whole
from ..._odl.norms import operator_norm
from ..._types import Callback, Element, State
from ..elements import assign, leaves
from ..history import History, check_truth
from ..state import load_arrays, numbered
from .metrics import PaperMetrics

_BLOW_UP = 1e10  # growth of ‖x‖ beyond its size in the first iterations that counts as divergence
_FIRST = 10


def ncpd(
    x: Element,
    f: Functional,
    g: Functional,
    L: odl.Operator,
    niter: int,
    tau: float | None = None,
    sigma: float | None = None,
    callback: Callback | None = None,
    *,
    history: History | None = None,
    theta: float = 1.0,
    gamma_primal: float | None = None,
    gamma_dual: float | None = None,
    x_relax: Element | None = None,
    y: Element | None = None,
) -> None:
    """Minimise f(x) + g(L(x)), updating `x` in place. A drop-in for `odl.solvers.pdhg`.

    With L₀ the derivative of L at zero, each iteration is

        y ← prox_σg*(y + σ (L(x) + L₀(x̄ - x))),    x ← prox_τf(x - τ L₀ᵀ y),    x̄ ← x + θ (x - x_old).

    For a linear L this is `pdhg`, iterate for iterate, and on ``tv_problem(..., linear=True)`` the paper's CPD.

    Parameters
    ----------
    tau, sigma
        Step sizes, with τ σ ‖L₀‖² <= 1. If both are given no norm is estimated. The default is the paper's
        τ = σ = 1 / ‖L₀‖, where `pdhg` takes √0.9 times that.
    callback
        Called with `x` after each iteration.
    history
        Receives the paper's metrics. It needs the problem of `tv_problem`.
    theta, gamma_primal, gamma_dual, x_relax, y
        As in `pdhg`. `x_relax` and `y` are updated in place, so passing them again resumes a run.

    Raises
    ------
    DivergenceError
        If the iterates blow up. `x` then holds its value from before the call.

    References
    ----------
    B. Chen, Z. Zhang, D. Xia, E. Y. Sidky and X. Pan, "Non-convex primal-dual algorithm for image
    reconstruction in spectral CT", 2021.
    """
    if not isinstance(L, odl.Operator):
        raise InputError(f"L must be an ODL operator, not {type(L).__name__}")
    for name, value, space in (("x", x, L.domain), ("x_relax", x_relax, L.domain), ("y", y, L.range)):
        if (value is not None or name == "x") and value not in space:
            raise InputError(f"{name} must be an element of {space!r}")
    if f.domain != L.domain or g.domain != L.range:
        raise InputError("f must be defined on the domain of L, and g on its range")
    if non_negative("theta", theta) > 1:
        raise InputError(f"theta must be between 0 and 1, not {theta}")
    if gamma_primal is not None and gamma_dual is not None:
        raise InputError("give only one of gamma_primal and gamma_dual")
    if callback is not None and not callable(callback):
        raise InputError("callback must be callable")
    primal, dual = (non_negative("gamma_primal", gamma_primal or 0), non_negative("gamma_dual", gamma_dual or 0))
    whole("niter", niter, least=0)

    start = x.copy()
    solver = NCPD(x, f, g, L, *_steps(L, tau, sigma), history=history, x_relax=x_relax, y=y)
    try:
        for _ in range(niter):
            if gamma_primal is not None or gamma_dual is not None:
                theta = 1 / math.sqrt(1 + 2 * (primal * solver.tau + dual * solver.sigma))
            solver.step(theta)
            if primal or dual:
                factor = theta if primal else 1 / theta
                solver.set_steps(solver.tau * factor, solver.sigma / factor)
            if callback is not None:
                callback(x)
    except DivergenceError:
        assign(x, leaves(start))
        raise


def _steps(L: odl.Operator, tau: float | None, sigma: float | None) -> tuple[float, float]:
    if tau is not None and sigma is not None:
        return positive("tau", tau), positive("sigma", sigma)
    size = positive("the norm of L", operator_norm(L.derivative(L.domain.zero())))
    if tau is not None:
        return float(tau), 1 / (positive("tau", tau) * size**2)
    if sigma is not None:
        return 1 / (positive("sigma", sigma) * size**2), float(sigma)
    return 1 / size, 1 / size


class NCPD:
    """The state of a run. It needs one projection and one backprojection per step.

    L₀(x̄ - x) is θ (L₀ x - L₀ x_old), and the model shares its projection of x between L(x) and L₀ x. Sums
    are taken on the elements' arrays, because ODL's own arithmetic costs more than a small projection.
    """

    def __init__(
        self,
        x: Element,
        f: Functional,
        g: Functional,
        L: odl.Operator,
        tau: float,
        sigma: float,
        *,
        history: History | None = None,
        x_relax: Element | None = None,
        y: Element | None = None,
    ) -> None:
        self.x, self.iteration = x, 0
        self._f, self._g, self._L, self._L0 = f, g, L, L.derivative(L.domain.zero())
        self._adjoint = self._L0.adjoint
        self._x_relax, self._y = x_relax, L.range.zero() if y is None else y
        check_truth(history, L.domain)
        self._metrics = None if history is None else PaperMetrics(history, g)
        self._old_x, self._descent = x.copy(), L.domain.zero()
        self._old_y, self._linear = L.range.zero(), L.range.zero()
        self._value = self._linear if L.is_linear else L.range.zero()
        self._ahead = L.range.zero()  # L₀(x̄ - x)
        self._size = 0.0
        self.set_steps(tau, sigma)
        if x_relax is not None:
            self._L0(x_relax - x, out=self._ahead)
        self._evaluate()
        if self._metrics:
            self._metrics.start(self._value)

    def set_steps(self, tau: float, sigma: float) -> None:
        self.tau, self.sigma = tau, sigma
        self._primal_prox, self._dual_prox = self._f.proximal(tau), self._g.convex_conj.proximal(sigma)
        # ODL's sum of proximals is slow to call, so call its parts.
        terms = self._g.functionals if isinstance(self._g, odl.functionals.SeparableSum) else None
        self._dual_parts = terms and [term.convex_conj.proximal(sigma) for term in terms]

    def _evaluate(self) -> None:
        self._L0(self.x, out=self._linear)
        if self._value is not self._linear:
            self._L(self.x, out=self._value)

    def step(self, theta: float = 1.0) -> None:
        x, y = self.x, self._y
        assign(self._old_x, leaves(x))
        assign(self._old_y, leaves(y))
        with np.errstate(over="ignore", invalid="ignore"):
            for ahead, value, dual in zip(*map(leaves, (self._ahead, self._value, y)), strict=True):
                ahead += value
                ahead *= self.sigma
                ahead += dual
            if self._dual_parts:
                for proximal, source, target in zip(self._dual_parts, self._ahead.parts, y.parts, strict=True):
                    proximal(source, out=target)
            else:
                self._dual_prox(self._ahead, out=y)

            self._adjoint(y, out=self._descent)
            transversality = norm(leaves(self._descent)) if self._metrics else 0.0
            for descent, primal in zip(leaves(self._descent), leaves(x), strict=True):
                descent *= -self.tau
                descent += primal
            self._primal_prox(self._descent, out=x)
            self.iteration += 1
            self._check()

            assign(self._ahead, leaves(self._linear))
            self._evaluate()
            for ahead, linear in zip(leaves(self._ahead), leaves(self._linear), strict=True):
                np.subtract(linear, ahead, out=ahead)
            if self._metrics:
                parts = zip(*map(leaves, (y, self._old_y, self._ahead)), strict=True)
                splitting = norm((new - old) / self.sigma - moved for new, old, moved in parts)
                self._metrics.record(
                    self.iteration, x, self._old_x, y, self._value, self._linear, transversality, splitting
                )
        if theta != 1:
            for ahead in leaves(self._ahead):
                ahead *= theta
        if self._x_relax is not None:
            self._x_relax.lincomb(1 + theta, x, -theta, self._old_x)

    def _check(self) -> None:
        size = norm(leaves(self.x))
        if self.iteration <= _FIRST or not self._size:
            self._size = max(self._size, size)
        if not math.isfinite(size) or size > _BLOW_UP * self._size:
            raise DivergenceError(
                f"NCPD diverged at iteration {self.iteration}: either its steps are too large "
                "(τ σ ‖L₀‖² must be at most 1), or the model is too far from linear on these data, "
                "which the preconditioned method can handle"
            )

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = numbered("x", leaves(self.x)) | numbered("y", leaves(self._y)) | numbered("ahead", leaves(self._ahead))
        return arrays | ({"metrics": self._metrics.memory} if self._metrics else {})

    def state(self) -> State:
        return {"iteration": self.iteration, "size": self._size} | self._arrays()

    def restore(self, state: State) -> None:
        self.iteration, self._size = int(state["iteration"]), float(state["size"])
        load_arrays(self._arrays(), state)
        self._evaluate()
