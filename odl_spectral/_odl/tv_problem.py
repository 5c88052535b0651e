"""The paper's problem, in the form that ODL's primal-dual solvers take."""

import functools

import numpy as np
import odl
from odl.functionals import Functional, SeparableSum, ZeroFunctional

from .._compute.differences import gradient_norm
from .._errors import InputError, positive
from .._physics.materials import PAPER_ENERGY, attenuations
from .._solvers.elements import as_element, leaves
from .._solvers.ncpd.norms import estimate_norm
from .._types import Element, PartsLike
from .functionals import LeastSquares, NonNegativity, TVBall
from .images import Gradient, Monochromatic
from .model import SpectralModel, forward_of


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
    """Build f, g and K such that minimising f(b) + g(K(b)) is the problem of Chen et al.

    With V b the monochromatic image of the basis images b, that problem is::

        minimise ½ ‖√w (model(b) − data)‖²   subject to   TV(V b) ≤ γ   and   V b ≥ 0

    With U = ∇V, and H the model's derivative at zero, it is written as::

        f(b)       = 0
        K(b)       = (model(b), α U b, β V b),   α = ‖H‖ / ‖U‖,   β = ‖H‖ / ‖V‖
        g(u, v, z) = LeastSquares(u) + TVBall(v) + NonNegativity(z)

    The ball has the radius α γ. α and β give the three blocks of K the same norm, so that one step size suits all.

    Parameters
    ----------
    model : SpectralModel
        The model of one slice or one volume, but not of a stack of independent slices.
    data : element of ``model.range`` or sequence of arrays
        The measured -ln transmission, as one sinogram for each channel.
    gamma : float
        The positive bound γ on the `total_variation` of the monochromatic image, in 1/cm.
    energy : float, optional
        The energy of the monochromatic image, in keV. Default: 100, as in the paper.
    weights : element of ``model.range`` or sequence of arrays, optional
        The weight w of each ray in the data term. A weight of 0 leaves a ray out. Default: 1.
    linear : bool, optional
        Whether to put H in the model's place, which ignores beam hardening. `ncpd` is then the paper's convex
        algorithm (CPD), and ODL's solvers for linear operators apply. Default: False.
    correction : element of ``model.range`` or sequence of arrays, optional
        With `linear`, the paper's constant Δg_c: the data are modelled as H b + Δg_c. By default it is model(0), which
        is zero unless a channel is calibrated.

    Returns
    -------
    f : odl.functionals.Functional
        The zero functional on ``model.domain``.
    g : odl.functionals.SeparableSum
        The data term and the two constraints, on ``K.range``.
    K : odl.Operator
        The three blocks, which are ``K[0]``, ``K[1]`` and ``K[2]``. ``K.alpha`` and ``K.beta`` are α and β.

    Raises
    ------
    InputError
        If an array does not fit the model, if the model is a stack, or if no ray crosses the image.

    See Also
    --------
    ncpd : The paper's solver, which takes f, g and K.
    preconditioned : Solves the same problem from the model and the data.

    References
    ----------
    B. Chen, Z. Zhang, D. Xia, E. Y. Sidky and X. Pan, "Non-convex primal-dual algorithm for image reconstruction in
    spectral CT", Comput. Med. Imaging Graph. 87, 101821, 2021.

    Examples
    --------
    The true images fit their own data, so the objective is zero there if γ admits them, and infinite if not:

    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> truth = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 90, (1, 0))]).basis(model.space)
    >>> true_variation = osp.total_variation(osp.Monochromatic(model)(truth))
    >>> f, g, K = osp.tv_problem(model, model(truth), gamma=1.1 * true_variation)
    >>> round(float(f(truth) + g(K(truth))), 6)
    0.0
    >>> f, g, K = osp.tv_problem(model, model(truth), gamma=0.9 * true_variation)
    >>> float(f(truth) + g(K(truth)))
    inf
    """
    check_one_problem(model)
    gamma = positive("gamma", gamma)
    measured = as_element("data", model.range, data, "channels")
    if weights is not None:
        weights = as_element("weights", model.range, weights, "channels")
    if correction is not None and not linear:
        raise InputError("correction is the constant of the linear model, so it needs linear=True")
    corrected = _subtract_correction(model, measured, correction) if linear else measured
    data_term = _CorrectedLeastSquares(corrected, measured, weights)

    # ‖V‖ is the length of the vector of attenuation coefficients, and ‖U‖ = ‖∇‖ ‖V‖.
    monochromatic = Monochromatic(model, energy)
    monochromatic_norm = float(np.linalg.norm(attenuations(model.materials, energy)))
    beta = _estimate_linear_model_norm(model) / monochromatic_norm
    alpha = beta / gradient_norm(model.space.shape)
    data_model = model.derivative(model.domain.zero()) if linear else model
    K = Stack(data_model, monochromatic, alpha, beta)

    g = SeparableSum(data_term, TVBall(K.range[1], alpha * gamma), NonNegativity(K.range[2]))
    return ZeroFunctional(model.domain), g, K


def check_one_problem(model: SpectralModel) -> None:
    """Raise `InputError` unless `model` is a model of one slice or one volume."""
    if not isinstance(model, SpectralModel):
        raise InputError(f"model must be a SpectralModel, not {type(model).__name__}")
    if forward_of(model).acquisition.is_stack:
        raise InputError("this model is a stack of independent slices; use reconstruct, or scan.slice(row)")


def estimate_stack_norm(model: SpectralModel, K: odl.Operator, energy: float) -> float:
    """Estimate ‖K₀‖, for the `K` that `tv_problem` made of this model and energy. The model remembers it."""
    known_norms = forward_of(model).norms
    if energy not in known_norms:
        known_norms[energy] = estimate_norm(K.derivative(model.domain.zero()))
    return known_norms[energy]


def _estimate_linear_model_norm(model: SpectralModel) -> float:
    """Estimate ‖H‖, for the model's derivative H at zero. The model remembers it."""
    known_norms = forward_of(model).norms
    if "H" not in known_norms:
        known_norms["H"] = estimate_norm(model.derivative(model.domain.zero()))
    if known_norms["H"] == 0:
        raise InputError("no ray crosses the image; check the detector's offset and the pixel size")
    return known_norms["H"]


def _subtract_correction(model: SpectralModel, measured: Element, correction: PartsLike | None) -> Element:
    """Return the data less the constant Δg_c of the linear model. By default that is what the model reads in air."""
    if correction is not None:
        return measured - as_element("correction", model.range, correction, "channels")
    corrected = measured.copy()
    for sinogram, transmission in zip(leaves(corrected), forward_of(model).transmissions, strict=True):
        sinogram -= transmission.air_level
    return corrected


class _CorrectedLeastSquares(LeastSquares):
    """A data term that also keeps the data as `measured`, before any correction, since those scale the metrics."""

    def __init__(self, data: Element, measured: Element, weights: Element | None) -> None:
        super().__init__(data, weights=weights)
        self.measured = measured


class Stack(odl.Operator):
    """The paper's operator K(b) = (data_model(b), α ∇V b, β V b), for the monochromatic image V b.

    It does the work of a `BroadcastOperator`, but applies V once and makes no temporary elements.

    Attributes
    ----------
    alpha, beta : float
        The paper's factors α and β.
    """

    def __init__(self, data_model: odl.Operator, monochromatic: Monochromatic, alpha: float, beta: float) -> None:
        self.alpha = alpha
        self.beta = beta
        self._data_model = data_model
        self._monochromatic = monochromatic
        self._gradient = Gradient(monochromatic.range)
        blocks = odl.ProductSpace(data_model.range, self._gradient.range, monochromatic.range)
        super().__init__(data_model.domain, blocks, linear=data_model.is_linear)

    def _call(self, x: Element, out: Element) -> None:
        """Write the three blocks of K(x) into `out`."""
        sinograms, field, image = out.parts
        self._data_model(x, out=sinograms)
        self._monochromatic(x, out=image)
        self._gradient(image, out=field)
        for component in leaves(field):
            component *= self.alpha
        image.data[...] *= self.beta

    def derivative(self, point: Element) -> "Stack":
        """Return the derivative at `point`, which differs from K only in its first block."""
        if self.is_linear:
            return self
        return Stack(self._data_model.derivative(point), self._monochromatic, self.alpha, self.beta)

    @functools.cached_property
    def adjoint(self) -> odl.Operator:
        """The adjoint, which exists only if the data model is linear."""
        if not self.is_linear:
            raise odl.OpNotImplementedError("the stack is not linear; use the adjoint of its derivative")
        return _StackAdjoint(self, self._data_model.adjoint, self._monochromatic.adjoint, self._gradient.adjoint)

    def __getitem__(self, index: int) -> odl.Operator:
        """Return one of the three blocks, as an operator."""
        blocks = (
            self._data_model,
            self.alpha * (self._gradient @ self._monochromatic),
            self.beta * self._monochromatic,
        )
        return blocks[index]


class _StackAdjoint(odl.Operator):
    """The adjoint Kᵀ(p, q, r) = Hᵀ p + Vᵀ (α ∇ᵀ q + β r) of a stack with the linear data model H."""

    def __init__(
        self,
        stack: Stack,
        data_model_adjoint: odl.Operator,
        monochromatic_adjoint: odl.Operator,
        gradient_adjoint: odl.Operator,
    ) -> None:
        self._stack = stack
        self._data_model_adjoint = data_model_adjoint
        self._monochromatic_adjoint = monochromatic_adjoint
        self._gradient_adjoint = gradient_adjoint
        super().__init__(stack.range, stack.domain, linear=True)

    def _call(self, y: Element, out: Element) -> None:
        """Write Kᵀ y into `out`."""
        p, q, r = y.parts
        image = self._gradient_adjoint(q)
        image.data[...] = self._stack.alpha * image.data + self._stack.beta * r.data
        self._data_model_adjoint(p, out=out)
        from_constraints = self._monochromatic_adjoint(image)
        for total, part in zip(leaves(out), leaves(from_constraints), strict=True):
            total += part

    @property
    def adjoint(self) -> odl.Operator:
        """The stack itself."""
        return self._stack
