"""The Fisher information F of a sample of the views, which stands for that of the whole scan."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .likelihood import Likelihood

GRAZING = 0.2  # of the longest path: shorter rays only graze the object

_SAMPLED_RAYS = 40_000  # in all sets together: views are skipped as long as about so many rays are left
_FEWEST_VIEWS = 12  # that the sample keeps of each set


class RaySample(NamedTuple):
    """Some views of one set of rays.

    Attributes
    ----------
    ray_set
        The number of the set.
    water_lengths
        ``[view, cell]``: the length of water, in mm, that attenuates as much as the object.
    information
        ``[material, material, ray]``: F in 1/mm², with the views and cells along one axis.
    """

    ray_set: int
    water_lengths: np.ndarray
    information: np.ndarray


def sample_information(likelihood: Likelihood, points: Sequence[np.ndarray] | None = None) -> Iterator[RaySample]:
    """Yield a sample of each set of rays, with F at that set's paths in `points`, or else at those through water."""
    sets = likelihood.model.acquisition.sets
    ray_count = sum(math.prod(ray_set.shape) for ray_set in sets)
    for number, ray_set in enumerate(sets):
        stride = min(ray_count // _SAMPLED_RAYS, ray_set.shape[0] // _FEWEST_VIEWS)
        views = slice(None, None, max(1, stride))
        if points is None:
            paths = likelihood.water_paths(number, views)
        else:
            paths = np.ascontiguousarray(points[number][:, views])
        water_lengths = likelihood.water_lengths(paths).reshape(paths.shape[1], -1)
        information = likelihood.score_and_information(number, paths, views)[1]
        yield RaySample(number, water_lengths, information)
