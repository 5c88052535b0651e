"""A prior of your own from ODL's functionals: Huber's function of each basis image's gradient, and non-negativity."""

import matplotlib.pyplot as plt
import odl

import odl_spectral as osp

model = osp.paper_model("small", coarsen=2)
truth = osp.paper_phantom("disc").basis(model.space)
scan = osp.simulate(model, truth, photons=1e5)

gradient = osp.Gradient(model.space)
huber = 20 * odl.functionals.Huber(gradient.range, gamma=0.005)
penalties = [(huber, gradient * odl.ComponentProjection(model.domain, k)) for k in range(len(model.materials))]
penalties.append((odl.functionals.IndicatorNonnegativity(model.domain), odl.IdentityOperator(model.domain)))

result = osp.reconstruct(scan, penalties=penalties, weights="likelihood")  # minimises -ln L + Σ g(L x)
error = (result.basis - truth).norm() / truth.norm()
print(f"basis error {error:.3f} after {result.iterations} iterations")

# A prior biases the image. `measure` goes back to the data, and so does not depend on it.
found, bone = {}, osp.Material("bone").density * 1000 * truth[1].data
for n, insert in enumerate(osp.paper_phantom("disc").ellipses[1:4], 1):
    mask = insert.mask(model.space, margin=4)
    true, shown = bone[mask].mean(), result.concentration("bone").data[mask].mean()
    found[n] = (value := osp.measure(scan, result, mask)["bone"]), true
    print(f"insert {n}: {value.value:.0f} ± {value.error:.0f} mg/ml of bone, truly {true:.0f}; image {shown:.0f}")

figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
for axes, material, image in zip(panels, model.materials, result.basis, strict=True):
    axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=0, vmax=1.2)
    axes.set(title=material.name, xticks=[], yticks=[])
figure.savefig("odl_penalty.png")
