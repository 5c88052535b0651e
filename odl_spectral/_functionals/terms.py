"""The three terms of the paper's problem as ODL functionals, each with its convex conjugate."""

from collections.abc import Callable, Iterable

import numpy as np
import odl
from odl.functionals import Functional

from .._compute.differences import magnitude
from .._errors import InputError, non_negative
from .._operators.spaces import assign, inner_weights, leaves, stacked
from .._types import Element, PartsLike, Space
from .projections import l1_threshold

Arrays = Iterable[np.ndarray]
_ROUNDING = 100  # units in the last place by which a point may miss a set and still count as inside


class _ArrayOperator(odl.Operator):
    """An operator given as a function from an element to its result's arrays.

    The function finishes before `out` is written, because solvers pass an `out` that aliases the input.
    """

    def __init__(self, space: Space, function: Callable[[Element], Arrays]) -> None:
        self._function = function
        super().__init__(space, space)

    def _call(self, x: Element, out: Element) -> None:
        assign(out, list(self._function(x)))


class _Term(Functional):
    """A functional that gives its own and its conjugate's value and proximal on arrays."""

    def _proximal(self, x: Element, step: float) -> Arrays:
        raise NotImplementedError

    def _conjugate_proximal(self, y: Element, step: float) -> Arrays:
        raise NotImplementedError

    def _conjugate_value(self, y: Element) -> float:
        raise NotImplementedError

    @property
    def proximal(self) -> Callable[[float], odl.Operator]:
        return lambda step: _ArrayOperator(self.domain, lambda x: self._proximal(x, float(step)))

    @property
    def convex_conj(self) -> Functional:
        return _Conjugate(self, self._conjugate_value, self._conjugate_proximal)


class _Conjugate(_Term):
    def __init__(
        self, term: _Term, value: Callable[[Element], float], proximal: Callable[[Element, float], Arrays]
    ) -> None:
        self._term, self._value, self._given_proximal = term, value, proximal
        super().__init__(term.domain)

    def _call(self, y: Element) -> float:
        return self._value(y)

    def _proximal(self, x: Element, step: float) -> Arrays:
        return self._given_proximal(x, step)

    @property
    def convex_conj(self) -> Functional:
        return self._term


class LeastSquares(_Term):
    """u ↦ ½ ‖√w (u - data)‖² in the norm of the data's space. A weight of 0 leaves a ray out.

    `data` is an ODL element, and `weights` anything that its space makes an element of.
    """

    def __init__(self, data: Element, *, weights: PartsLike | None = None) -> None:
        if not hasattr(data, "space"):
            raise InputError("data must be an ODL element; make one with model.range.element(...)")
        self.data = data
        self.weights = None if weights is None else data.space.element(weights)
        if not all(np.isfinite(part).all() for part in leaves(data)):
            raise InputError("data hold values that are not finite; set them to 0 and give them a weight of 0")
        if weights is not None and not all((np.isfinite(w) & (w >= 0)).all() for w in leaves(self.weights)):
            raise InputError("weights must be finite and not negative")
        super().__init__(data.space)

    def _each(self, formula: Callable[..., np.ndarray], x: Element) -> list[np.ndarray]:
        data = list(leaves(self.data))
        weights = [1.0] * len(data) if self.weights is None else leaves(self.weights)
        return list(map(formula, leaves(x), data, weights))

    def _call(self, x: Element) -> float:
        return float(self.gradient(x).inner(x - self.data)) / 2

    @property
    def gradient(self) -> odl.Operator:
        return _ArrayOperator(self.domain, lambda x: self._each(lambda u, d, w: w * (u - d), x))

    def _proximal(self, x: Element, step: float) -> Arrays:
        return self._each(lambda u, d, w: (u + step * w * d) / (1 + step * w), x)

    def _conjugate_proximal(self, y: Element, step: float) -> Arrays:
        return self._each(lambda p, d, w: (p - step * d) * (w / (w + step)), y)

    def _conjugate_value(self, y: Element) -> float:
        if any(self._each(lambda p, d, w: np.any((w == 0) & (p != 0)), y)):
            return np.inf
        factor = self.domain.element()
        assign(factor, self._each(lambda p, d, w: d + p / (2 * np.where(w > 0, w, 1)), y))
        return float(y.inner(factor))


class TVBall(_Term):
    """The indicator of Σ_i |v_i| <= `radius` on a space of vector fields, such as `Gradient`'s range.

    Composed with `Gradient` it bounds the total variation. The sum is plain, whatever the space's weighting.
    """

    def __init__(self, space: odl.ProductSpace, radius: float) -> None:
        if not isinstance(space, odl.ProductSpace) or not space.is_power_space:
            raise InputError(f"TVBall needs a space of vector fields, such as Gradient(space).range, not {space!r}")
        weights = inner_weights(space[0]) * inner_weights(space)
        if not isinstance(weights, float):
            raise InputError("TVBall needs a space whose cells all weigh the same (no nodes_on_bdry)")
        self.radius, self._cell = non_negative("radius", radius), weights
        super().__init__(space)

    def _call(self, x: Element) -> float:
        lengths = magnitude(stacked(x))
        slack = 1 + _ROUNDING * np.finfo(lengths.dtype).eps
        return 0.0 if lengths.sum(dtype=float) <= self.radius * slack else np.inf

    def _proximal(self, x: Element, step: float) -> Arrays:
        field = stacked(x) - self._conjugate_proximal(x, 1.0)
        # From far outside a small ball, that difference loses enough digits to land outside it.
        total = float(magnitude(field).sum(dtype=float))
        return field * (self.radius / total if total > self.radius else 1.0)

    def _conjugate_proximal(self, y: Element, step: float) -> Arrays:
        # Line 8 of the paper's algorithm amounts to clipping |q| at a threshold, which avoids its 0/0.
        field = stacked(y)
        lengths = magnitude(field)
        threshold = l1_threshold(lengths, step * self.radius, 0.0)
        return field * np.divide(threshold, lengths, out=np.ones_like(lengths), where=lengths > threshold)

    def _conjugate_value(self, y: Element) -> float:
        return self._cell * self.radius * float(magnitude(stacked(y)).max())


class NonNegativity(_Term):
    """The indicator of x >= 0."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)

    def _call(self, x: Element) -> float:
        return 0.0 if all(part.min() >= 0 for part in leaves(x)) else np.inf

    def _proximal(self, x: Element, step: float) -> Arrays:
        return (np.maximum(part, 0) for part in leaves(x))

    def _conjugate_proximal(self, y: Element, step: float) -> Arrays:
        return (np.minimum(part, 0) for part in leaves(y))

    def _conjugate_value(self, y: Element) -> float:
        return 0.0 if all(part.max() <= 0 for part in leaves(y)) else np.inf
