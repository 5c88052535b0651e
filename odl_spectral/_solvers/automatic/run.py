"""The default method when the user gives no prior and no weights: the likelihood, under shared edges."""

import functools

import numpy as np

from ..._model.acquisition import over_blocks
from ..._model.forward import ForwardModel
from ..._model.information import typical_covariance
from ..._model.likelihood import Likelihood
from ..._types import State
from ..history import History
from ..primal_dual.iteration import PrimalDual, WarmStart
from ..primal_dual.preconditioner import Preconditioner
from ..primal_dual.priors.combined import Combined
from ..state import part_of, prefixed
from ..terms.likelihood_term import LikelihoodTerm
from .edge_timing import EdgeTiming
from .edges import SharedEdges
from .grid_error import coarsened, pixel_means, sharpness
from .noise_rule import NoiseRule
from .physical import Physical
from .pilot import Pilot
from .stage import Stage, doubt, first_stage
from .uncertainty import region_errors

_SMALL = 160  # pixels across; on larger grids regions are wide enough, and finer pixels would cost real time
_COARSE, _SHARP = 2.3, 0.8  # the misfit over the noise's, and the `sharpness`, beyond which a grid is too coarse


def may_be_refined(model: ForwardModel) -> bool:
    return model.acquisition.can_change_grid and model.grid.ndim == 2 and max(model.grid.shape) <= _SMALL


class AutomaticRun:
    """A short pilot run, and then the real one from its images.

    If that shows a small grid to be too coarse for the data, it goes on with pixels half as wide, and the result
    is their means. No fit on the coarse grid gives those: it rings, by over 1 % inside a small, dense insert.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: np.ndarray,
        support: np.ndarray,
        smoothing: float,
        tolerance: float,
        history: History | None,
        wanted: slice = slice(None),
    ) -> None:
        """`wanted` are the slices of a volume that have to converge."""
        self._likelihood, self._support, self._smoothing = likelihood, support, smoothing
        self._tolerance, self._history, self._wanted = tolerance, history, wanted
        self._on_own_grid = functools.partial(coarsened, shape=support.shape)
        anchors = likelihood.water_anchors()
        self._noise = typical_covariance(likelihood, anchors)
        self._term = LikelihoodTerm(likelihood, anchors, self._noise, np.zeros_like(self._noise))
        self._run: Pilot | PrimalDual = Pilot(self._term, start, support, wanted)
        self._stage: Stage | None = None

    @property
    def iteration(self) -> int:
        return self._run.iteration

    @property
    def converged(self) -> bool:
        return self._run.converged

    @property
    def images(self) -> np.ndarray:
        return self._on_own_grid(self._run.images)

    def step(self) -> None:
        if stage := self._next_stage():
            self._begin(stage)
        self._run.step()

    def _next_stage(self) -> Stage | None:
        run, stage = self._run, self._stage
        if isinstance(run, Pilot):
            return first_stage(self._term, run) if run.is_done else None
        is_due = self._edges.timing.has_just_begun(run.iteration) and not run.has_retreated
        return stage.refined(run.images, run.iteration) if stage and is_due and self._is_too_coarse(stage) else None

    def _is_too_coarse(self, stage: Stage) -> bool:
        if not may_be_refined(self._likelihood.model) or stage.excess <= _COARSE:
            return False
        return sharpness(self._term, self._run.images, self._paths()) > _SHARP

    def outlook(self) -> tuple[Likelihood, bool]:
        """Run until the grid is chosen. Returns the likelihood on it, and whether the rest will be slow."""
        while self._stage is None or not self._edges.timing.taken:
            self.step()
        self.step()
        return self._term.likelihood, self._stage.is_slow

    def _begin(self, stage: Stage) -> None:
        likelihood, support, anchors = self._likelihood, self._support, self._term.anchors
        del self._run, self._term
        if stage.images.shape[1:] != support.shape:
            likelihood = likelihood.on(likelihood.model.on(likelihood.model.grid.halved()))
            support = support.repeat(2, 0).repeat(2, 1)
        acquisition = likelihood.model.acquisition
        paths = acquisition.projector.forward(stage.images)

        def move(n: int, views: slice) -> None:
            own = likelihood.physical(paths[n][:, views])
            anchors[n][:, views] = (1 - stage.share) * anchors[n][:, views] + stage.share * own

        if stage.share:
            over_blocks(move, acquisition.sets)
        self._stage, term = stage, LikelihoodTerm(likelihood, anchors, self._noise, stage.grid_error)
        self._term, residuals, preconditioner = term, term.residuals(paths), Preconditioner(term, support)
        rule = NoiseRule(term, self._tolerance, stage, term.sampled_paths(paths), self._support, self._wanted)
        paths.clear()
        warm = WarmStart(stage.iteration, residuals, preconditioner, preconditioner.squared_norm(is_hasty=True))
        guess, timing = doubt(likelihood, anchors) if stage.is_slow else 0.0, EdgeTiming(stage.is_slow)
        self._edges = SharedEdges(
            term, preconditioner.whitening, stage.contrast, support, self._smoothing, guess, timing
        )
        self._edges.measure_noise(residuals)
        prior = Combined([self._edges, Physical(likelihood.extreme_ratios, support, stage.images.dtype)], stage.images)
        self._run = PrimalDual(
            likelihood.model, stage.images, term, prior, rule, self._history, warm, self._on_own_grid
        )

    def _paths(self) -> list[np.ndarray]:
        return self._term.paths(self._run.images)

    def solution(self) -> np.ndarray:
        images = self._run.images
        return self._on_own_grid(pixel_means(images, sharpness(self._term, images, self._paths()))) * self._support

    def fitted_paths(self) -> list[np.ndarray]:
        return self._term.acquisition.paths(self._run.images)

    def errors(self, region: np.ndarray) -> np.ndarray:
        """For each material, the standard error of the solution's mean over `region`."""
        if region.shape != self._edges.support.shape:
            region = region.repeat(2, 0).repeat(2, 1)
        return region_errors(self._term, self._edges, self._run.images, region)

    def state(self) -> State:
        return self._run.state() | ({} if self._stage is None else prefixed("stage", vars(self._stage)))

    def restore(self, state: State) -> None:
        if stage := part_of(state, "stage"):
            self._begin(Stage(**{name: value if np.ndim(value) else value.item() for name, value in stage.items()}))
        self._run.restore(state)
