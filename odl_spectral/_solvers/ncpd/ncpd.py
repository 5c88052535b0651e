"""NCPD as a solver in ODL's style: its arguments, its step sizes and its loop."""

import math
from typing import NamedTuple

import odl
from odl.functionals import Functional

from ..._errors import DivergenceError, InputError, non_negative, positive, whole
from ..._types import Callback, Element, Space
from ..elements import assign, leaves
from ..history import History
from .iteration import NCPD
from .norms import estimate_norm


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
    """Minimise f(x) + g(L(x)) by the non-convex primal-dual algorithm (NCPD), updating `x` in place.

    f and g are convex functionals, and the operator L may be non-linear. With L₀ the derivative of L at zero, and g*
    the convex conjugate of g, each iteration is::

        y ← prox_σg*(y + σ (L(x) + L₀(x̄ − x)))
        x ← prox_τf(x − τ L₀ᵀ y)
        x̄ ← x + θ (x − x_old)

    This is a drop-in for `odl.solvers.pdhg`, and for a linear L it gives the same iterates. On the problem of
    `tv_problem` it is the NCPD of Chen et al., and with ``linear=True`` their convex primal-dual algorithm (CPD).

    Parameters
    ----------
    x : element of ``L.domain``
        The starting point, which is updated in place.
    f : odl.functionals.Functional
        A functional on ``L.domain``. It needs ``f.proximal``.
    g : odl.functionals.Functional
        A functional on ``L.range``. It needs ``g.convex_conj.proximal``.
    L : odl.Operator
        The operator that is applied before `g`. Its derivative at zero needs an adjoint.
    niter : int
        The number of iterations. All of them are run.
    tau, sigma : float, optional
        The primal and the dual step size, with τ σ ‖L₀‖² ≤ 1. If one is given, the other makes that an equality. If
        both are given, no norm is estimated. The default is the paper's τ = σ = 1 / ‖L₀‖, where `pdhg` takes √0.9
        times that.
    callback : callable, optional
        A function that is called with `x` after each iteration.
    history : History, optional
        Receives the paper's convergence metrics at each iteration. It needs the `g` and `L` of `tv_problem`.
    theta : float, optional
        The relaxation parameter θ, between 0 and 1. Default: 1.
    gamma_primal : float, optional
        Accelerates the iteration if `f` is strongly convex, and must not exceed its constant of strong convexity. θ and
        the step sizes then change in each iteration, starting from `tau` and `sigma`, and `theta` is not used.
        Default: no acceleration.
    gamma_dual : float, optional
        The same for a strongly convex g*. Give at most one of the two.
    x_relax : element of ``L.domain``, optional
        The relaxed point x̄, which is updated in place. Pass it and `y` again to resume a run. Default: equal to `x`.
    y : element of ``L.range``, optional
        The dual variable, which is updated in place. Default: zero.

    Raises
    ------
    InputError
        If the arguments do not fit the spaces of `L`, or a number is out of its range.
    DivergenceError
        If the iterates blow up. `x` then holds its value from before the call.

    See Also
    --------
    tv_problem : Builds f, g and L for the paper's problem.
    preconditioned : Fits the same model, with no step sizes to set and with a stopping rule.

    Notes
    -----
    Convergence is proved only for a linear L. For a non-linear one the algorithm is a heuristic, whose metrics in
    `history` show whether it has converged. It takes L₀ᵀ in place of the transposed derivative at `x`, so on data that
    the model cannot fit exactly, its fixed point is not quite a stationary point of the problem.

    References
    ----------
    B. Chen, Z. Zhang, D. Xia, E. Y. Sidky and X. Pan, "Non-convex primal-dual algorithm for image reconstruction in
    spectral CT", Comput. Med. Imaging Graph. 87, 101821, 2021.

    A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging",
    J. Math. Imaging Vis. 40, 120, 2011.

    Examples
    --------
    Reconstruct a disc of water from noiseless data, under the total variation of the truth:

    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> truth = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 90, (1, 0))]).basis(model.space)
    >>> image = osp.Monochromatic(model)
    >>> f, g, K = osp.tv_problem(model, model(truth), gamma=osp.total_variation(image(truth)))
    >>> x = model.domain.zero()
    >>> osp.ncpd(x, f, g, K, niter=200)

    The image at 100 keV is then off by about a tenth, which more iterations would reduce:

    >>> round(float(image(x - truth).norm() / image(truth).norm()), 1)
    0.1
    """
    _check_problem(f, g, L, x=x, x_relax=x_relax, y=y)
    if non_negative("theta", theta) > 1:
        raise InputError(f"theta must be between 0 and 1, not {theta}")
    if gamma_primal is not None and gamma_dual is not None:
        raise InputError("give only one of gamma_primal and gamma_dual")
    if callback is not None and not callable(callback):
        raise InputError("callback must be callable")
    convexity = _StrongConvexity(
        primal=non_negative("gamma_primal", gamma_primal or 0),
        dual=non_negative("gamma_dual", gamma_dual or 0),
    )
    is_accelerated = gamma_primal is not None or gamma_dual is not None
    whole("niter", niter, least=0)

    start = x.copy()
    tau, sigma = _choose_steps(L, tau, sigma)
    solver = NCPD(x, f, g, L, tau=tau, sigma=sigma, history=history, x_relax=x_relax, y=y)
    try:
        for _ in range(niter):
            if is_accelerated:
                _take_accelerated_step(solver, convexity)
            else:
                solver.step(theta)
            if callback is not None:
                callback(x)
    except DivergenceError:
        assign(x, leaves(start))
        raise


def _check_problem(
    f: Functional, g: Functional, L: odl.Operator, *, x: Element, x_relax: Element | None, y: Element | None
) -> None:
    """Raise `InputError` unless the variables and the functionals are on the spaces of the operator `L`."""
    if not isinstance(L, odl.Operator):
        raise InputError(f"L must be an ODL operator, not {type(L).__name__}")
    _check_element("x", x, L.domain)
    if x_relax is not None:
        _check_element("x_relax", x_relax, L.domain)
    if y is not None:
        _check_element("y", y, L.range)
    if f.domain != L.domain or g.domain != L.range:
        raise InputError("f must be defined on the domain of L, and g on its range")


def _check_element(name: str, value: Element, space: Space) -> None:
    """Raise `InputError` unless the argument called `name` is an element of `space`."""
    if value not in space:
        raise InputError(f"{name} must be an element of {space!r}")


def _choose_steps(L: odl.Operator, tau: float | None, sigma: float | None) -> tuple[float, float]:
    """Return τ and σ. Those that are not given are chosen so that τ σ ‖L₀‖² = 1."""
    if tau is not None and sigma is not None:
        return positive("tau", tau), positive("sigma", sigma)
    L0 = L.derivative(L.domain.zero())
    L0_norm = positive("the norm of L", estimate_norm(L0))
    if tau is not None:
        return float(tau), 1 / (positive("tau", tau) * L0_norm**2)
    if sigma is not None:
        return 1 / (positive("sigma", sigma) * L0_norm**2), float(sigma)
    return 1 / L0_norm, 1 / L0_norm


class _StrongConvexity(NamedTuple):
    """The constants of strong convexity γ_primal of f and γ_dual of g*. At least one of them is 0."""

    primal: float
    dual: float


def _take_accelerated_step(solver: NCPD, convexity: _StrongConvexity) -> None:
    """Do one iteration with Chambolle and Pock's acceleration.

    It takes θ = 1 / √(1 + 2 (γ_primal τ + γ_dual σ)). The step size of the strongly convex side is then multiplied by
    θ, and the other is divided by it.
    """
    theta = 1 / math.sqrt(1 + 2 * (convexity.primal * solver.tau + convexity.dual * solver.sigma))
    solver.step(theta)
    if convexity.primal > 0 or convexity.dual > 0:
        tau_factor = theta if convexity.primal > 0 else 1 / theta
        solver.set_steps(solver.tau * tau_factor, solver.sigma / tau_factor)
