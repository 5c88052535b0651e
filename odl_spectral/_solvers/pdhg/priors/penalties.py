"""Penalties g(L x), made of a user's ODL functionals g and linear operators L."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import odl
from odl.functionals import Functional

from ...._compute.arrays import mix
from ...._compute.lanczos import largest_eigenvalue
from ...._errors import InputError, context
from ...._types import Space
from ...elements import assign, inner_weights, leaves, stack_leaves
from .flat import flat_conjugate_proximal, flat_map, flatten, unflatten
from .prior import DualAscentPrior, equivalent_plain_steps, nesterov_momentum

#: The pair (g, L) that stands for g(L x).
Penalty: TypeAlias = tuple[Functional, odl.Operator]

_ASCENT_STEPS = 12  # in each proximal; fewer need more iterations, and take longer
_MARGIN = 1.1  # on estimated norms, which approach from below
_NORM_ACCURACY = 0.01  # the margin covers the rest
_VANISHING_STEP = 1e-12  # a proximal with this step is the projection onto where the functional is finite
_ADJOINT_TOLERANCE = 0.05  # the relative error above which an adjoint counts as wrong


class Penalties(DualAscentPrior):
    """The prior Σ_i g_i(L_i x).

    Each penalty has a dual y_i, which is kept as a flat array. The proximal of z in the metric M⁻¹ is
    x = z - M Σ L_iᵀ y_i, at the duals that this ascent converges to::

        y_i ← prox_{s_i g_i*}(y_i + s_i L_i x)
    """

    def __init__(self, penalties: Sequence[Penalty], support: np.ndarray) -> None:
        """Take at least one penalty, from `check_penalties`."""
        super().__init__(support, [flatten(L.range.zero()) for _, L in penalties])
        self._penalties = penalties
        self._operators = [flat_map(L) for _, L in penalties]
        self._adjoints = [flat_map(L.adjoint) for _, L in penalties]
        self._conjugate_proximals = [flat_conjugate_proximal(g, find_conjugate_proximal(g)) for g, _ in penalties]

        _, first_operator = penalties[0]
        image_space = first_operator.domain[0]
        self._shape = (len(first_operator.domain), *support.shape)
        self._dtype = image_space.dtype
        self._pixel_weights = inner_weights(image_space)
        self._unit_steps: np.ndarray | None = None  # the s_i for a metric of unit trace, found on first use

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Return the proximal of `point`, as far as a few more steps of ascent find it."""
        steps = self._steps(metric).tolist()
        proximals = [with_step(step) for with_step, step in zip(self._conjugate_proximals, steps, strict=True)]
        extrapolated = list(self.duals)
        for step_number in range(_ASCENT_STEPS):
            images = self._primal(point, metric, extrapolated).ravel()
            momentum = nesterov_momentum(step_number)
            for i, dual in enumerate(self.duals):
                new_dual = proximals[i](extrapolated[i] + steps[i] * self._operators[i](images))
                extrapolated[i] = new_dual + momentum * (new_dual - dual)
                dual[...] = new_dual
        return self._primal(point, metric, self.duals)

    def finish(self, images: np.ndarray) -> np.ndarray:
        """Return the `images`, moved just inside any box that a penalty imposes. Iterates meet it only in the limit."""
        for g, L in self._penalties:
            if not isinstance(L, odl.IdentityOperator):
                continue
            x = unflatten(images.ravel(), out=L.domain.zero())
            if g(x) == math.inf:
                with contextlib.suppress(NotImplementedError):  # only g* need have a proximal
                    images = stack_leaves(g.proximal(_VANISHING_STEP)(x))
        return images * self.support

    def dual_energy(self, metric: np.ndarray) -> float:
        """Return the sum over the penalties of the squared change of their duals, over their step in one proximal."""
        distances = []
        for (_, L), change in zip(self._penalties, self.dual_changes(), strict=True):
            distances.append(unflatten(change, out=L.range.zero()).norm())
        energy_of_one_step = float(np.sum(np.square(distances) / self._steps(metric)))
        return energy_of_one_step / equivalent_plain_steps(_ASCENT_STEPS)

    def _primal(self, point: np.ndarray, metric: np.ndarray, duals: Sequence[np.ndarray]) -> np.ndarray:
        """Return x = z - M Σ L_iᵀ y_i on the support."""
        return (point - mix(metric, self._transpose(duals))) * self.support

    def _transpose(self, duals: Sequence[np.ndarray]) -> np.ndarray:
        """Return Σ L_iᵀ y_i, as images ``[material, *image]``."""
        terms = (adjoint(dual) for adjoint, dual in zip(self._adjoints, duals, strict=True))
        total = functools.reduce(np.add, terms).reshape(self._shape)
        # ODL's adjoints are those of its weighted inner products, but the solver's inner product is a plain sum.
        return (total * self._pixel_weights).astype(self._dtype, copy=False)

    def _steps(self, metric: np.ndarray) -> np.ndarray:
        """Return the step s_i of each penalty. They are estimated once, since only the scale of `metric` changes."""
        scale = float(np.trace(metric))
        if self._unit_steps is None:
            self._unit_steps = self._estimate_steps(metric / scale)
        return self._unit_steps / scale

    def _estimate_steps(self, metric: np.ndarray) -> np.ndarray:
        """Return steps in inverse proportion to ‖L_i M L_iᵀ‖, and short enough for all penalties together."""
        root = np.linalg.cholesky(metric)
        one_at_a_time = np.eye(len(self._penalties))
        own_norms = np.array([self._estimate_squared_norm(root, weights) for weights in one_at_a_time])
        own_steps = 1 / np.where(own_norms > 0, own_norms, 1)
        joint_norm = self._estimate_squared_norm(root, own_steps)
        return own_steps / (_MARGIN * max(joint_norm, 1))

    def _estimate_squared_norm(self, root: np.ndarray, weights: np.ndarray) -> float:
        """Estimate the largest eigenvalue of Σ_i weights_i Rᵀ L_iᵀ L_i R, where R is the `root` of the metric."""

        def apply(images: np.ndarray) -> np.ndarray:
            """Apply that sum to `images`."""
            flat_images = mix(root, images).ravel()
            duals = [weight * L(flat_images) for weight, L in zip(weights.tolist(), self._operators, strict=True)]
            return mix(root.T, self._transpose(duals))

        start = np.asarray(np.random.default_rng(0).standard_normal(self._shape), self._dtype)
        return largest_eigenvalue(apply, start, _NORM_ACCURACY)


def check_penalties(penalties: Sequence[Penalty] | None, domain: Space) -> tuple[Penalty, ...]:
    """Return a user's `penalties` as pairs, or raise `InputError` if one does not work on images in `domain`."""
    if penalties is None:
        return ()
    if not isinstance(penalties, list | tuple) or not all(_is_pair(item) for item in penalties):
        raise InputError("penalties must be a list of pairs (g, L), as in penalties=[(g, L)]")
    for number, (g, L) in enumerate(penalties, start=1):
        with context(f"penalty {number}"):
            _check_penalty(g, L, domain)
    return tuple((g, L) for g, L in penalties)


def _is_pair(item: object) -> bool:
    """Return whether `item` is a list or tuple of two things."""
    return isinstance(item, list | tuple) and len(item) == 2


def _check_penalty(g: Functional, L: odl.Operator, domain: Space) -> None:
    """Raise `InputError` unless g(L x) is defined on `domain`, L is linear with an adjoint, and g has a proximal."""
    if not isinstance(g, Functional) or not isinstance(L, odl.Operator) or isinstance(L, Functional):
        raise InputError(
            f"g must be an ODL functional and L an operator, not {type(g).__name__} and {type(L).__name__}"
        )
    if not L.is_linear:
        raise InputError("L must be linear")
    if L.domain != domain:
        raise InputError(
            f"L acts on {L.domain!r}, but the basis images are in {domain!r}. For one material use "
            "L * odl.ComponentProjection(model.domain, k), and for a stack the model of scan.slice(0). "
            "With bin, penalties must be for the wider pixels"
        )
    if g.domain != L.range:
        raise InputError(f"g is defined on {g.domain!r}, but L maps to {L.range!r}")
    _check_adjoint(L)
    find_conjugate_proximal(g)


def _check_adjoint(L: odl.Operator) -> None:
    """Raise `InputError` unless <Lx, Lx> = <x, L*Lx> for a random x.

    A wrong adjoint would give the minimum of another problem, with no other sign.
    """
    rng = np.random.default_rng(0)
    x = L.domain.zero()
    assign(x, (rng.standard_normal(part.shape) for part in leaves(x)))
    y = L(x)
    try:
        in_range = y.inner(y)
        in_domain = x.inner(L.adjoint(y))
    except NotImplementedError:
        raise InputError("L has no adjoint") from None
    if not abs(in_range - in_domain) <= _ADJOINT_TOLERANCE * in_range:
        raise InputError(
            f"the adjoint of L is wrong: for one x, <Lx, Lx> is {in_range:.4g} but <x, L*Lx> is {in_domain:.4g}"
        )


def find_conjugate_proximal(g: Functional) -> Callable[[float], odl.Operator]:
    """Return the proximal of g* as a function of its step, or raise `InputError`.

    Where ODL has none or a broken one, it comes from the proximal of g by Moreau's identity.
    """
    sources = (lambda: g.convex_conj.proximal, lambda: odl.solvers.proximal_convex_conj(g.proximal))
    failures = []
    for source in sources:
        try:
            proximal = source()
            proximal(1.0)(g.domain.one())
        except Exception as error:  # ODL 1.0 has proximals that fail with a TypeError
            failures.append(f"{type(error).__name__}: {error}")
        else:
            return proximal
    raise InputError(
        f"g needs a proximal, or its convex conjugate does; put any operator inside g into L ({failures[0]})"
    )
