"""The iteration of the default solver."""

import math

import numpy as np

from ..._compute.arrays import mix, norm, ratio, sampled
from ..._errors import DivergenceError
from ..._model.acquisition import over_blocks
from ..._model.forward import ForwardModel
from ..._physics.materials import PAPER_ENERGY, attenuations
from ..._types import State
from ..history import History, record_metrics
from ..state import load_arrays, load_fields, numbered, part_of, prefixed
from ..stopping import StoppingRule
from .preconditioner import Preconditioner
from .priors.prior import Prior
from .recovery import RETREATS, Recovery
from .schedule import Schedule
from .steps import first_steps
from .terms.data_term import MovingTerm

_RELAXATION = 1.5  # up to 2 converges in theory, but more than this rings when the tangent moves
_UNGUARDED_TRIES = 2


class PrimalDual:
    """Minimises a data term plus a prior. With r(x) = B x - d the linearised residual, each step is

        x̃ = prox(x - τ T Bᵀp),    p̃ = p + D ρF / (1 + ρF) D (r(2 x̃ - x) - p),

    and then x and p are over-relaxed towards x̃ and p̃. The dual step is the proximal of the data term in a
    metric Σ <= ρ D F D, so this converges for τ ρ ‖F^½ D B T^½‖² <= 1.

    That step barely damps low frequencies, where F is small, and from a poor start they ring for hundreds
    of iterations. So a run first *approaches* the solution on ramp-weighted least squares, whose dual step
    p̃ = (p + ρ D F D r) / (1 + s) damps all frequencies alike; with s ~ 1/n it is gradient descent with
    momentum. Consistent data have the same solution under any weights, so the approach goes on for as long
    as the misfit keeps falling. The stopping rule counts only afterwards.

    Attributes
    ----------
    images
        The solution so far, x̃.
    """

    _x: np.ndarray
    _duals: list[np.ndarray]
    _residuals: list[np.ndarray]  # r(x)

    def __init__(
        self,
        model: ForwardModel,
        start: np.ndarray,
        term: MovingTerm,
        prior: Prior,
        rule: StoppingRule,
        history: History | None,
    ) -> None:
        self._term, self._prior, self._rule, self._history = term, prior, rule, history
        self._preconditioner, self._schedule = Preconditioner(term, prior.support), Schedule()
        self._steps = first_steps(model, term, self._preconditioner, prior.support)
        self._recovery = Recovery(start * prior.support)
        self._restart()
        self._marked_duals = [dual[sampled(dual.shape)].copy() for dual in self._duals]
        self._paper_row = attenuations(model.materials, PAPER_ENERGY)
        self._last_move = np.zeros_like(start[0])  # of the 100 keV image, between the last two checks

    @property
    def iteration(self) -> int:
        return self._schedule.iteration

    @property
    def converged(self) -> bool:
        return self._rule.met

    @property
    def _is_guarded(self) -> bool:
        """A guarded tangent leads beside the minimum, so where there is a stated one it is only for the approach,
        or for a run that has blown up without it.
        """
        return not (self._schedule.exact and self._prior.is_stated) or self._steps.retreats >= _UNGUARDED_TRIES

    @property
    def is_beside_the_minimum(self) -> bool:
        return self._prior.is_stated and self._steps.retreats >= _UNGUARDED_TRIES

    def fitted_paths(self) -> list[np.ndarray]:
        return self._term.acquisition.paths(self.solution())

    def solution(self) -> np.ndarray:
        return self._prior.finished(self.images)

    @np.errstate(over="ignore", invalid="ignore")
    def step(self) -> None:
        term, schedule = self._term, self._schedule
        schedule.iteration += 1
        metric = self._steps.metric(self._preconditioner)
        self.images = self._prior.proximal(self._x - mix(metric, term.transpose(self._duals)), metric)
        paths = term.paths(self.images)
        if self._recovery.has_blown_up(misfit := term.misfit(paths), self.iteration):
            return self._retreat()
        is_watched = self._recovery.has_risen(misfit) or schedule.is_watched
        # A round's last step is not relaxed, so that x is the point whose paths are known.
        relaxation = 1.0 if schedule.ends_round or self._steps.retreats or self._prior.fixes_steps else _RELAXATION

        def advance(row: int, views: slice) -> float:
            ahead, residual = term.residual(paths, row, views), self._residuals[row][views]
            change = ahead - residual
            ahead += change  # r(2 x̃ - x)
            self._duals[row][views] += relaxation * self._dual_step(row, views, ahead)
            residual += relaxation * change
            return self._preconditioner.data_energy(row, views, change) if is_watched else 0.0

        energy, move = term.total(advance), self.images - self._x
        if is_watched:
            self._steps.watch(self._preconditioner, self.images, move, energy)
        move *= relaxation
        self._x += move
        if schedule.ends_round:
            del move
            self._relinearise(paths)

    def _dual_step(self, row: int, views: slice, residual: np.ndarray) -> np.ndarray:
        """p̃ - p."""
        ramp, dual = self._steps.rho * self._preconditioner.ramps[row], self._duals[row][views]
        if self._schedule.exact:
            return self._preconditioner.filter(row, views, residual - dual, ramp / (1 + ramp))
        damping = self._schedule.damping
        return self._preconditioner.filter(row, views, residual, ramp / (1 + damping)) - damping / (1 + damping) * dual

    def _relinearise(self, paths: list[np.ndarray]) -> None:
        """It takes `paths` over, to free their memory early."""
        term = self._term
        term.update(paths, self._schedule.share, self._is_guarded)
        self._preconditioner.rescale(None if self._is_guarded else self._duals)
        del self._residuals
        self._residuals = term.residuals(paths)
        paths.clear()
        misfit = norm(self._residuals)
        self._recovery.offer(self.images, misfit)
        self._prior.adapt(self.iteration, self.images, term, self._residuals, self._preconditioner.whitening)
        if self.iteration >= self._rule.due:
            self._check(misfit)

    def _dual_distance(self) -> float:
        """The energy of the duals' change since this was last called, from a sample of the views."""
        energy = 0.0
        for row, (dual, marked) in enumerate(zip(self._duals, self._marked_duals, strict=True)):
            views = sampled(dual.shape)
            energy += self._preconditioner.dual_energy(row, views, dual[views] - marked) * len(dual) / len(marked)
            marked[...] = dual[views]
        return energy

    def _check(self, misfit: float) -> None:
        schedule, rule = self._schedule, self._rule
        move, last_change = self.images - rule.images, rule.change
        rule.check(self.iteration, self.images)
        duals = self._dual_distance()
        if schedule.exact:
            if not self._prior.fixes_steps:
                self._steps.balance(self._preconditioner, move, duals, self._prior)
                self._steps.refresh(self._preconditioner)
            seen = mix(self._paper_row[None], move)[0]
            schedule.damp_swings(seen, self._last_move, ratio(rule.change, last_change))
            self._last_move = seen
        elif rule.met or schedule.has_stalled(misfit) or (self._prior.ends_approach and last_change < math.inf):
            schedule.end_approach()
            rule.met = False
        schedule.last_misfit = misfit
        self._prior.mark()
        if self._history is not None:
            excess = {"D_TV": max(map(abs, rule.excess))} if rule.excess else {}
            fit = ratio(misfit**2 / 2, self._term.size)
            record_metrics(self._history, self.images, iteration=self.iteration, change=rule.change, D_g=fit, **excess)

    def _restart(self) -> None:
        term = self._term
        self.images, self._x = self._recovery.images.copy(), self._recovery.images.copy()
        self._residuals = term.residuals(term.paths(self._x))
        self._prior.reset()
        self._duals = [np.zeros_like(residual) for residual in self._residuals]

        def begin(row: int, views: slice) -> None:
            self._duals[row][views] = self._dual_step(row, views, self._residuals[row][views])

        over_blocks(begin, term.sets)
        self._recovery.begin(self._residuals, term.size)

    def _retreat(self) -> None:
        """Go back to the best images so far, with shorter steps and no over-relaxation."""
        if self._prior.blame is not None and self._steps.retreats:
            raise DivergenceError(f"at iteration {self.iteration}, {self._prior.blame}")
        if self._steps.retreats == RETREATS:
            raise DivergenceError(
                f"the solver diverged at iteration {self.iteration}, also with steps {self._steps.shortening} times "
                "shorter. Either a channel's own projector has a wrong adjoint, or the model is far from "
                "fitting the data: check the spectra, the units and the kind of data"
            )
        self._steps.shorten()
        self._schedule.share /= 2
        if self._prior.is_stated and self._schedule.exact:  # the tangent has followed the run astray
            self._term.reset(self._term.paths(self._recovery.images))
            self._preconditioner.rescale()
            self._steps.norm = self._steps.shortening * self._preconditioner.squared_norm()
        self._restart()

    def _arrays(self) -> dict[str, np.ndarray]:
        return (
            {"images": self.images, "relaxed images": self._x, "last move": self._last_move}
            | numbered("residuals", self._residuals)
            | numbered("duals", self._duals)
            | numbered("marked duals", self._marked_duals)
            | prefixed("data term", self._term.arrays())
            | prefixed("prior", self._prior.arrays())
            | prefixed("recovery", self._recovery.arrays())
        )

    def state(self) -> State:
        scalars = prefixed("steps", vars(self._steps)) | prefixed("schedule", vars(self._schedule))
        return self._arrays() | scalars | prefixed("rule", self._rule.state())

    def restore(self, state: State) -> None:
        load_arrays(self._arrays(), state)
        load_fields(self._steps, part_of(state, "steps"))
        load_fields(self._schedule, part_of(state, "schedule"))
        self._rule.restore(part_of(state, "rule"))
        self._preconditioner.rescale()
