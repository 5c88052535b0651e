"""The default solver against NCPD with ODL's functionals, on the problem of examples/odl_penalty.py."""

import time

import numpy as np
import odl
import timing  # noqa: F401 (it prints the number of threads)
from odl import functionals

import odl_spectral as osp

model = osp.paper_model("small", coarsen=2)
data = osp.simulate(model, osp.paper_phantom("disc").basis(model.space), photons=1e5).data
gradient = osp.Gradient(model.space)
scale = 20.0  # NCPD needs the gradients' norm near the model's; the default solver does not care
edges = [scale * gradient * odl.ComponentProjection(model.domain, k) for k in range(2)]
huber, sign = 1e-3 * functionals.Huber(gradient.range, gamma=0.1), functionals.IndicatorNonnegativity(model.domain)
penalties = [(huber, edges[0]), (huber, edges[1]), (sign, odl.IdentityOperator(model.domain))]


def default(x, count, callback):
    osp.preconditioned(x, model, data, count, penalties=penalties, support=None, tolerance=0, callback=callback)


def ncpd(x, count, callback):
    g = functionals.SeparableSum(osp.LeastSquares(data), huber, huber)
    osp.ncpd(x, sign, g, odl.BroadcastOperator(model, *edges), count, callback=callback)


# The two have different fixed points on noisy data, so each is measured against its own last iterate.
for solver, count in ((default, 1000), (ncpd, 15_000)):
    solver(model.domain.zero(), 2, None)  # compile
    x, seconds, iterates, began = model.domain.zero(), [], [], time.perf_counter()

    def keep(x, seconds=seconds, iterates=iterates, began=began, every=count // 1000):
        seconds.append(time.perf_counter() - began)
        if len(seconds) % every == 0:
            iterates.append((len(seconds), x.asarray().copy()))

    solver(x, count, keep)
    for target in (1e-2, 1e-3):
        first = next(n for n, images in iterates if np.linalg.norm(images - x.asarray()) < target * x.norm())
        print(f"{solver.__name__}: within {target:g} after {first} of {count} iterations, {seconds[first - 1]:.1f} s")
