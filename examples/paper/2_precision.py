"""CPD on data that are consistent with the linear model, in single and double precision."""

import contextlib
import time

import matplotlib.pyplot as plt
from study import options, plot_metrics, true_gamma

import odl_spectral as osp

args = options(__doc__, coarsen=(1, 8), iterations=(1_000_000, 300), minutes=(60.0, 1.0))
histories, began = {}, time.monotonic()
for dtype, share in (("float32", 1 / 3), ("float64", 1)):
    model = osp.paper_model("small", coarsen=args.coarsen, dtype=dtype)
    truth = osp.paper_phantom("disc").basis(model.space)
    data = model.derivative(model.domain.zero())(truth)
    f, g, K = osp.tv_problem(model, data, true_gamma(model, truth), linear=True)

    def watch_the_clock(x, deadline=began + 60 * args.minutes * share):
        if time.monotonic() > deadline:
            raise TimeoutError

    histories[dtype] = osp.History(truth)
    with contextlib.suppress(TimeoutError):
        osp.ncpd(model.domain.zero(), f, g, K, args.iterations, callback=watch_the_clock, history=histories[dtype])

for dtype, history in histories.items():
    errors = history["D_b"]
    marks = [n for n in (10**3, 10**4, 3 * 10**4, 10**5, 2 * 10**5, 5 * 10**5) if n <= len(errors)]
    print(f"{dtype} D_b:", ", ".join(f"{errors[n - 1]:.1e} at {n}" for n in [*marks, len(errors)]))
figure = plt.figure(figsize=(12, 5.5), layout="constrained")
plot_metrics(figure, dict(reversed(histories.items())))
figure.savefig(args.output / "2_precision.png", dpi=90)
