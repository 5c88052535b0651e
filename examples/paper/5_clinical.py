"""The clinical curved-detector scanner: three values of γ, and NCPD's image as it iterates.

The paper's measured data are not public. These are simulated, from exact chords with 10⁶ photons.
"""

from study import options, plot_images, report, true_gamma

import odl_spectral as osp

args = options(__doc__, coarsen=(1, 8), iterations=(1000, 100))
model, phantom = osp.paper_model("clinical", coarsen=args.coarsen), osp.paper_phantom("de472")
scan = osp.simulate(model, phantom, photons=1e6)
gamma = true_gamma(model, phantom.basis(model.space))

# The paper's three values stand in these ratios. It shows converged images, so the fast solver makes them.
gammas = [ratio * gamma for ratio in (378.4 / 436.6, 1.0, 1455.2 / 436.6)]
results = dict(zip((f"γ = {value:.0f}" for value in gammas), osp.sweep(scan, gammas), strict=True))
images = {title: report(title, model, phantom, result.basis) for title, result in results.items()}
plot_images(images, model.space, args.output / "5_clinical_gamma.png")

f, g, K = osp.tv_problem(model, scan.data, gamma)
history, snapshots = osp.History(), {}


def keep(x):
    iteration = len(history["iteration"])
    if iteration in (30, 100, 500, 1000, 2000, args.iterations):
        snapshots[f"iteration {iteration}"] = report(f"NCPD, iteration {iteration}", model, phantom, x)


osp.ncpd(model.domain.zero(), f, g, K, args.iterations, callback=keep, history=history)
snapshots["converged (preconditioned)"] = list(images.values())[1]
plot_images(snapshots, model.space, args.output / "5_clinical_iterations.png")
