"""Two arcs of 90°: bounds on the variation along x and along y, beside the default method."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import odl

import odl_spectral as osp

warnings.simplefilter("ignore", osp.SpectralWarning)  # that the views cannot determine the images
channels = []
for kvp, start in ((80, 0), (140, 90)):
    angles = np.radians(start + np.arange(0, 90, 1.5))
    rays = osp.fan_geometry(angles, source_to_axis=1000, source_to_detector=1500, bins=128, bin_size=3.0)
    channels.append(osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6.0})))
model = osp.SpectralModel(osp.image_space((64, 64), 3.8), ["water", "bone"], channels)

E = osp.Ellipse
ribs = [E((92 * np.cos(t), 92 * np.sin(t)), 7, (-1, 1)) for t in np.arange(0.2, 6.2, 0.75)]
parts = [
    E((0, 0), 108, (1, 0)),
    E((-45, 5), 32, (-0.74, 0)),
    E((45, 5), 30, (-0.74, 0)),
    E((0, -58), 16, (-0.45, 0.45)),
]
truth = osp.Phantom(model.materials, parts + ribs).basis(model.space)
scan = osp.simulate(model, truth, photons=1e7)

# Directional total variation. The bounds are the truth's here; on a real scan they are chosen by eye.
gradient, penalties = osp.Gradient(model.space), []
for k in range(2):
    for axis in range(2):
        along = odl.ComponentProjection(gradient.range, axis) * gradient * odl.ComponentProjection(model.domain, k)
        L = odl.BroadcastOperator(along)
        penalties.append((osp.TVBall(L.range, float(np.abs(along(truth).data).sum())), L))
penalties.append((odl.functionals.IndicatorNonnegativity(model.domain), odl.IdentityOperator(model.domain)))
results = {
    "directional total variation": osp.reconstruct(scan, penalties=penalties, iterations=500, tolerance=0),
    "default": osp.reconstruct(scan),
}

figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
errors = {}
for axes, (name, result) in zip(panels, results.items(), strict=True):
    errors[name] = (result.basis - truth).norm() / truth.norm()
    print(f"{name}: basis error {errors[name]:.1%}")
    axes.imshow(result.basis[1].data.T, origin="lower", cmap="gray", vmin=-0.1, vmax=1)
    axes.set(title=f"bone, {name}", xticks=[], yticks=[])
figure.savefig("two_arcs.png")
