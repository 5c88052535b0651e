"""The paper's problem, in the form that ODL's primal-dual solvers take."""

import functools

import numpy as np
import odl
from odl.functionals import Functional, SeparableSum, ZeroFunctional

from .._compute.differences import gradient_norm
from .._errors import InputError, positive
from .._physics.materials import PAPER_ENERGY, attenuations
from .._solvers.elements import checked_element, leaves
from .._types import Element, PartsLike
from .functionals import LeastSquares, NonNegativity, TVBall
from .images import Gradient, Monochromatic
from .model import SpectralModel, forward_of
from .norms import operator_norm


class Stack(odl.Operator):
    """K = (first, αU, βV) with U = ∇V. Its `alpha` and `beta` are the paper's.

    It does the work of a `BroadcastOperator`, but applies V once and makes no temporary elements.
    """

    def __init__(self, first: odl.Operator, image: Monochromatic, alpha: float, beta: float) -> None:
        self.alpha, self.beta = alpha, beta
        self._first, self._image, self._gradient = first, image, Gradient(image.range)
        parts = odl.ProductSpace(first.range, self._gradient.range, image.range)
        super().__init__(first.domain, parts, linear=first.is_linear)

    def _call(self, x: Element, out: Element) -> None:
        data, field, image = out.parts
        self._first(x, out=data)
        self._image(x, out=image)
        self._gradient(image, out=field)
        for part in leaves(field):
            part *= self.alpha
        image.data[...] *= self.beta

    def derivative(self, point: Element) -> "Stack":
        return self if self.is_linear else Stack(self._first.derivative(point), self._image, self.alpha, self.beta)

    @functools.cached_property
    def adjoint(self) -> odl.Operator:
        if not self.is_linear:
            raise odl.OpNotImplementedError("the stack is not linear; use the adjoint of its derivative")
        return _StackAdjoint(self, self._first.adjoint, self._image.adjoint, self._gradient.adjoint)

    def __getitem__(self, index: int) -> odl.Operator:
        return (self._first, self.alpha * (self._gradient @ self._image), self.beta * self._image)[index]


class _StackAdjoint(odl.Operator):
    def __init__(self, stack: Stack, first: odl.Operator, image: odl.Operator, gradient: odl.Operator) -> None:
        self._stack, self._first, self._image, self._gradient = stack, first, image, gradient
        super().__init__(stack.range, stack.domain, linear=True)

    def _call(self, y: Element, out: Element) -> None:
        stack, (p, q, r) = self._stack, y.parts
        image = self._gradient(q)
        image.data[...] = stack.alpha * image.data + stack.beta * r.data
        self._first(p, out=out)
        for total, part in zip(leaves(out), leaves(self._image(image)), strict=True):
            total += part

    @property
    def adjoint(self) -> odl.Operator:
        return self._stack


class _CorrectedLeastSquares(LeastSquares):
    """It keeps the data as `measured`, before any correction, because those scale the paper's metrics."""

    def __init__(self, data: Element, measured: Element, weights: Element | None) -> None:
        super().__init__(data, weights=weights)
        self.measured = measured


def tv_problem(
    model: SpectralModel,
    data: PartsLike,
    gamma: float,
    *,
    energy: float = PAPER_ENERGY,
    weights: PartsLike | None = None,
    linear: bool = False,
    correction: PartsLike | None = None,
) -> tuple[Functional, Functional, odl.Operator]:
    """f, g and K such that minimising f(b) + g(K b) is the paper's problem.

    That problem is: minimise ½‖model(b) - data‖² subject to TV(V b) <= `gamma` and V b >= 0, where V b is the
    image at `energy` keV. With H the model's derivative at zero and U = ∇V, K is (model, αU, βV) with
    α = ‖H‖ / ‖U‖ and β = ‖H‖ / ‖V‖. These are ``K.alpha`` and ``K.beta``, and ``K[i]`` is a block.

    Parameters
    ----------
    weights
        One for each ray, in the data term.
    linear
        Put H in the model's place. `ncpd` is then the paper's CPD, and solvers for linear operators apply.
    correction
        With `linear`, the paper's constant Δg_c: the data are modelled as H b + Δg_c. By default it is
        model(0), which is zero unless a channel is calibrated.
    """
    check_one_problem(model)
    gamma = positive("gamma", gamma)
    measured = corrected = checked_element("data", model.range, data, "channels")
    if weights is not None:
        weights = checked_element("weights", model.range, weights, "channels")
    if correction is not None:
        if not linear:
            raise InputError("correction is the constant of the linear model, so it needs linear=True")
        corrected = measured - checked_element("correction", model.range, correction, "channels")
    elif linear:
        corrected = measured.copy()
        for part, transmission in zip(leaves(corrected), forward_of(model).transmissions, strict=True):
            part -= transmission.air_level
    misfit, image = _CorrectedLeastSquares(corrected, measured, weights), Monochromatic(model, energy)
    beta = _linear_norm(model) / float(np.linalg.norm(attenuations(model.materials, energy)))
    alpha = beta / gradient_norm(model.space.shape)
    stack = Stack(model.derivative(model.domain.zero()) if linear else model, image, alpha, beta)
    g = SeparableSum(misfit, TVBall(stack.range[1], alpha * gamma), NonNegativity(stack.range[2]))
    return ZeroFunctional(model.domain), g, stack


def check_one_problem(model: SpectralModel) -> None:
    if not isinstance(model, SpectralModel):
        raise InputError(f"model must be a SpectralModel, not {type(model).__name__}")
    if forward_of(model).acquisition.is_stack:
        raise InputError("this model is a stack of independent slices; use reconstruct, or scan.slice(row)")


def _linear_norm(model: SpectralModel) -> float:
    if "H" not in forward_of(model).norms:
        forward_of(model).norms["H"] = operator_norm(model.derivative(model.domain.zero()))
    if forward_of(model).norms["H"] == 0:
        raise InputError("no ray crosses the image; check the detector's offset and the pixel size")
    return forward_of(model).norms["H"]


def stack_norm(model: SpectralModel, stack: odl.Operator, energy: float) -> float:
    """‖K‖ for a stack that `tv_problem` made of this model."""
    if energy not in forward_of(model).norms:
        forward_of(model).norms[energy] = operator_norm(stack.derivative(model.domain.zero()))
    return forward_of(model).norms[energy]
