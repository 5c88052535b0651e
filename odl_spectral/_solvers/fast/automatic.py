"""The default method when the user gives no prior and no weights: the likelihood, under shared edges."""

from dataclasses import dataclass

import numpy as np

from ..._compute.arrays import mix, norm, rms
from ..._model.information import precision, typical_covariance
from ..._model.likelihood import Likelihood
from ..._types import State
from ..history import History
from ..state import part_of, prefixed
from ..stopping import StoppingRule
from .grid_error import edge_contrast, excess_misfit, grid_error, halved, pixel_means, sharpness
from .iteration import PrimalDual
from .likelihood_term import LikelihoodTerm
from .preconditioner import Preconditioner
from .priors.combined import Combined
from .priors.edges import SharedEdges
from .priors.physical import Physical
from .priors.prior import Prior
from .schedule import ROUND, Schedule
from .uncertainty import region_errors

_PILOT = 10  # iterations with no prior, after which the residual shows what the pixels cannot fit
_APPROACH = 10  # more, on the real problem, before its exact steps
_REFINE = 30  # the iteration by which the misfit shows whether the grid is too coarse
_SMALL = 160  # pixels across; on larger grids regions are wide enough, and finer pixels would cost real time
_COARSE, _SHARP = 2.3, 0.8  # the misfit over the noise's, and the `sharpness`, beyond which a grid is too coarse
_HALVED_ERROR = 0.25  # of the grid's error, that is left with pixels half as wide
_DOUBTFUL = 0.05, 0.09  # relative errors of a region, between which the materials' own variation fades in
_MOST = 0.75  # of the pixels must have settled; those within metal may creep on, since hardly a ray sees them
_EMPTY = 0.01  # the basis value against which the change of an empty image counts
_RESOLVED = 60  # times the default tolerance is 0.03 of the noise, or a third of the error of a region's mean
_NOISELESS = 0.05  # of the data, which takes the noise's place where there is none


@dataclass(frozen=True, eq=False)
class Stage:
    """What a problem is set up from: images, the covariances of their edges and of the grid's error, and when."""

    images: np.ndarray
    contrast: np.ndarray
    grid_error: np.ndarray
    excess: float  # of the pilot's misfit over the noise
    iteration: int


def stage_of(term: LikelihoodTerm, images: np.ndarray, iteration: int) -> Stage:
    """From a `term` that allows for no error of the grid, and `images` that about fit it."""
    contrast, excess = edge_contrast(term, images), excess_misfit(term, term.residuals(term.paths(images)))
    return Stage(images, contrast, grid_error(term, excess, contrast), excess, iteration)


def automatic_problem(
    likelihood: Likelihood,
    anchors: list[np.ndarray],
    noise: np.ndarray,
    stage: Stage,
    support: np.ndarray,
    smoothing: float,
) -> tuple[LikelihoodTerm, SharedEdges]:
    doubt = float(np.interp(precision(likelihood, anchors).relative_errors().max(), _DOUBTFUL, (0, 1)))
    doubt = max(doubt, likelihood.model.acquisition.has_narrow_channel())  # beyond it, the data leave the mix open
    term = LikelihoodTerm(likelihood, anchors, noise, stage.grid_error)
    prior = SharedEdges(term, Preconditioner(term, support).whitening, stage.contrast, support, smoothing, doubt)
    prior.measure_noise(term.residuals(term.paths(stage.images)))
    return term, prior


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
    ) -> None:
        self._likelihood, self._support, self._smoothing = likelihood, support, smoothing
        self._tolerance, self._history = tolerance, history
        anchors = likelihood.water_anchors()
        self._noise = typical_covariance(likelihood, anchors)
        self._term = LikelihoodTerm(likelihood, anchors, self._noise, np.zeros_like(self._noise))
        rule = StoppingRule(likelihood.model.materials, [], 0.0, start)
        self._run = PrimalDual(likelihood.model, start, self._term, Prior(support), rule, None)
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
        images = self._run.images
        if self._stage is None and self.iteration == _PILOT:
            self._begin(stage_of(self._term, images, _PILOT))
        elif (
            self._stage is not None
            and self._stage.iteration < self.iteration == _REFINE
            and self._is_too_coarse(self._stage)
        ):
            self._begin(
                Stage(halved(images), self._stage.contrast, self._stage.grid_error * _HALVED_ERROR, 0.0, _REFINE)
            )
        self._run.step()

    def _is_too_coarse(self, stage: Stage) -> bool:
        if not self._term.acquisition.can_change_grid or self._support.ndim > 2 or max(self._support.shape) > _SMALL:
            return False
        return (
            stage.excess > _COARSE and not self._run.has_retreated and sharpness(self._term, self._run.images) > _SHARP
        )

    def _begin(self, stage: Stage) -> None:
        likelihood, support, anchors = self._likelihood, self._support, self._term.anchors
        del self._run, self._term
        if stage.images.shape[1:] != support.shape:
            likelihood, support = likelihood.on(likelihood.model.grid.halved()), support.repeat(2, 0).repeat(2, 1)
            anchors = likelihood.anchors_of(stage.images)
        self._stage = stage
        self._term, self._edges = automatic_problem(likelihood, anchors, self._noise, stage, support, self._smoothing)
        prior = Combined([self._edges, Physical(likelihood.extreme_ratios, support, stage.images.dtype)], stage.images)
        rule = NoiseRule(
            self._term, self._tolerance, stage.images, int(self._support.sum()), stage.iteration + _APPROACH
        )
        schedule = Schedule(stage.iteration, first_round=stage.iteration + ROUND, approach=stage.iteration + _APPROACH)
        self._run = PrimalDual(
            likelihood.model, stage.images, self._term, prior, rule, self._history, schedule, self._on_own_grid
        )

    def _on_own_grid(self, images: np.ndarray) -> np.ndarray:
        if images.shape[1:] == self._support.shape:
            return images
        return images.reshape(len(images), len(self._support), 2, -1, 2).mean(axis=(2, 4))

    def solution(self) -> np.ndarray:
        images = self._run.images
        return self._on_own_grid(pixel_means(images, sharpness(self._term, images))) * self._support

    def fitted_paths(self) -> list[np.ndarray]:
        return self._run.fitted_paths()

    def errors(self, region: np.ndarray) -> np.ndarray:
        """For each material, the standard error of the solution's mean over `region`."""
        if region.shape != self._edges.support.shape:
            region = region.repeat(2, 0).repeat(2, 1)
        return region_errors(self._term, self._edges, self._run.images, region)

    def state(self) -> State:
        return self._run.state() | ({} if self._stage is None else prefixed("stage", vars(self._stage)))

    def restore(self, state: State) -> None:
        if stage := part_of(state, "stage"):
            self._begin(
                Stage(
                    stage["images"],
                    stage["contrast"],
                    stage["grid_error"],
                    float(stage["excess"]),
                    int(stage["iteration"]),
                )
            )
        self._run.restore(state)


class NoiseRule(StoppingRule):
    """Met when the best determined image has settled, and the data could not tell the images' last change.

    The second covers every mix of materials, each in proportion to how well it is determined.
    """

    def __init__(self, term: LikelihoodTerm, tolerance: float, start: np.ndarray, pixels: int, due: int) -> None:
        super().__init__(term.likelihood.model.materials, [], tolerance, start)
        self.due = due
        self._term, self._unknowns = term, pixels * len(start)

    def _change(self, images: np.ndarray) -> float:
        term, move, best = self._term, images - self.images, np.linalg.inv(self._term.root)[0]
        most = float(np.quantile(np.abs(mix(best, move)), _MOST))
        size = max(rms(mix(best, images)), _EMPTY * float(np.abs(best).max()))
        moved = norm(term.along(term.paths(move)))
        return max(most / size, moved / max(_RESOLVED * self._unknowns**0.5, _NOISELESS * term.size))
