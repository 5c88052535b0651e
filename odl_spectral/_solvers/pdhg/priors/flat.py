"""ODL's operators and proximals as functions of flat arrays, for the penalties.

Each step of ODL's own arithmetic costs more than a small projection, and a penalty takes dozens in an iteration.
So the parts from which most penalties are built are done on arrays here, and any other is called through ODL.
Types are compared exactly, since a user's subclass may do something else.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import odl
from odl import functionals
from odl.functionals import Functional

from ...._compute.differences import magnitude
from ...._types import Element
from ...elements import leaves

#: A function from one flat array to another. It does not change its argument, but may return a view of it.
FlatMap: TypeAlias = Callable[[np.ndarray], np.ndarray]
#: A proximal operator on flat arrays, as a function of its step.
FlatProximal: TypeAlias = Callable[[float], FlatMap]

_PROBE_STEP = 0.7  # of the proximals that are compared; a step of 1 would hide where it enters
_PROBE_DECADES = (-6, 3)  # the probe's magnitudes span these powers of ten, to fall on both sides of any threshold
_PROBE_RTOL = 1e-3  # the relative difference up to which a formula counts as giving what ODL gives
_PROBE_ATOL = 1e-7  # the same, for values near zero


def flatten(x: Element) -> np.ndarray:
    """Return all values of an ODL element as a new flat array."""
    return np.concatenate([part.ravel() for part in leaves(x)])


def unflatten(values: np.ndarray, out: Element) -> Element:
    """Copy the flat `values` into the ODL element `out`, and return that."""
    first = 0
    for part in leaves(out):
        part[...] = values[first : first + part.size].reshape(part.shape)
        first += part.size
    return out


def flat_map(operator: odl.Operator) -> FlatMap:
    """Return what the `operator` does, as a function of flat arrays."""
    kind = type(operator)
    if kind is odl.OperatorComp:
        left = flat_map(operator.left)
        right = flat_map(operator.right)
        return lambda x: left(right(x))

    if kind in (odl.OperatorLeftScalarMult, odl.OperatorRightScalarMult) and operator.is_linear:
        unscaled = flat_map(operator.operator)
        return lambda x: float(operator.scalar) * unscaled(x)

    if kind in (odl.IdentityOperator, odl.ScalingOperator):
        return lambda x: float(operator.scalar) * x

    if kind is odl.ComponentProjection and isinstance(operator.index, int) and operator.domain.is_power_space:
        count = len(operator.domain)
        return lambda x: x.reshape(count, -1)[operator.index]

    if kind is odl.ComponentProjectionAdjoint and isinstance(operator.index, int) and operator.range.is_power_space:
        is_selected = np.zeros(len(operator.range), bool)
        is_selected[operator.index] = True
        return lambda x: np.multiply.outer(is_selected, x).ravel()

    # Our own `Gradient` and `Monochromatic`, and their adjoints, carry their function on arrays.
    array_map = getattr(operator, "_array_map", None)
    if array_map is not None:
        shape = operator.domain.shape
        return lambda x: array_map(x.reshape(shape)).ravel()

    element = operator.domain.zero()
    return lambda x: flatten(operator(unflatten(x, out=element)))


def flat_conjugate_proximal(g: Functional, proximal: Callable[[float], odl.Operator]) -> FlatProximal:
    """Return ODL's `proximal` of g* on flat arrays. A closed form takes its place if it gives the same on a probe."""

    def through_odl(step: float) -> FlatMap:
        """Return ODL's own proximal with this `step`."""
        return flat_map(proximal(step))

    closed_form = find_closed_form(g)
    if closed_form is None:
        return through_odl

    probe = flatten(g.domain.zero())
    probe[:] = np.sin(np.arange(probe.size)) * np.logspace(*_PROBE_DECADES, probe.size)
    ours = closed_form(_PROBE_STEP)(probe)
    odls = through_odl(_PROBE_STEP)(probe)
    if np.allclose(ours, odls, rtol=_PROBE_RTOL, atol=_PROBE_ATOL):
        return closed_form
    return through_odl


def find_closed_form(g: Functional) -> FlatProximal | None:
    """Return the proximal of g* if g is a multiple of a Huber norm, a group ℓ₁ norm or a box, and otherwise None."""
    strength = 1.0
    while type(g) is functionals.FunctionalLeftScalarMult:
        strength *= float(g.scalar)
        g = g.functional

    if type(g) in (functionals.Huber, functionals.GroupL1Norm) and strength > 0:
        width = getattr(g, "gamma", 0.0)  # the group ℓ₁ norm is Huber's with no quadratic part
        components = len(g.domain) if isinstance(g.domain, odl.ProductSpace) else 1
        return lambda step: functools.partial(
            _huber_conjugate_proximal, step=step, strength=strength, width=width, components=components
        )

    if type(g) in (functionals.IndicatorBox, functionals.IndicatorNonnegativity):
        lower = -np.inf if g.lower is None else g.lower
        upper = np.inf if g.upper is None else g.upper
        if isinstance(lower, int | float) and isinstance(upper, int | float):
            return lambda step: functools.partial(_box_conjugate_proximal, step=step, lower=lower, upper=upper)
    return None


def _huber_conjugate_proximal(
    y: np.ndarray, *, step: float, strength: float, width: float, components: int
) -> np.ndarray:
    """Return y / max(|y| / strength, 1 + step · width / strength), where |y| is over the `components` of a pixel."""
    field = y.reshape(components, -1)
    divisor = np.maximum(magnitude(field) / strength, 1 + step * width / strength)
    return (field / divisor).ravel()


def _box_conjugate_proximal(y: np.ndarray, *, step: float, lower: float, upper: float) -> np.ndarray:
    """Return y - step · clip(y / step, lower, upper), which is Moreau's identity for a box."""
    return y - np.clip(y, step * lower, step * upper)
