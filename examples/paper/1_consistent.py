"""Convergence on consistent data: NCPD on the nonlinear model, beside CPD on the linear one."""

import matplotlib.pyplot as plt
from study import options, plot_metrics, true_gamma

import odl_spectral as osp

args = options(__doc__, coarsen=(1, 8), iterations=(10_000, 300))
model = osp.paper_model("small", coarsen=args.coarsen)
truth = osp.paper_phantom("disc").basis(model.space)
gamma = true_gamma(model, truth)

histories, images = {}, {}
for name, forward in (("NCPD", model), ("CPD", model.derivative(model.domain.zero()))):
    f, g, K = osp.tv_problem(model, forward(truth), gamma, linear=forward.is_linear)
    histories[name], images[name] = osp.History(truth), model.domain.zero()
    osp.ncpd(images[name], f, g, K, args.iterations, history=histories[name])

figure = plt.figure(figsize=(12, 8.5), layout="constrained")
curves, pictures = figure.subfigures(2, height_ratios=(2, 1))
plot_metrics(curves, histories)
for pair, material, true, found in zip(
    pictures.subplots(1, 4).reshape(2, 2), model.materials, truth, images["NCPD"], strict=True
):
    for axes, title, image in zip(pair, ("truth", "NCPD"), (true, found), strict=True):
        axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=0, vmax=1.5)
        axes.set(title=f"{material.name}, {title}", xticks=[], yticks=[])
figure.savefig(args.output / "1_consistent.png", dpi=90)
