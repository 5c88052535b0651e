"""What the benchmarks share."""

import resource
import time
import warnings

import numba
import numpy as np
from odl.applications import tomo

warnings.filterwarnings("ignore", ".*astra_cpu.*too slow", RuntimeWarning)


def best_time(function, repeats=5):
    """The shortest of several calls, after one that compiles and warms the caches."""
    function()
    return min(timed(function)[1] for _ in range(repeats))


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def astra_iteration(space, geometry):
    """Seconds that ODL with astra_cpu needs to take two images forward and back."""
    transform, image = tomo.RayTransform(space, geometry, impl="astra_cpu"), space.one()
    return min(timed(lambda: [transform.adjoint(transform(image)) for _ in range(2)])[1] for _ in range(2))


def projector_pair(model):
    """Seconds for one projection and backprojection of all materials, through the model's linear part."""
    H, rng = model.derivative(model.domain.zero()), np.random.default_rng(0)
    x = model.domain.element([rng.random(model.space.shape) for _ in model.materials])

    def pair():
        x[0].data.flat[0] += 1  # the model remembers its last projection
        H.adjoint(H(x))

    return best_time(pair, 2 if model.space.ndim == 3 else 7)


print(f"threads: {numba.get_num_threads()}")
