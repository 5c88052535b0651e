"""The paper's convergence metrics, which the help of `History` lists.

They belong to the problem of `tv_problem`, with the data term D(b) = ½ ‖√w (data − model(b))‖² and the operator
K = (model, αU, βV). So K(b) has three parts, and so has the dual variable y = (p, q, r). All norms are plain sums, as
in the paper, whatever the weighting of the spaces.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from odl.functionals import Functional

from ..._compute.arrays import distance, dot, norm, ratio
from ..._compute.differences import magnitude
from ..._errors import InputError
from ..._types import Element, State
from ..elements import leaves, stack_leaves
from ..history import History, record_metrics


@runtime_checkable
class _DataTerm(Protocol):
    """The metrics read this of the first term of g, which is ½ ‖√weights (u − data)‖²."""

    data: Element
    weights: Element | None


@runtime_checkable
class _Ball(Protocol):
    """The metrics read this of the second term of g, which bounds the total variation by `radius` = αγ."""

    radius: float


class Iterate(NamedTuple):
    """The variables of a run at the end of one iteration.

    Attributes
    ----------
    number
        The count of iterations so far.
    x, old_x
        The basis images b after and before the iteration.
    y
        The dual variable (p, q, r).
    value, linear_value
        K(b), and K₀ b for the derivative K₀ of K at zero. The first part of K₀ is the paper's H.
    transversality
        T = ‖K₀ᵀ y‖.
    dual_residual
        S = ‖(y − y_old) / σ − K₀ (b − b_old)‖.
    """

    number: int
    x: Element
    old_x: Element
    y: Element
    value: Element
    linear_value: Element
    transversality: float
    dual_residual: float


class _Optimality(NamedTuple):
    """The paper's cPD, T and S, which all vanish at a saddle point."""

    gap: float
    transversality: float
    dual_residual: float


class PaperMetrics:
    """A recorder that adds the metrics of each iteration of NCPD or CPD to a history."""

    def __init__(self, history: History, g: Functional) -> None:
        terms: Sequence[Functional] = getattr(g, "functionals", ())
        if len(terms) < 2 or not isinstance(terms[0], _DataTerm) or not isinstance(terms[1], _Ball):
            raise InputError("history records the paper's metrics, so it needs the g and K of tv_problem")
        data_term = terms[0]
        self._history = history
        self._radius = terms[1].radius
        self._data = list(leaves(data_term.data))
        self._root_weights = None
        if data_term.weights is not None:
            self._root_weights = [np.sqrt(weights) for weights in leaves(data_term.weights)]

        # CPD fits data less a correction, but the paper scales its metrics by the data as they were measured.
        measured = getattr(data_term, "measured", data_term.data)
        self._data_norm = self._weighted_norm(list(leaves(measured)))
        self._last_misfit = math.nan
        self._first = _Optimality(math.nan, math.nan, math.nan)  # of the first iteration, which scales the later ones

    def start(self, value: Element) -> None:
        """Note the data term before the first iteration, given `value` = K(b) at the start."""
        self._last_misfit = self._misfit(self._residual(value))

    def record(self, iterate: Iterate) -> None:
        """Add the metrics of one iteration to the history."""
        residual = self._residual(iterate.value)
        misfit = self._misfit(residual)
        gap = self._primal_dual_gap(iterate, residual, misfit)
        if math.isnan(self._first.gap):
            self._first = _Optimality(gap, iterate.transversality, iterate.dual_residual)

        # This is α TV, and the radius is αγ, so α cancels in D_TV.
        variation = float(magnitude(stack_leaves(iterate.value.parts[1])).sum(dtype=float))
        image_change = distance(leaves(iterate.x), leaves(iterate.old_x))
        record_metrics(
            self._history,
            leaves(iterate.x),
            iteration=iterate.number,
            dD_g=ratio(abs(misfit - self._last_misfit), self._data_norm),
            D_TV=ratio(abs(variation - self._radius), self._radius),
            dD_b=ratio(image_change, norm(leaves(iterate.old_x))),
            cPD=ratio(gap, self._first.gap),
            T=ratio(iterate.transversality, self._first.transversality),
            S=ratio(iterate.dual_residual, self._first.dual_residual),
            D_g=ratio(misfit, self._data_norm),
        )
        self._last_misfit = misfit

    def state(self) -> State:
        """Return what later metrics need from earlier iterations, for a checkpoint."""
        return {"metrics": np.array([self._last_misfit, *self._first])}

    def restore(self, state: State) -> None:
        """Continue from what `state` returned."""
        stored = np.asarray(state["metrics"], dtype=float).tolist()
        self._last_misfit = stored[0]
        self._first = _Optimality(*stored[1:])

    def _primal_dual_gap(self, iterate: Iterate, residual: list[np.ndarray], misfit: float) -> float:
        """Return the conditional primal-dual gap, given the `residual` and the `misfit` D(b) of the iterate.

            cPD = D(b) + ½ ‖p / √w‖² + ⟨data − Δg(b), p⟩ + αγ max |q|

        Δg(b) = model(b) − H b is the non-linear part of the model, so data − Δg(b) is the residual plus H b.
        """
        p = list(leaves(iterate.y.parts[0]))
        q = iterate.y.parts[1]
        linear_data = leaves(iterate.linear_value.parts[0])
        gap = misfit + self._dual_norm(p) ** 2 / 2
        gap += sum(map(dot, residual, p))
        gap += sum(map(dot, linear_data, p))
        gap += self._radius * float(magnitude(stack_leaves(q)).max())
        return gap

    def _residual(self, value: Element) -> list[np.ndarray]:
        """Return data − model(b) for each channel, given `value` = K(b)."""
        return [data - modelled for data, modelled in zip(self._data, leaves(value.parts[0]), strict=True)]

    def _misfit(self, residual: list[np.ndarray]) -> float:
        """Return the data term D = ½ ‖√w residual‖²."""
        return self._weighted_norm(residual) ** 2 / 2

    def _weighted_norm(self, sinograms: list[np.ndarray]) -> float:
        """Return ‖√w sinograms‖."""
        if self._root_weights is None:
            return norm(sinograms)
        return norm(sinogram * root for sinogram, root in zip(sinograms, self._root_weights, strict=True))

    def _dual_norm(self, p: list[np.ndarray]) -> float:
        """Return ‖p / √w‖. A ray of weight 0 has p = 0, and adds nothing."""
        if self._root_weights is None:
            return norm(p)
        return norm(part / np.where(root > 0, root, 1) for part, root in zip(p, self._root_weights, strict=True))
