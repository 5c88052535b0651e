"""The stopping rule of the automatic method."""

import math
from collections.abc import Sequence

import numpy as np

from ..._compute.arrays import dot, mix, rms
from ..._types import State
from ..primal_dual.schedule import ROUND
from ..stopping import StoppingRule
from ..terms.likelihood_term import LikelihoodTerm
from .stage import Stage

_MOST = 0.75  # of the pixels must have settled; those within metal may creep on, since hardly a ray sees them
_EMPTY = 0.01  # the basis value against which the change of an empty image counts
_RESOLVED = 60  # times the default tolerance is 0.03 of the noise, or a third of the error of a region's mean
_NOISELESS = 0.05  # of the data, which takes the noise's place where there is none


class NoiseRule(StoppingRule):
    """Met when the best determined image has settled, and the data could not tell the images' last change.

    The second covers every mix of materials, each in proportion to how well it is determined.
    """

    def __init__(
        self,
        term: LikelihoodTerm,
        tolerance: float,
        stage: Stage,
        sampled_paths: Sequence[np.ndarray],
        support: np.ndarray,
        wanted: slice,
    ) -> None:
        """Only the `wanted` slices count. Those added to hold a long object are seen by few rays, and creep on."""
        super().__init__(term.likelihood.model.materials, [], tolerance, stage.images)
        if not stage.is_slow:
            self._least_window = ROUND
        self.due, self._term, self._wanted = stage.iteration + self._least_window, term, wanted
        self._paths, self._is_slow = self._wanted_paths(stage.images, sampled_paths), stage.is_slow
        unknowns = int(support[..., wanted].sum()) * len(stage.images)
        self._scale = max(_RESOLVED * unknowns**0.5, _NOISELESS * term.size)

    def _wanted_paths(self, images: np.ndarray, of_all: Sequence[np.ndarray] = ()) -> Sequence[np.ndarray]:
        if of_all and images[..., self._wanted].shape == images.shape:
            return of_all
        some = np.zeros_like(images)
        some[..., self._wanted] = images[..., self._wanted]
        return self._term.sampled_paths(self._term.paths(some))

    def _change(self, images: np.ndarray, paths: Sequence[np.ndarray]) -> float:
        term, best = self._term, np.linalg.inv(self._term.root)[0]
        now, paths = mix(best, images)[..., self._wanted], self._wanted_paths(images, paths)
        most = float(np.quantile(np.abs(now - mix(best, self.images)[..., self._wanted]), _MOST))
        size = max(rms(now), _EMPTY * float(np.abs(best).max()))
        changes, self._paths = term.along_sample(list(map(np.subtract, paths, self._paths))), paths
        pairs = zip(changes, term.sets, strict=True)
        moved = math.sqrt(sum(dot(part, part) * rays.shape[0] / len(part) for part, rays in pairs))
        return max(most / size, moved / self._scale)

    def _slack(self, before: float) -> float:
        """Where each round at least halves the change, far less is still to go than in a run that creeps."""
        return 2.0 if self.change < before / 2 and not self._is_slow else 1.0

    def restore(self, state: State) -> None:
        super().restore(state)
        self._paths = self._wanted_paths(self.images)
