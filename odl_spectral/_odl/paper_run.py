"""The paper's NCPD and CPD on a scan, as a solver that `reconstruct` can stop, store and resume."""

import numpy as np

from .._solvers.constraints import Constraint
from .._solvers.elements import stack_leaves
from .._solvers.history import History
from .._solvers.ncpd.iteration import NCPD
from .._solvers.stopping import StoppingRule
from .._types import Element, State
from .model import SpectralModel, forward_of
from .tv_problem import estimate_stack_norm, tv_problem


class PaperRun:
    """A run of the paper's algorithm on `tv_problem`, from zero and with the paper's steps σ = τ = 1 / ‖K₀‖.

    Parameters
    ----------
    model, data, weights
        As for `tv_problem`.
    constraint
        The bound γ, and the energy of the monochromatic image that it bounds.
    linear
        Whether to run CPD, on the linear model, in place of NCPD.
    tolerance
        That of the stopping rule.
    history
        Receives the paper's metrics.
    """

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
        step_size = 1 / estimate_stack_norm(model, K, constraint.energy)
        self._acquisition = forward_of(model).acquisition
        self._solver = NCPD(model.domain.zero(), f, g, K, tau=step_size, sigma=step_size, history=history)
        self._stopping_rule = StoppingRule(model.materials, [constraint], tolerance, self.solution())

    @property
    def iteration(self) -> int:
        """The number of iterations so far."""
        return self._solver.iteration

    @property
    def converged(self) -> bool:
        """Whether the stopping rule is met."""
        return self._stopping_rule.met

    def step(self) -> None:
        """Do one iteration, and check the stopping rule if that is due."""
        self._solver.step()
        if self.iteration >= self._stopping_rule.due:
            self._stopping_rule.check(self.iteration, self.solution())

    def solution(self) -> np.ndarray:
        """Return a copy of the basis images ``[material, *image]``."""
        return stack_leaves(self._solver.x)

    def fitted_paths(self) -> list[np.ndarray]:
        """Return the path lengths ``[material, *rays]`` through the basis images, for each channel."""
        return self._acquisition.paths(self.solution())

    def state(self) -> State:
        """Return all that is needed to resume the run."""
        return self._solver.state() | self._stopping_rule.state()

    def restore(self, state: State) -> None:
        """Resume the run from what `state` returned."""
        self._solver.restore(state)
        self._stopping_rule.restore(state)
