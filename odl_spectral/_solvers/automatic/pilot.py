"""Rough images with no prior, from which the automatic method is set up."""

import math

import numpy as np

from ..._compute.arrays import dot, mix, ratio
from ..._errors import InputError
from ..._model.acquisition import over_blocks
from ..._types import State
from ..primal_dual.preconditioner import Preconditioner
from ..state import load_arrays, numbered
from ..terms.data_term import DataTerm

_STEPS = 4, 10  # the fewest and the most
_TIED, _PROMPT = 2, 6  # steps
_GAIN = 0.15  # of the squared misfit; once a step removes less, the rest is mostly noise and the error of the grid


class Pilot:
    """Conjugate gradients on ramp-weighted least squares. The first step is about a filtered backprojection.

    Slices beyond the `wanted` ones are seen by few rays. Left empty, they would give the object a false end, which
    rings into the wanted slices. So the first steps tie them to the nearest of those.
    """

    converged = False

    def __init__(self, term: DataTerm, start: np.ndarray, support: np.ndarray, wanted: slice) -> None:
        self._wanted = range(support.shape[-1])[wanted]
        self._tied = _TIED if len(self._wanted) < support.shape[-1] else 0
        self._term, self._support, self._preconditioner = term, support, Preconditioner(term, support)
        self.images, self._direction = start * support, np.zeros_like(start)
        self.residuals = term.residuals(term.paths(self.images)) if start.any() else [-part for part in term.targets]
        self._steps = np.zeros((0, 2))  # for each, the gradient's energy and the gain

    @property
    def iteration(self) -> int:
        return len(self._steps)

    @property
    def has_struggled(self) -> bool:
        """Whether it took so many steps that the preconditioner suits the scan poorly."""
        return self.iteration > _PROMPT + self._tied

    @property
    def is_done(self) -> bool:
        return self.iteration >= _STEPS[1] or (self.iteration >= _STEPS[0] and not self._steps[-1, 1] > _GAIN)

    def step(self) -> None:
        term, preconditioner, residuals = self._term, self._preconditioner, self.residuals
        filtered = term.rows_of(lambda row, views: preconditioner.filter(row, views, residuals[row][views]))
        gradient = term.transpose(filtered) * self._support
        descent = -mix(preconditioner.whitening, gradient)
        energy = -dot(descent, gradient)
        is_tied = self.iteration < self._tied
        if is_tied:
            descent = descent[..., np.clip(np.arange(descent.shape[-1]), self._wanted[0], self._wanted[-1])]
        last = float(self._steps[-1, 0]) if self.iteration else 0.0
        self._direction *= energy / last if last else 0.0
        self._direction += descent
        changes = term.along(term.paths(self._direction))
        # Unlike the textbook's, this length lowers the misfit even if a user's projector has a wrong adjoint.
        slope = -sum(map(dot, changes, filtered))
        curvature = term.total(lambda row, views: preconditioner.data_energy(row, views, changes[row][views]))
        if not math.isfinite(slope + curvature):
            raise InputError("a projection or backprojection is not finite; check any projector of your own")
        length = slope / curvature if curvature > 0 else 0.0
        gain = ratio(length * slope, sum(map(dot, residuals, filtered)))
        self.images = self.images + length * self._direction

        def advance(row: int, views: slice) -> None:
            residuals[row][views] += length * changes[row][views]

        over_blocks(advance, term.sets)
        self._steps = np.vstack([self._steps, [0.0 if is_tied else energy, gain]])

    def state(self) -> State:
        arrays = {"images": self.images, "direction": self._direction, "steps": self._steps}
        return arrays | numbered("residuals", self.residuals)

    def restore(self, state: State) -> None:
        self._steps = state["steps"]
        load_arrays(self.state(), state)
