"""The TV ball swapped for a penalty built from ODL's functionals: a Huber norm of each basis image's gradient."""

import matplotlib.pyplot as plt
import odl

import odl_spectral as osp

model = osp.paper_model("small", coarsen=2)
truth = osp.paper_phantom("disc").basis(model.space)
data = osp.simulate(model, truth, photons=1e5).data

gradient = osp.Gradient(model.space)
scale = 20.0  # brings the gradients' norm near the model's, as the paper's α does
edges = [scale * gradient * odl.ComponentProjection(model.domain, k) for k in range(len(model.materials))]
L = odl.BroadcastOperator(model, *edges)
penalty = 1e-3 * odl.functionals.Huber(gradient.range, gamma=0.1)
g = odl.functionals.SeparableSum(osp.LeastSquares(data), penalty, penalty)
f = odl.functionals.IndicatorNonnegativity(model.domain)

x, errors = model.domain.zero(), []
osp.ncpd(x, f, g, L, 400, callback=lambda x: errors.append((x - truth).norm() / truth.norm()))
print(f"basis error {errors[0]:.2f} after 1 iteration, {errors[-1]:.2f} after {len(errors)}")

figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
for axes, material, image in zip(panels, model.materials, x, strict=True):
    axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=0, vmax=1.2)
    axes.set(title=material.name, xticks=[], yticks=[])
figure.savefig("odl_penalty.png")
