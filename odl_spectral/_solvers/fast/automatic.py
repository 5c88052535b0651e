"""The default method when the user gives no prior and no weights: the likelihood, under shared edges."""

import numpy as np

from ..._compute.arrays import mix, norm, rms
from ..._model.information import precision, typical_covariance
from ..._model.likelihood import Likelihood
from ..._types import State
from ..history import History
from ..stopping import StoppingRule
from .grid_error import edge_contrast, grid_error, pixel_means, sharpness
from .iteration import PrimalDual
from .likelihood_term import LikelihoodTerm
from .preconditioner import Preconditioner
from .priors.combined import Combined
from .priors.edges import SharedEdges
from .priors.physical import Physical
from .priors.prior import Prior
from .schedule import ROUND, Schedule

_PILOT = 10  # iterations with no prior, after which the residual shows what the pixels cannot fit
_APPROACH = 10  # more, on the real problem, before its exact steps
_DOUBTFUL = 0.03, 0.06  # relative errors of a region, between which the materials' own variation fades in
_MOST = 0.75  # of the pixels must have settled; those within metal may creep on, since hardly a ray sees them
_EMPTY = 0.01  # the basis value against which the change of an empty image counts
_RESOLVED = 60  # times the default tolerance is 0.03 of the noise, or a third of the error of a region's mean
_NOISELESS = 0.05  # of the data, which takes the noise's place where there is none


def automatic_problem(
    term: LikelihoodTerm, noise: np.ndarray, images: np.ndarray, support: np.ndarray, smoothing: float
) -> tuple[LikelihoodTerm, SharedEdges]:
    """The data term and the prior, from a `term` with the floor `noise` alone and `images` that about fit it."""
    contrast, paths = edge_contrast(term, images), term.paths(images)
    term = LikelihoodTerm(term.likelihood, term.anchors, noise, grid_error(term, term.residuals(paths), contrast))
    doubt = float(np.interp(precision(term.likelihood, term.anchors).relative_errors().max(), _DOUBTFUL, (0, 1)))
    prior = SharedEdges(term, Preconditioner(term, support).whitening, contrast, support, smoothing, doubt)
    prior.measure_noise(term.residuals(paths))
    return term, prior


class AutomaticRun:
    """A short pilot run, and then the real one from its images."""

    def __init__(
        self,
        likelihood: Likelihood,
        start: np.ndarray,
        support: np.ndarray,
        smoothing: float,
        tolerance: float,
        history: History | None,
    ) -> None:
        self._model, self._support, self._smoothing = likelihood.model, support, smoothing
        self._tolerance, self._history = tolerance, history
        anchors = likelihood.water_anchors()
        self._noise = typical_covariance(likelihood, anchors)
        self._term = LikelihoodTerm(likelihood, anchors, self._noise, np.zeros_like(self._noise))
        rule = StoppingRule(self._model.materials, [], 0.0, start)
        self._run = PrimalDual(self._model, start, self._term, Prior(support), rule, None)
        self._pilot: np.ndarray | None = None

    @property
    def iteration(self) -> int:
        return self._run.iteration

    @property
    def converged(self) -> bool:
        return self._run.converged

    @property
    def images(self) -> np.ndarray:
        return self._run.images

    def step(self) -> None:
        if self._pilot is None and self.iteration == _PILOT:
            self._begin(self.images)
        self._run.step()

    def _begin(self, pilot: np.ndarray) -> None:
        del self._run
        self._pilot = pilot
        self._term, prior = automatic_problem(self._term, self._noise, pilot, self._support, self._smoothing)
        rule = NoiseRule(self._term, self._tolerance, pilot, int(self._support.sum()))
        schedule = Schedule(_PILOT, first_round=_PILOT + ROUND, approach=_PILOT + _APPROACH)

        both = Combined([prior, Physical(self._term.likelihood.extreme_ratios, self._support, pilot.dtype)], pilot)
        self._run = PrimalDual(self._model, pilot, self._term, both, rule, self._history, schedule)

    def solution(self) -> np.ndarray:
        return pixel_means(self.images, sharpness(self._term, self.images)) * self._support

    def state(self) -> State:
        return self._run.state() | ({} if self._pilot is None else {"pilot": self._pilot})

    def restore(self, state: State) -> None:
        if "pilot" in state:
            self._begin(state["pilot"])
        self._run.restore(state)


class NoiseRule(StoppingRule):
    """Met when the best determined image has settled, and the data could not tell the images' last change.

    The second covers every mix of materials, each in proportion to how well it is determined.
    """

    def __init__(self, term: LikelihoodTerm, tolerance: float, start: np.ndarray, pixels: int) -> None:
        super().__init__(term.likelihood.model.materials, [], tolerance, start)
        self._term, self._unknowns = term, pixels * len(start)

    def _change(self, images: np.ndarray) -> float:
        term, move, best = self._term, images - self.images, np.linalg.inv(self._term.root)[0]
        most = float(np.quantile(np.abs(mix(best, move)), _MOST))
        size = max(rms(mix(best, images)), _EMPTY * float(np.abs(best).max()))
        moved = norm(term.along(term.paths(move)))
        return max(most / size, moved / max(_RESOLVED * self._unknowns**0.5, _NOISELESS * term.size))
