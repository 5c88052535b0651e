"""The paper's convergence metrics."""

from collections.abc import Sequence

import numpy as np
from odl.functionals import Functional

from ..._compute.arrays import distance, dot, norm, ratio
from ..._compute.differences import magnitude
from ..._errors import InputError
from ..._odl.functionals import LeastSquares, TVBall
from ..._types import Element
from ..elements import leaves, stacked
from ..history import History, record_metrics


class PaperMetrics:
    """Records the eight metrics of NCPD and CPD. All norms are plain, as in the paper."""

    def __init__(self, history: History, g: Functional) -> None:
        terms: Sequence[Functional] = getattr(g, "functionals", ())
        if len(terms) < 2 or not isinstance(terms[0], LeastSquares) or not isinstance(terms[1], TVBall):
            raise InputError("history records the paper's metrics, so it needs the g and K of tv_problem")
        self._history, self._radius = history, terms[1].radius
        self._data = list(leaves(terms[0].data))
        self._roots = None if terms[0].weights is None else [np.sqrt(w) for w in leaves(terms[0].weights)]
        self._size = norm(self._weighted(list(leaves(getattr(terms[0], "measured", terms[0].data)))))
        #: The last data term, and cPD, T and S at the first iteration, by which later ones are divided.
        self.memory = np.full(4, np.nan)

    def _weighted(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        return arrays if self._roots is None else [a * root for a, root in zip(arrays, self._roots, strict=True)]

    def _residual(self, value: Element) -> list[np.ndarray]:
        return [d - u for d, u in zip(self._data, leaves(value.parts[0]), strict=True)]

    def start(self, value: Element) -> None:
        self.memory[0] = norm(self._weighted(self._residual(value))) ** 2 / 2

    def record(
        self,
        iteration: int,
        x: Element,
        old_x: Element,
        y: Element,
        value: Element,
        linear: Element,
        T: float,
        S: float,
    ) -> None:
        """`value` is K(x) with the nonlinear model, and `linear` the same with H."""
        residual = self._residual(value)
        misfit = norm(self._weighted(residual)) ** 2 / 2
        p = list(leaves(y.parts[0]))
        scaled = p
        if self._roots is not None:
            scaled = [a / np.where(root > 0, root, 1) for a, root in zip(p, self._roots, strict=True)]
        # The gap's data are data - Δg(b), which is the residual plus H b.
        gap = misfit + norm(scaled) ** 2 / 2 + sum(map(dot, residual, p))
        gap += sum(map(dot, leaves(linear.parts[0]), p))
        gap += self._radius * float(magnitude(stacked(y.parts[1])).max())
        if np.isnan(self.memory[1]):
            self.memory[1:] = gap, T, S
        variation = float(magnitude(stacked(value.parts[1])).sum(dtype=float))
        record_metrics(
            self._history,
            leaves(x),
            iteration=iteration,
            dD_g=ratio(abs(misfit - self.memory[0]), self._size),
            D_TV=ratio(abs(variation - self._radius), self._radius),
            dD_b=ratio(distance(leaves(x), leaves(old_x)), norm(leaves(old_x))),
            cPD=ratio(gap, self.memory[1]),
            T=ratio(T, self.memory[2]),
            S=ratio(S, self.memory[3]),
            D_g=ratio(misfit, self._size),
        )
        self.memory[0] = misfit
