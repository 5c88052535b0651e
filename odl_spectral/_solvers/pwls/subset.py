"""The views and rays from which Γ and the mean of W are estimated, at a fraction of the cost of all."""

import math

import numpy as np

from ..._model.acquisition import Acquisition
from ..._scan.resampling import Selection
from ..._statistics.likelihood import Likelihood
from .data_term import require_finite

_SUBSET_RAYS = 2**16  # the least that the subset of the views keeps
_SUBSET_VIEWS = 16  # the least that it keeps of each set of rays
_SELECTED_RAYS = 2**17  # about so many of the subset's rays enter an estimate


class ViewSubset:
    """Evenly spaced views of a scan, or all views if the scan is small or has a projector of its own.

    One round ends at the images with which the next begins, and both need their paths. So those are kept in between.

    Attributes
    ----------
    likelihood
        That of these views.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = _select_views(likelihood)
        self._kept_paths: list[np.ndarray] | None = None

    def project(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the paths through `images` in mm, ``[material, *rays]`` for each set of rays, and keep them."""
        self._kept_paths = self.likelihood.model.acquisition.projector.forward(images)
        return self._kept_paths

    def take_paths(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the paths through `images`, which are the kept ones if there are any, and keep them no longer."""
        paths = self._kept_paths or self.project(images)
        self.forget_paths()
        return paths

    def forget_paths(self) -> None:
        """Drop the kept paths. That is necessary whenever the images change after they were projected."""
        self._kept_paths = None


def _select_views(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood of every n-th view, for the largest n that leaves enough rays and views."""
    acquisition = likelihood.model.acquisition
    fewest_views = min(rays.shape[0] for rays in acquisition.sets)
    stride = min(count_rays(acquisition) // _SUBSET_RAYS, fewest_views // _SUBSET_VIEWS)
    if stride < 2 or not acquisition.can_change_grid:
        return likelihood
    return likelihood.for_scan(likelihood.scan.select(Selection(views=slice(None, None, stride))))


def count_rays(acquisition: Acquisition) -> int:
    """Return the number of distinct rays."""
    return sum(math.prod(rays.shape) for rays in acquisition.sets)


def select_rays(values: np.ndarray, acquisition: Acquisition, ray_set: int) -> np.ndarray:
    """Return every n-th ray of `values` ``[..., *rays]``, which are for some views of a set, as float64 ``[..., ray]``.

    n is odd, and is 1 unless there are many rays.
    """
    stride = (count_rays(acquisition) // _SELECTED_RAYS) | 1
    ray_axes = len(acquisition.sets[ray_set].shape)
    selected = values.reshape(*values.shape[:-ray_axes], -1)[..., ::stride]
    require_finite(selected)
    return selected.astype(float)
