"""The paper's NCPD and CPD on a scan, with the interface of the default solver's iteration."""

import numpy as np

from .._solvers.constraints import Constraint
from .._solvers.elements import stacked
from .._solvers.history import History
from .._solvers.ncpd.ncpd import NCPD
from .._solvers.stopping import StoppingRule
from .._types import Element, State
from .model import SpectralModel, forward_of
from .tv_problem import stack_norm, tv_problem


class PaperRun:
    """From zero, with σ = τ = 1 / ‖K‖."""

    def __init__(
        self,
        model: SpectralModel,
        data: Element,
        weights: list[np.ndarray] | None,
        constraint: Constraint,
        linear: bool,
        tolerance: float,
        history: History,
    ) -> None:
        assert constraint.gamma is not None and constraint.energy is not None
        f, g, K = tv_problem(model, data, constraint.gamma, energy=constraint.energy, weights=weights, linear=linear)
        step = 1 / stack_norm(model, K, constraint.energy)
        self._acquisition = forward_of(model).acquisition
        self._solver = NCPD(model.domain.zero(), f, g, K, step, step, history=history)
        self._rule = StoppingRule(model.materials, [constraint], tolerance, self.solution())

    def solution(self) -> np.ndarray:
        return stacked(self._solver.x)

    def fitted_paths(self) -> list[np.ndarray]:
        return self._acquisition.paths(self.solution())

    @property
    def iteration(self) -> int:
        return self._solver.iteration

    @property
    def converged(self) -> bool:
        return self._rule.met

    def step(self) -> None:
        self._solver.step()
        if self.iteration >= self._rule.due:
            self._rule.check(self.iteration, self.solution())

    def state(self) -> State:
        return self._solver.state() | self._rule.state()

    def restore(self, state: State) -> None:
        self._solver.restore(state)
        self._rule.restore(state)
