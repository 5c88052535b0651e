"""ODL operators and functionals whose formulas are written on NumPy arrays."""

import functools
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import odl
from odl.functionals import Functional

from .._errors import InputError, positive
from .._solvers.elements import assign, leaves
from .._types import Element, PartsLike, Space

#: The arrays of an element, in the order of `leaves`.
Arrays: TypeAlias = Iterable[np.ndarray]
#: The step of a proximal for each array of an element: a number, or an array with a step for each entry.
Steps: TypeAlias = Sequence[float | np.ndarray]


class ArrayOperator(odl.Operator):
    """An operator from a space to itself, given as a function from an element to its result's arrays."""

    def __init__(self, space: Space, function: Callable[[Element], Arrays]) -> None:
        self._function = function
        super().__init__(space, space)

    def _call(self, x: Element, out: Element) -> None:
        """Write the function's result into `out`."""
        # The function must finish before `out` is written, because solvers pass an `out` that aliases the input.
        arrays = list(self._function(x))
        assign(out, arrays)


class ArrayFunctional(Functional):
    """A convex functional F with a proximal operator, and with a convex conjugate F* that has one too.

    A subclass gives four formulas: `_call`, `_proximal`, `_conjugate_value` and `_conjugate_proximal`.
    """

    @property
    def proximal(self) -> Callable[[float | PartsLike], odl.Operator]:
        """The function that makes the proximal operator of this functional F for a step σ.

        That operator is::

            prox_σF(x) = argmin_u F(u) + ‖u − x‖² / 2σ

        The step is a positive number. As in ODL, it may also be a list with a step for each part of a product space, or
        an element with a step for each entry.
        """
        return self._make_proximal

    @property
    def convex_conj(self) -> Functional:
        """The convex conjugate F*(y) = sup_x ⟨x, y⟩ − F(x) of this functional F. It has a `proximal` too."""
        return _Conjugate(self, self._conjugate_value, self._conjugate_proximal)

    def _make_proximal(self, step: float | PartsLike) -> odl.Operator:
        """Make the proximal operator for a step."""
        steps = _split_step(self.domain, step)
        return ArrayOperator(self.domain, functools.partial(self._proximal, steps=steps))

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        """Return prox_σF(x), for the `steps` σ."""
        raise NotImplementedError

    def _conjugate_value(self, y: Element) -> float:
        """Return F*(y)."""
        raise NotImplementedError

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        """Return prox_σF*(y), for the `steps` σ."""
        raise NotImplementedError


class _Conjugate(ArrayFunctional):
    """The convex conjugate of a functional, made of the two formulas that the functional gives for it."""

    def __init__(
        self, original: Functional, value: Callable[[Element], float], proximal: Callable[[Element, Steps], Arrays]
    ) -> None:
        self._original = original
        self._value_formula = value
        self._proximal_formula = proximal
        super().__init__(original.domain)

    @property
    def convex_conj(self) -> Functional:
        """The original functional, which is the conjugate of its conjugate."""
        return self._original

    def _call(self, y: Element) -> float:
        """Return the conjugate's value."""
        return self._value_formula(y)

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        """Return the conjugate's proximal point."""
        return self._proximal_formula(x, steps)


def _split_step(space: Space, step: float | PartsLike) -> Steps:
    """Return the step of a proximal as one number or array for each array of an element, or raise `InputError`."""
    is_product = isinstance(space, odl.ProductSpace)
    if isinstance(step, numbers.Real):
        if is_product:
            return _split_step(space, [step] * len(space))
        return [positive("the step of a proximal", step)]

    if is_product and isinstance(step, list | tuple) and len(step) == len(space):
        steps: list[float | np.ndarray] = []
        for part, part_step in zip(space, step, strict=True):
            steps += _split_step(part, part_step)
        return steps

    arrays = list(leaves(space.element(step)))
    if not all((array > 0).all() for array in arrays):
        raise InputError("the step of a proximal must be positive everywhere")
    return arrays
