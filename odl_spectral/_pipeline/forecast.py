"""How long the default method will take."""

import functools
import time
from collections.abc import Callable

from .._compute import threads
from .._compute.arrays import blocks
from .._statistics.likelihood import Likelihood

QUICK = 28  # the usual iterations of the default method
SLOW = 130  # the usual iterations under a given prior

_SET_UP = 8  # iterations' worth of time goes into preparing, and into the start from half the resolution
_PROJECTIONS = 1.5  # pairs in an iteration, with its share of those that begin and end a round
_RAY_WORK = 0.8  # evaluations of the likelihood in an iteration
_PRIOR_SECONDS = 25e-9  # in an iteration on one thread, for each pixel, axis and pair of materials
_SLOW_CALL = 3.0  # seconds; what takes longer is timed only twice


def forecast(likelihood: Likelihood) -> float:
    """Estimate the seconds for the usual iterations, from the time of one projection and of some rays' likelihood."""
    acquisition = likelihood.model.acquisition
    images = likelihood.model.zeros() + 1
    projector = acquisition.projector
    projection = _time(lambda: projector.transpose(projector.forward(images)))

    on_one_thread = _PRIOR_SECONDS * images.size * len(images) * (images.ndim - 1)
    with threads.at_most(1):
        for number, ray_set in enumerate(acquisition.sets):
            all_views = blocks(ray_set.shape)
            paths = likelihood.water_paths(number, all_views[0])
            one_block = _time(functools.partial(likelihood.score_and_information, number, paths, all_views[0]))
            on_one_thread += _RAY_WORK * len(all_views) * one_block

    iteration = _PROJECTIONS * projection + on_one_thread / threads.thread_count(4 * images.size)
    return (QUICK + _SET_UP) * iteration


def _time(function: Callable[[], object]) -> float:
    """Return the least seconds of two to four calls. The first may compile, or build tables."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 4 and min(times) < _SLOW_CALL):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)
