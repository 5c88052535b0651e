"""How long the automatic method will take."""

import functools
import time
from collections.abc import Callable

from .._compute import threads
from .._compute.arrays import blocks
from .._statistics.likelihood import Likelihood

QUICK, SLOW = 28, 130  # the usual iterations of the automatic method, and under a given prior
_SET_UP = 8  # iterations' worth, with the start from half the resolution
_PROJECTIONS = 1.5  # in an iteration, with its share of those that begin and end a round
_RAY_WORK = 0.8  # in an iteration, over one evaluation of the likelihood
_PRIOR_SECONDS = 25e-9  # in an iteration on one thread, for each pixel, axis and pair of materials
_ONCE = 3.0  # seconds; what takes longer is not timed again


def forecast(likelihood: Likelihood) -> float:
    """Seconds for the usual iterations, from the time of one projection and of some rays' likelihood."""
    acquisition, images = likelihood.model.acquisition, likelihood.model.zeros() + 1
    projection = _seconds(lambda: acquisition.projector.transpose(acquisition.projector.forward(images)))
    serial = _PRIOR_SECONDS * images.size * len(images) * (images.ndim - 1)
    with threads.at_most(1):
        for n, rays in enumerate(acquisition.sets):
            views, *others = blocks(rays.shape)
            paths = likelihood.water_paths(n, views)
            serial += _RAY_WORK * (1 + len(others)) * _seconds(functools.partial(likelihood.expand, n, paths, views))
    return (QUICK + _SET_UP) * (_PROJECTIONS * projection + serial / threads.thread_count(4 * images.size))


def _seconds(function: Callable[[], object]) -> float:
    """The first call may compile, or build tables."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 4 and min(times) < _ONCE):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)
