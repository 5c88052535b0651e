"""The iteration of preconditioned PDHG, which joins the other modules of this package."""

import functools

import numpy as np

from ..._compute.arrays import mix, norm, ratio
from ..._model.forward import ForwardModel
from ..._types import State
from ..history import History, record_metrics
from ..state import add_prefix, extract_part, load_arrays, number_arrays
from ..stopping import StoppingRule
from .linearisation.data_term import DataTerm
from .linearisation.schedule import Schedule
from .phases import Phases
from .preconditioner import Preconditioner
from .priors.prior import Prior
from .step_sizes import BlowUpDetector, DualDistance, StepSizes, estimate_first_norm, raise_if_hopeless

_RELAXATION = 1.5  # up to 2 converges in theory, but more than this rings when the tangent moves
_UNGUARDED_TRIES = 2  # restarts, after which the tangent is safeguarded even if that misses the stated minimum


class PrimalDual:
    """The solver that minimises a data term ½‖r(x)‖² plus a prior R(x).

    r(x) = B x - d is the linearised residual. With the images x and one dual variable p for each ray, a step is::

        x̃ = prox_R(x - τ T Bᵀ p)                      in the metric (τ T)⁻¹
        p̃ = p + D ρF / (1 + ρF) D (r(2 x̃ - x) - p)    or the dual step of the first phase
        x ← x + λ (x̃ - x),    p ← p + λ (p̃ - p)

    T, D and F are the `Preconditioner`, τ and ρ the `StepSizes`, and λ the over-relaxation. The dual step is the
    proximal of the data term's conjugate in a metric Σ ≤ ρ D F D, so this converges for τ ρ ‖F^½ D B T^½‖² ≤ 1.

    Attributes
    ----------
    iteration
        The number of iterations that are done.
    images
        The solution so far, x̃ ``[material, *image]``.
    """

    def __init__(
        self,
        model: ForwardModel,
        term: DataTerm,
        prior: Prior,
        *,
        start: np.ndarray,
        rule: StoppingRule,
        history: History | None = None,
    ) -> None:
        self._term = term
        self._prior = prior
        self._rule = rule
        self._history = history
        self._schedule = Schedule(model.materials, like=start)
        self._preconditioner = Preconditioner(term, prior.support)
        self._phases = Phases()
        first_norm = estimate_first_norm(model, term, self._preconditioner, prior.support)
        self._steps = StepSizes(self._preconditioner, first_norm)
        self._blow_ups = BlowUpDetector(start * prior.support)

        self.iteration = 0
        self.images = start
        self._relaxed_images = start  # x
        self._residuals: list[np.ndarray] = []  # r(x), for each channel
        self._duals: list[np.ndarray] = []  # p, for each channel
        self._start_from_best_images()
        self._dual_distance = DualDistance(self._preconditioner, self._duals)

    @property
    def converged(self) -> bool:
        """Whether the stopping rule is met."""
        return self._rule.met

    @property
    def misses_minimum(self) -> bool:
        """Whether the run has blown up so often that it keeps the safeguard, and so misses a stated minimum."""
        return self._prior.is_penalty and self._steps.restarts >= _UNGUARDED_TRIES

    def solution(self) -> np.ndarray:
        """Return the basis images ``[material, *image]`` that are the result if the run ends here."""
        return self._prior.finish(self.images)

    def fitted_paths(self) -> list[np.ndarray]:
        """Return the solution's paths ``[material, *rays]`` in mm, for each channel."""
        return self._term.acquisition.paths(self.solution())

    @np.errstate(over="ignore", invalid="ignore")  # a blow-up shows in the misfit, and is handled
    def step(self) -> None:
        """Do one iteration. At the end of a round, also linearise again, and check the progress if that is due."""
        self.iteration += 1
        self.images = self._primal_step()
        paths = self._term.project(self.images)

        misfit = self._term.misfit(paths)
        if self._blow_ups.has_blown_up(misfit, self.iteration):
            self._restart()
            return
        tests_step_sizes = self._steps.is_test_due(self.iteration) or self._blow_ups.has_risen(misfit)
        self._blow_ups.last_misfit = misfit

        self._update_duals_and_relax(paths, tests_step_sizes)
        if self._schedule.ends_round(self.iteration):
            self._end_round(paths)

    def _primal_step(self) -> np.ndarray:
        """Return x̃ = prox_R(x - τ T Bᵀ p)."""
        metric = self._steps.primal_metric()
        point = self._relaxed_images - mix(metric, self._term.transpose(self._duals))
        return self._prior.proximal(point, metric)

    def _dual_step(self, channel: int, views: slice, residual: np.ndarray) -> np.ndarray:
        """Return p̃ - p on some views of a channel, from the `residual` r(2 x̃ - x) there."""
        return self._phases.dual_step(
            iteration=self.iteration,
            dual=self._duals[channel][views],
            residual=residual,
            ramp=self._steps.rho * self._preconditioner.ramps[channel],
            apply_filter=functools.partial(self._preconditioner.filter, channel, views),
        )

    def _relaxation(self) -> float:
        """Return the over-relaxation λ of this iteration."""
        # A round's last step is not relaxed, so that x is the point whose paths are known.
        if self._schedule.ends_round(self.iteration) or self._steps.restarts > 0 or self._prior.needs_fixed_steps:
            return 1.0
        return _RELAXATION

    def _update_duals_and_relax(self, paths: list[np.ndarray], tests_step_sizes: bool) -> None:
        """Take the dual step, and move p, x and r(x) by λ times their steps. `paths` are those of x̃.

        If `tests_step_sizes`, the step sizes also shrink if this move shows them to be too long.
        """
        relaxation = self._relaxation()

        def update_block(channel: int, views: slice) -> float:
            """Update p and r(x) on some views. Return their part of ‖F^½ D B (x̃ - x)‖², if that is needed."""
            residual = self._residuals[channel][views]
            extrapolated = self._term.residual(paths, channel, views)  # r(x̃)
            change = extrapolated - residual  # B (x̃ - x)
            extrapolated += change  # r(2 x̃ - x)
            self._duals[channel][views] += relaxation * self._dual_step(channel, views, extrapolated)
            residual += relaxation * change
            if tests_step_sizes:
                return self._preconditioner.data_energy(channel, views, change)
            return 0.0

        data_energy = sum(self._term.map_blocks(update_block))
        move = self.images - self._relaxed_images
        if tests_step_sizes:
            self._steps.shrink_if_too_long(self.images, move, data_energy)
        move *= relaxation
        self._relaxed_images += move

    def _is_safeguarded(self) -> bool:
        """Return whether rays with unphysical paths get the safeguarded tangent.

        That tangent does not lead to the exact minimum. So where the user has stated an objective, it is only for the
        first phase, or for a run that has blown up without it.
        """
        seeks_stated_minimum = self._phases.is_last and self._prior.is_penalty
        return not seeks_stated_minimum or self.misses_minimum

    def _end_round(self, paths: list[np.ndarray]) -> None:
        """Linearise again at the `paths` of the images, and take stock. The list is emptied, to free memory early."""
        is_safeguarded = self._is_safeguarded()
        self._term.move_towards_tangent(paths, self._schedule.share, is_safeguarded)
        self._preconditioner.update_ray_scales(None if is_safeguarded else self._duals)
        self._residuals = []  # frees the old ones before the new ones are made
        self._residuals = self._term.residuals(paths)
        paths.clear()

        misfit = norm(self._residuals)
        self._blow_ups.keep_if_best(self.images, misfit)
        self._prior.adapt(self.iteration, self._term, self._residuals, self._preconditioner.whitening)
        if self.iteration >= self._rule.due:
            self._check_progress(misfit)
            self._record_history(misfit)

    def _check_progress(self, misfit: float) -> None:
        """Apply the stopping rule. Then tune the steps in the last phase, or see whether the first is over."""
        move = self.images - self._rule.last_images
        last_change = self._rule.change
        self._rule.check(self.iteration, self.images)
        dual_energy = self._dual_distance.measure_and_mark(self._duals)

        if self._phases.is_last:
            if not self._prior.needs_fixed_steps:
                self._steps.balance(move, dual_energy, self._prior)
                self._steps.refresh_norm()
            self._schedule.damp_oscillation(move, growth=ratio(self._rule.change, last_change))
        elif self._phases.is_first_over(misfit, self._rule.met, self._prior):
            self._phases.is_last = True
            self._schedule.enter_last_phase()
            self._rule.met = False  # only the stated problem can converge
        self._phases.last_misfit = misfit
        self._prior.mark_duals()

    def _record_history(self, misfit: float) -> None:
        """Add the metrics of this check to the history, if there is one."""
        if self._history is None:
            return
        metrics = {
            "iteration": self.iteration,
            "change": self._rule.change,
            "D_g": ratio(misfit**2 / 2, self._term.data_norm),
        }
        if self._rule.excesses:
            metrics["D_TV"] = max(abs(excess) for excess in self._rule.excesses)
        record_metrics(self._history, self.images, **metrics)

    def _start_from_best_images(self) -> None:
        """Set x to the best images so far, which at first are the start, and p to one dual step from zero."""
        self.images = self._blow_ups.best_images.copy()
        self._relaxed_images = self._blow_ups.best_images.copy()
        self._residuals = self._term.residuals(self._term.project(self._relaxed_images))
        self._prior.reset()
        self._duals = [np.zeros_like(residual) for residual in self._residuals]

        def start_block(channel: int, views: slice) -> None:
            """Take the first dual step on some views."""
            self._duals[channel][views] = self._dual_step(channel, views, self._residuals[channel][views])

        self._term.map_blocks(start_block)
        self._blow_ups.set_start(self._residuals, self._term.data_norm)

    def _restart(self) -> None:
        """Go back to the best images after a blow-up, with shorter steps. Raise if that cannot help."""
        raise_if_hopeless(self.iteration, self._steps, self._prior)
        self._steps.shorten()
        self._schedule.slow_down()
        if self._prior.is_penalty and self._phases.is_last:
            # Without its safeguard, the tangent has followed the run astray.
            self._term.reset_tangent(self._term.project(self._blow_ups.best_images))
            self._preconditioner.update_ray_scales()
            self._steps.measure_norm_after_restart()
        self._start_from_best_images()

    def _arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays of the state that are restored in place, by their names in a checkpoint."""
        return {
            "images": self.images,
            "relaxed images": self._relaxed_images,
            "last move": self._schedule.last_move,
            **number_arrays("residuals", self._residuals),
            **number_arrays("duals", self._duals),
            **number_arrays("marked duals", self._dual_distance.marked),
            **add_prefix("data term", self._term.arrays()),
            **add_prefix("prior", self._prior.arrays()),
        }

    def state(self) -> State:
        """Return all that is needed to resume the run. The arrays are not copies."""
        return {
            **self._arrays(),
            **add_prefix("recovery", self._blow_ups.state()),
            **add_prefix("steps", self._steps.state()),
            "schedule: iteration": self.iteration,
            "schedule: exact": self._phases.is_last,
            "schedule: share": self._schedule.share,
            "schedule: last_misfit": self._phases.last_misfit,
            **add_prefix("rule", self._rule.state()),
        }

    def restore(self, state: State) -> None:
        """Resume from the `state` of a solver that was set up for the same problem."""
        load_arrays(self._arrays(), state)
        self._blow_ups.restore(extract_part(state, "recovery"))
        self._steps.restore(extract_part(state, "steps"))
        self.iteration = int(state["schedule: iteration"])
        self._phases.is_last = bool(state["schedule: exact"])
        self._schedule.share = float(state["schedule: share"])
        self._phases.last_misfit = float(state["schedule: last_misfit"])
        self._rule.restore(extract_part(state, "rule"))
        self._preconditioner.update_ray_scales()
