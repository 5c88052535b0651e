"""How long the automatic method will take."""

import functools
import time
from collections.abc import Callable

from .._compute import threads
from .._compute.arrays import blocks
from .._solvers.automatic.run import AutomaticRun, may_be_refined
from .._solvers.automatic.stage import doubt, seems_slow
from .preparation import Prepared

QUICK, SLOW = 45, 130  # iterations, as a `Stage` is slow or not
_SET_UP = 6  # iterations' worth
_RAY_WORK = 0.8  # in an iteration, over one evaluation of the likelihood
_PRIOR_SECONDS = 80e-9  # in an iteration, for each pixel of each image that is smoothed, on one thread
_ONCE = 3.0  # seconds; what takes longer is not timed again


def forecast(ready: Prepared) -> tuple[int, float]:
    """Iterations and seconds, from the time of one projection and of some rays' likelihood on this machine."""
    likelihood, model = ready.likelihood, ready.likelihood.model
    is_slow = seems_slow(model)
    if may_be_refined(model):  # which multiplies the time, and on so small a grid is soon found out
        likelihood, is_slow = AutomaticRun(likelihood, model.zeros(), ready.problem.support, 1.0, 0.0, None).outlook()
        model = likelihood.model
    acquisition, is_doubtful, images = model.acquisition, doubt(likelihood, None) > 0, model.zeros() + 1
    projection = _seconds(lambda: acquisition.projector.transpose(acquisition.projector.forward(images)))
    serial = _PRIOR_SECONDS * images.size * (1 + is_doubtful)
    with threads.at_most(1):
        for n, rays in enumerate(acquisition.sets):
            views, *others = blocks(rays.shape)
            paths = likelihood.water_paths(n, views)
            serial += _RAY_WORK * (1 + len(others)) * _seconds(functools.partial(likelihood.expand, n, paths, views))
    count = SLOW if is_doubtful or is_slow else QUICK
    return count, (count + _SET_UP) * (projection + serial / threads.thread_count(4 * images.size))


def _seconds(function: Callable[[], object]) -> float:
    """The first call may compile, or build tables."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 4 and min(times) < _ONCE):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)
