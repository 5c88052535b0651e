"""What the automatic method learns from rough images before it sets up its problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.forward import ForwardModel
from ..._model.information import precision
from ..._model.likelihood import Likelihood
from ..._physics.materials import is_contrast_agent
from ..terms.likelihood_term import LikelihoodTerm
from .grid_error import edge_contrast, excess_misfit, grid_error, halved
from .pilot import Pilot

_TRUSTED = 0.5  # the `share` of a pilot whose paths are about right
_METAL = 1.5  # times the densest basis material that is no contrast agent
_SPECK = 1e-3  # of the pixels; fewer that are so dense may be noise
_HALVED_ERROR = 0.25  # of the grid's error, that is left with pixels half as wide
_DOUBTFUL = 0.05, 0.09  # relative errors of a region, between which the materials' own variation fades in


@dataclass(frozen=True, eq=False)
class Stage:
    """What a problem is set up from.

    Attributes
    ----------
    contrast, grid_error
        The covariances of the edges of the `images`, and of the error of their paths.
    excess
        The pilot's misfit over the noise.
    share
        Of the way from the paths through water to those of the images, where the first tangent lies.
    is_slow
        Whether some mix of materials will settle long after the rest: with more than two of them, few counts, metal,
        or channels that have rays of their own. Edges that are taken before then would keep its errors for good.
    """

    images: np.ndarray
    contrast: np.ndarray
    grid_error: np.ndarray
    excess: float
    iteration: int
    share: float
    is_slow: bool

    def refined(self, images: np.ndarray, iteration: int) -> "Stage":
        """The next one, with pixels half as wide. It is slow, since the rays are too few for those."""
        return Stage(halved(images), self.contrast, self.grid_error * _HALVED_ERROR, 0.0, iteration, 1.0, True)


def first_stage(term: LikelihoodTerm, pilot: Pilot) -> Stage:
    """From a `term` that allows for no error of the grid, and a `pilot` that about fits it."""
    images, likelihood = pilot.images, term.likelihood
    contrast, excess = edge_contrast(term, images), excess_misfit(term, pilot.residuals)
    is_slow = seems_slow(likelihood.model) or pilot.has_struggled or _has_metal(likelihood, images)
    is_slow = is_slow or doubt(likelihood, term.anchors) > 0
    error = grid_error(term, excess, contrast)
    return Stage(images, contrast, error, excess, pilot.iteration, 0.0 if is_slow else _TRUSTED, is_slow)


def seems_slow(model: ForwardModel) -> bool:
    """As far as the scanner alone tells."""
    return len(model.materials) > 2 or len(model.acquisition.sets) > 1


def doubt(likelihood: Likelihood, anchors: Sequence[np.ndarray] | None) -> float:
    """From 0 to 1, how far the data leave the mix of materials open, as they do beyond a narrow channel."""
    if likelihood.model.acquisition.has_narrow_channel():
        return 1.0
    return float(np.interp(precision(likelihood, anchors).relative_errors().max(), _DOUBTFUL, (0, 1)))


def _has_metal(likelihood: Likelihood, images: np.ndarray) -> bool:
    bulk = np.diag([float(not is_contrast_agent(material)) for material in likelihood.model.materials])
    return bool(np.mean(likelihood.water_lengths(images) > _METAL * likelihood.water_lengths(bulk).max()) > _SPECK)
