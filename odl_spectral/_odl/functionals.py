"""The three terms of the paper's problem as ODL functionals, each with its convex conjugate."""

import functools
import numbers
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import odl
from odl.functionals import Functional

from .._compute.differences import magnitude
from .._compute.projections import l1_threshold, weighted_l1_threshold
from .._errors import InputError, non_negative, positive
from .._solvers.elements import assign, inner_weights, leaves, stacked
from .._types import Element, PartsLike, Space

Arrays = Iterable[np.ndarray]
Steps = Sequence[float | np.ndarray]  # one entry for each array of an element
_ROUNDING = 100  # units in the last place by which a point may miss a set and still count as inside


class ArrayOperator(odl.Operator):
    """An operator given as a function from an element to its result's arrays.

    The function finishes before `out` is written, because solvers pass an `out` that aliases the input.
    """

    def __init__(self, space: Space, function: Callable[[Element], Arrays]) -> None:
        self._function = function
        super().__init__(space, space)

    def _call(self, x: Element, out: Element) -> None:
        assign(out, list(self._function(x)))


def _steps(space: Space, step: float | PartsLike) -> Steps:
    if isinstance(step, list | tuple) and isinstance(space, odl.ProductSpace) and len(step) == len(space):
        return [entry for part, own in zip(space, step, strict=True) for entry in _steps(part, own)]
    if isinstance(step, numbers.Real):
        nested = isinstance(space, odl.ProductSpace)
        return _steps(space, [step] * len(space)) if nested else [positive("the step of a proximal", step)]
    arrays = list(leaves(space.element(step)))
    if not all((array > 0).all() for array in arrays):
        raise InputError("the step of a proximal must be positive everywhere")
    return arrays


class _Term(Functional):
    """A functional that gives its own and its conjugate's value and proximal on arrays."""

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        raise NotImplementedError

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        raise NotImplementedError

    def _conjugate_value(self, y: Element) -> float:
        raise NotImplementedError

    @property
    def proximal(self) -> Callable[[float | PartsLike], odl.Operator]:
        """The step is a number, or as in ODL an element with one for each entry."""
        return lambda step: ArrayOperator(
            self.domain, functools.partial(self._proximal, steps=_steps(self.domain, step))
        )

    @property
    def convex_conj(self) -> Functional:
        return _Conjugate(self, self._conjugate_value, self._conjugate_proximal)


class _Conjugate(_Term):
    def __init__(
        self, term: _Term, value: Callable[[Element], float], proximal: Callable[[Element, Steps], Arrays]
    ) -> None:
        self._term, self._value, self._given_proximal = term, value, proximal
        super().__init__(term.domain)

    def _call(self, y: Element) -> float:
        return self._value(y)

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        return self._given_proximal(x, steps)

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

    def _each(self, formula: Callable[..., np.ndarray], x: Element, *more: Steps) -> list[np.ndarray]:
        data = list(leaves(self.data))
        weights = [1.0] * len(data) if self.weights is None else leaves(self.weights)
        return list(map(formula, leaves(x), data, weights, *more))

    def _call(self, x: Element) -> float:
        return float(self.gradient(x).inner(x - self.data)) / 2

    @property
    def gradient(self) -> odl.Operator:
        return ArrayOperator(self.domain, lambda x: self._each(lambda u, d, w: w * (u - d), x))

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        return self._each(lambda u, d, w, step: (u + step * w * d) / (1 + step * w), x, steps)

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        return self._each(lambda p, d, w, step: (p - step * d) * (w / (w + step)), y, steps)

    def _conjugate_value(self, y: Element) -> float:
        if any(map(np.any, self._each(lambda p, d, w: (w == 0) & (p != 0), y))):
            return np.inf
        factor = self.domain.element()
        assign(factor, self._each(lambda p, d, w: d + p / (2 * np.where(w > 0, w, 1)), y))
        return float(y.inner(factor))


class TVBall(_Term):
    """The indicator of ``Σ_i |v_i|`` <= `radius` on a space of vector fields, such as `Gradient`'s range.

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

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        field, step = stacked(x), _one_per_pixel(steps)
        field -= step * self._clipped(field / step, 1 / step)
        # From far outside a small ball, that difference loses enough digits to land outside it.
        total = float(magnitude(field).sum(dtype=float))
        return field * (self.radius / total if total > self.radius else 1.0)

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        return self._clipped(stacked(y), _one_per_pixel(steps))

    def _clipped(self, field: np.ndarray, step: float | np.ndarray) -> np.ndarray:
        """Line 8 of the paper's algorithm amounts to clipping |q| at a threshold, which avoids its 0/0."""
        lengths = magnitude(field)
        if isinstance(step, np.ndarray):
            threshold = weighted_l1_threshold(lengths, 1 / step, self.radius)
        else:
            threshold = l1_threshold(lengths, step * self.radius, 0.0)
        return field * np.divide(threshold, lengths, out=np.ones_like(lengths), where=lengths > threshold)

    def _conjugate_value(self, y: Element) -> float:
        return self._cell * self.radius * float(magnitude(stacked(y)).max())


def _one_per_pixel(steps: Steps) -> float | np.ndarray:
    if not all(np.array_equal(step, steps[0]) for step in steps):
        raise InputError(
            "the step of TVBall's proximal may vary from pixel to pixel, but not between a pixel's components"
        )
    return steps[0]


class NonNegativity(_Term):
    """The indicator of x >= 0."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)

    def _call(self, x: Element) -> float:
        return 0.0 if all(part.min() >= 0 for part in leaves(x)) else np.inf

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        return (np.maximum(part, 0) for part in leaves(x))

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        return (np.minimum(part, 0) for part in leaves(y))

    def _conjugate_value(self, y: Element) -> float:
        return 0.0 if all(part.max() <= 0 for part in leaves(y)) else np.inf
