"""Penalties made of ODL's functionals and linear operators."""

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
from ...._odl.flat import filled, flat_conjugate_proximal, flat_map, flattened
from ...._types import Space
from ...elements import assign, inner_weights, leaves, stacked
from .prior import Prior, ascent_momentum, ascent_reach

Penalty: TypeAlias = tuple[Functional, odl.Operator]


_ASCENTS = 12  # fewer need more iterations, and take longer
_MARGIN = 1.1  # on estimated norms, which approach from below
_NORM_ACCURACY = 0.01
_VANISHING = 1e-12


def checked_penalties(penalties: Sequence[Penalty] | None, domain: Space) -> tuple[Penalty, ...]:
    if penalties is None:
        return ()
    if not isinstance(penalties, list | tuple) or not all(
        isinstance(p, list | tuple) and len(p) == 2 for p in penalties
    ):
        raise InputError("penalties must be a list of pairs (g, L), as in penalties=[(g, L)]")
    for n, (g, L) in enumerate(penalties):
        with context(f"penalty {n + 1}"):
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
            conjugate_proximal(g)
    return tuple((g, L) for g, L in penalties)


def _check_adjoint(L: odl.Operator) -> None:
    """A wrong adjoint would give the minimum of another problem, with no other sign."""
    x, rng = L.domain.zero(), np.random.default_rng(0)
    assign(x, (rng.standard_normal(part.shape) for part in leaves(x)))
    y = L(x)
    try:
        there, back = y.inner(y), x.inner(L.adjoint(y))
    except NotImplementedError:
        raise InputError("L has no adjoint") from None
    if not abs(there - back) <= 0.05 * there:
        raise InputError(f"the adjoint of L is wrong: for one x, <Lx, Lx> is {there:.4g} but <x, L*Lx> is {back:.4g}")


def conjugate_proximal(g: Functional) -> Callable[[float], odl.Operator]:
    """The proximal of g*, from g's own by Moreau's identity where ODL has none or a broken one."""
    reason = ""
    for find in (lambda: g.convex_conj.proximal, lambda: odl.solvers.proximal_convex_conj(g.proximal)):
        try:
            proximal = find()
            proximal(1.0)(g.domain.one())
        except Exception as error:  # ODL 1.0 has proximals that fail with a TypeError
            reason = reason or f"{type(error).__name__}: {error}"
        else:
            return proximal
    raise InputError(f"g needs a proximal, or its convex conjugate does; put any operator inside g into L ({reason})")


class Penalties(Prior):
    """Σ g(L x). The proximal is x = z - T Σ Lᵀy, at the y that accelerated ascent on its dual finds."""

    ends_approach = True  # the approach weighs the data otherwise, and so leads to another image
    is_stated = True

    def __init__(self, penalties: Sequence[Penalty], support: np.ndarray) -> None:
        self._penalties, domain = penalties, penalties[0][1].domain
        self._maps, self._adjoints = [flat_map(L) for _, L in penalties], [flat_map(L.adjoint) for _, L in penalties]
        self._proximals = [flat_conjugate_proximal(g, conjugate_proximal(g)) for g, _ in penalties]
        self._shape, self._dtype = (len(domain), *support.shape), domain[0].dtype
        self._cells = inner_weights(domain[0])  # ODL's adjoints are those of its weighted inner products
        self._unit_steps: np.ndarray | None = None
        super().__init__(support, [flattened(L.range.zero()) for _, L in penalties])

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        steps, ahead = self._steps(metric).tolist(), list(self.duals)
        proximals = [proximal(step) for proximal, step in zip(self._proximals, steps, strict=True)]
        for n in range(_ASCENTS):
            images = ((point - mix(metric, self._transpose(ahead))) * self.support).ravel()
            for i, dual in enumerate(self.duals):
                new = proximals[i](ahead[i] + steps[i] * self._maps[i](images))
                ahead[i] = new + ascent_momentum(n) * (new - dual)
                dual[...] = new
        return (point - mix(metric, self._transpose(self.duals))) * self.support

    def finished(self, images: np.ndarray) -> np.ndarray:
        """A box holds only in the limit. A proximal with a vanishing step moves the images into it, and no further."""
        for g, L in self._penalties:
            if isinstance(L, odl.IdentityOperator) and g(x := filled(L.domain.zero(), images.ravel())) == math.inf:
                with contextlib.suppress(NotImplementedError):
                    images = stacked(g.proximal(_VANISHING)(x))
        return images * self.support

    def _transpose(self, duals: Sequence[np.ndarray]) -> np.ndarray:
        total = functools.reduce(np.add, (adjoint(dual) for adjoint, dual in zip(self._adjoints, duals, strict=True)))
        return (total.reshape(self._shape) * self._cells).astype(self._dtype, copy=False)

    def _steps(self, metric: np.ndarray) -> np.ndarray:
        """One for each penalty, in inverse proportion to ‖L T Lᵀ‖. During a run only the scale of T changes."""
        scale = float(np.trace(metric))
        if self._unit_steps is None:
            root = np.linalg.cholesky(metric / scale)
            alone = np.array([self._squared_norm(root, row) for row in np.eye(len(self.duals))])
            shares = 1 / np.where(alone > 0, alone, 1)
            self._unit_steps = shares / (_MARGIN * max(self._squared_norm(root, shares), 1))
        return self._unit_steps / scale

    def _squared_norm(self, root: np.ndarray, shares: np.ndarray) -> float:
        def normal(images: np.ndarray) -> np.ndarray:
            flat = mix(root, images).ravel()
            return mix(
                root.T, self._transpose([share * L(flat) for share, L in zip(shares.tolist(), self._maps, strict=True)])
            )

        start = np.asarray(np.random.default_rng(0).standard_normal(self._shape), self._dtype)
        return largest_eigenvalue(normal, start, _NORM_ACCURACY)

    def dual_energy(self, metric: np.ndarray) -> float:
        lengths = [
            filled(L.range.zero(), change).norm()
            for (_, L), change in zip(self._penalties, self.dual_changes(), strict=True)
        ]
        return float(np.sum(np.square(lengths) / self._steps(metric))) / ascent_reach(_ASCENTS)
