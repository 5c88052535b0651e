"""Convergence of NCPD on data with the noise of 10⁷ photons, with γ at 98 % of the truth's."""

import matplotlib.pyplot as plt
from study import METRICS, options, plot_metrics, true_gamma

import odl_spectral as osp

args = options(__doc__, coarsen=(1, 8), iterations=(10_000, 300))
model = osp.paper_model("small", coarsen=args.coarsen)
truth = osp.paper_phantom("disc").basis(model.space)
scan = osp.simulate(model, truth, photons=1e7)
result = osp.reconstruct(scan, "ncpd", 0.98 * true_gamma(model, truth), args.iterations, tolerance=0)

figure = plt.figure(figsize=(9, 5.5), layout="constrained")
plot_metrics(figure, {"NCPD": result.history}, METRICS[:6])
figure.savefig(args.output / "3_noisy.png", dpi=90)
