"""A prior built from ODL's functionals: a Huber norm of each basis image's gradient, and no negative values."""

import matplotlib.pyplot as plt
import odl

import odl_spectral as osp

model = osp.paper_model("small", coarsen=2)
truth = osp.paper_phantom("disc").basis(model.space)
data = osp.simulate(model, truth, photons=1e5).data

gradient = osp.Gradient(model.space)
huber = 0.02 * odl.functionals.Huber(gradient.range, gamma=0.005)
penalties = [(huber, gradient * odl.ComponentProjection(model.domain, k)) for k in range(len(model.materials))]
penalties.append((odl.functionals.IndicatorNonnegativity(model.domain), odl.IdentityOperator(model.domain)))

x, errors = model.domain.zero(), []
osp.preconditioned(
    x, model, data, penalties=penalties, callback=lambda x: errors.append((x - truth).norm() / truth.norm())
)
print(f"basis error {errors[0]:.2f} after 1 iteration, {errors[-1]:.2f} after {len(errors)}")

figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
for axes, material, image in zip(panels, model.materials, x, strict=True):
    axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=0, vmax=1.2)
    axes.set(title=material.name, xticks=[], yticks=[])
figure.savefig("odl_penalty.png")
