"""The algorithm of the default method."""

import numpy as np

from ..._compute import scratch
from ..._statistics.cramer_rao import cramer_rao_bound
from ..._statistics.likelihood import Likelihood
from ..._statistics.typical_ray import typical_covariance
from ..._types import State
from ..history import History, record_metrics
from ..state import iterate
from .certainty import estimate_excess_variance, estimate_whitening, sample_equations
from .data_term import DataTerm
from .discretisation import Discretisation, estimate_discretisation
from .round import INNER_ITERATIONS, Round
from .settings import Settings
from .start import COARSE_ITERATIONS, InitialRounds, can_halve, halve_resolution, upsample
from .stopping import StoppingRule
from .subset import ViewSubset, count_rays


class PWLS:
    """A run that minimises Φ(x), the sum of a `DataTerm` and a `Penalty`, over the basis images x.

    It is the majorise-minimise memory gradient method. An outer iteration, or `Round`, has five inner ones, and `step`
    takes one of those. A run from zero starts at the solution for half the resolution. Where that would be too coarse,
    it starts with the `InitialRounds`.

    Parameters
    ----------
    likelihood
        The readings, their noise and the forward model.
    start
        The first x, ``[material, *image]``. The run takes this array over.
    settings
        The support, the tolerance and the other choices.
    history
        If given, it gets a row of metrics at the end of each round.

    Attributes
    ----------
    iteration
        The number of inner iterations so far.
    discretisation
        ε and Γ, as the last round's residual showed them.
    """

    def __init__(
        self, likelihood: Likelihood, start: np.ndarray, settings: Settings, history: History | None = None
    ) -> None:
        self._likelihood = likelihood
        self._settings = settings
        self._history = history
        self._noise_covariance = typical_covariance(likelihood)  # C
        self._object_levels = cramer_rao_bound(likelihood).levels
        self._subset = ViewSubset(likelihood)
        self._initial_rounds = InitialRounds(likelihood, settings.support)
        self._stopping_rule = StoppingRule(likelihood, settings)

        self._round: Round | None = None  # there is none between two rounds
        self._round_start = np.multiply(start, settings.support, out=start)  # x when the round began
        self.iteration = 0
        self.discretisation = Discretisation(epsilon=0.0, covariance=np.zeros_like(self._noise_covariance))

    @property
    def images(self) -> np.ndarray:
        """The current x, ``[material, *image]``. The result is not x, but the `solution`."""
        return self._round_start if self._round is None else self._round.images()

    @property
    def converged(self) -> bool:
        """Whether the last round met the stopping rule."""
        return self._stopping_rule.is_met

    def step(self) -> None:
        """Take one inner iteration."""
        if self._is_at_zero() and can_halve(self._likelihood):
            self._start_from_half_resolution()

        # 1. Linearise the model, and compute p̂, W, L, h and σ.
        if self._round is None:
            self._round = self._begin_round()

        # 2. Replace the penalty by its quadratic majoriser, and step towards the minimum.
        if self._initial_rounds.include(self.iteration):
            self._initial_rounds.majorise(self._round, self.iteration)
        else:
            self._round.majorise()
        self._round.descend()

        # 3. Estimate Γ from the residual, and stop if the round changed little.
        if (self.iteration + 1) % INNER_ITERATIONS == 0:
            self._end_round()
        self.iteration += 1

    def skip_initial_rounds(self) -> None:
        """Declare, before the first step, that the start already fits the data, and estimate Γ from its residual."""
        self._initial_rounds.skip()
        self._update_discretisation(self._round_start)

    def solution(self) -> np.ndarray:
        """Return the result, ``[material, *image]``: x filtered by (ε, 1 − 2ε, ε) along each axis."""
        means = self.discretisation.pixel_means(self.images)
        means *= self._settings.support
        return means

    def fitted_paths(self) -> list[np.ndarray]:
        """Return each channel's paths p = A x in mm, ``[material, *rays]``."""
        return self._likelihood.model.acquisition.paths(self.images)

    def state(self) -> State:
        """Return the state at the start of this round, which is all that the round depends on."""
        return {
            "images": self._round_start,
            "rounds": self.iteration // INNER_ITERATIONS,
            "converged": self._stopping_rule.is_met,
            "cold": self._initial_rounds.iterations,
            "changes": self._stopping_rule.changes,
            "epsilon": self.discretisation.epsilon,
            "covariance": self.discretisation.covariance,
        }

    def restore(self, state: State) -> None:
        """Go back to the start of the round in which `state` was taken."""
        self._round = None
        self._subset.forget_paths()
        self._round_start = scratch.copy(state["images"])
        self.iteration = INNER_ITERATIONS * int(state["rounds"])
        self._stopping_rule.is_met = bool(state["converged"])
        self._initial_rounds.iterations = int(state["cold"])
        self._stopping_rule.changes = state["changes"]
        self.discretisation = Discretisation(float(state["epsilon"]), state["covariance"])

    def _is_at_zero(self) -> bool:
        """Return whether the run has yet to begin, and has no images to begin from."""
        return self.iteration == 0 and self._initial_rounds.include(0) and not self._round_start.any()

    def _start_from_half_resolution(self) -> None:
        """Solve the problem at half the resolution, and take x and Γ from there."""
        likelihood, settings = halve_resolution(self._likelihood, self._settings)
        coarse = PWLS(likelihood, likelihood.model.zeros(), settings)
        iterate(coarse, COARSE_ITERATIONS)
        self._round_start = upsample(coarse.images, self._settings.support.shape)
        self._round_start *= self._settings.support
        self.discretisation = coarse.discretisation.at_twice_the_resolution()
        self._initial_rounds.skip()

    def _begin_round(self) -> Round:
        """Return a round on the model's linearisation at the current images."""
        images = self._round_start
        of_subset = self._data_term(self._subset.likelihood)
        equations = sample_equations(of_subset, self._subset.take_paths(images))
        is_fitted = not self._initial_rounds.include(self.iteration)
        return Round(
            data_term=self._data_term(self._likelihood),
            images=images,
            whitening=estimate_whitening(equations),
            object_levels=self._object_levels,
            settings=self._settings,
            excess_variance=estimate_excess_variance(of_subset, equations) if is_fitted else 1.0,
        )

    def _end_round(self) -> None:
        """Estimate Γ, apply the stopping rule, and leave the images from which the next round starts."""
        assert self._round is not None
        images = self._round.images()
        is_seen = self._round.certainty.is_seen()
        self._round = None  # frees its arrays before any others are made

        misfit = self._update_discretisation(images)
        if not self._initial_rounds.is_in_first(self.iteration):
            self._stopping_rule.check(images, self._round_start, self.discretisation, is_seen)
            self._record(images, misfit)
        if self._initial_rounds.include(self.iteration):
            images = self._initial_rounds.end_round(images, is_seen, self.iteration)
            self._subset.forget_paths()  # they are those of the images before that
        self._round_start = images

    def _data_term(self, likelihood: Likelihood) -> DataTerm:
        """Return this round's data term, for the likelihood of all views or of the subset."""
        points = None
        if self._initial_rounds.include(self.iteration):
            points = self._initial_rounds.linearisation_points(likelihood)
        return DataTerm(likelihood, self._noise_covariance, self.discretisation.covariance, points)

    def _update_discretisation(self, images: np.ndarray) -> float:
        """Estimate ε and Γ from the residual of `images`, and return the misfit of one ray."""
        paths = self._subset.project(images)
        data_term = self._data_term(self._subset.likelihood)
        self.discretisation, misfit = estimate_discretisation(data_term, images, paths)
        return misfit

    def _record(self, images: np.ndarray, misfit: float) -> None:
        """Add the round's metrics to the history, if there is one. `misfit` is that of one ray."""
        if self._history is None:
            return
        record_metrics(
            self._history,
            images,
            iteration=self.iteration + 1,
            change=float(self._stopping_rule.changes.max()),
            D_g=misfit * count_rays(self._likelihood.model.acquisition) ** 0.5,
            epsilon=self.discretisation.epsilon,
        )
