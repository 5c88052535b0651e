"""ODL's operators and proximals on flat arrays.

Each step of ODL's own arithmetic costs more than a small projection, and a penalty takes dozens in an iteration.
So the parts from which most penalties are built are done on arrays here, and any other is called through ODL.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import odl
from odl import functionals
from odl.functionals import Functional

from .._compute.differences import magnitude
from .._solvers.elements import leaves
from .._types import Element
from .images import array_map_of

FlatMap: TypeAlias = Callable[[np.ndarray], np.ndarray]


def flattened(x: Element) -> np.ndarray:
    return np.concatenate([part.ravel() for part in leaves(x)])


def filled(x: Element, values: np.ndarray) -> Element:
    """`x`, now holding the flat `values`."""
    first = 0
    for part in leaves(x):
        part[...] = values[first : first + part.size].reshape(part.shape)
        first += part.size
    return x


def flat_map(operator: odl.Operator) -> FlatMap:
    kind = type(operator)
    if kind is odl.OperatorComp:
        left, right = flat_map(operator.left), flat_map(operator.right)
        return lambda x: left(right(x))
    if kind in (odl.OperatorLeftScalarMult, odl.OperatorRightScalarMult) and operator.is_linear:
        inner = flat_map(operator.operator)
        return lambda x: float(operator.scalar) * inner(x)
    if kind in (odl.IdentityOperator, odl.ScalingOperator):
        return lambda x: float(operator.scalar) * x
    if kind is odl.ComponentProjection and isinstance(operator.index, int) and operator.domain.is_power_space:
        count, index = len(operator.domain), operator.index
        return lambda x: x.reshape(count, -1)[index]
    if kind is odl.ComponentProjectionAdjoint and isinstance(operator.index, int) and operator.range.is_power_space:
        unit = np.arange(len(operator.range)) == operator.index % len(operator.range)
        return lambda x: np.multiply.outer(unit, x).ravel()
    if (on_arrays := array_map_of(operator)) is not None:
        shape = operator.domain.shape
        return lambda x: on_arrays(x.reshape(shape)).ravel()
    element = operator.domain.zero()
    return lambda x: flattened(operator(filled(element, x)))


def flat_conjugate_proximal(g: Functional, proximal: Callable[[float], odl.Operator]) -> Callable[[float], FlatMap]:
    """`proximal`, which is that of g*. A formula takes its place if it gives the same on a probe."""
    probe = flattened(g.domain.zero())
    probe[:] = np.sin(np.arange(probe.size)) * np.logspace(-6, 3, probe.size)
    formula = _formula(g)
    if formula is not None and np.allclose(formula(0.7)(probe), flat_map(proximal(0.7))(probe), rtol=1e-3, atol=1e-7):
        return formula
    return lambda step: flat_map(proximal(step))


def _formula(g: Functional) -> Callable[[float], FlatMap] | None:
    scale = 1.0
    while type(g) is functionals.FunctionalLeftScalarMult:
        scale, g = scale * float(g.scalar), g.functional
    if type(g) in (functionals.Huber, functionals.GroupL1Norm) and scale > 0:
        width, count = getattr(g, "gamma", 0.0), len(g.domain) if isinstance(g.domain, odl.ProductSpace) else 1

        def shortened(y: np.ndarray, step: float) -> np.ndarray:
            field = y.reshape(count, -1)
            return (field / np.maximum(magnitude(field) / scale, 1 + step * width / scale)).ravel()

        return lambda step: functools.partial(shortened, step=step)
    if type(g) in (functionals.IndicatorBox, functionals.IndicatorNonnegativity):
        ends = [default if end is None else end for end, default in ((g.lower, -np.inf), (g.upper, np.inf))]
        if all(isinstance(end, int | float) for end in ends):
            return lambda step: lambda y: y - np.clip(y, step * ends[0], step * ends[1])
    return None
