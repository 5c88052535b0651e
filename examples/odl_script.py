"""An existing ODL script, with its own space, geometry, phantom and ray transform, becomes spectral."""

import matplotlib.pyplot as plt
import odl
from odl.applications import tomo

import odl_spectral as osp

# The script as it was. Its lengths are taken as mm.
space = odl.uniform_discr([-100, -100], [100, 100], [96, 96], dtype="float32")
geometry = tomo.cone_beam_geometry(space, src_radius=500, det_radius=500, num_angles=150)
ray_transform = tomo.RayTransform(space, geometry, impl="astra_cpu")
phantom = odl.core.phantom.shepp_logan(space, modified=True)

# What it gains: the skull becomes bone, and the rest water.
channels = [osp.Channel(ray_transform, osp.Spectrum.tube(kvp, filters={"Al": 4.0})) for kvp in (80, 140)]
model = osp.SpectralModel(space, ["water", "bone"], channels)
skull = phantom.data > 0.9
truth = model.domain.element([5 * phantom.data * ~skull, 1.0 * skull])
x, errors = model.domain.zero(), []
osp.preconditioned(
    x, model, model(truth), 60, tolerance=0, callback=lambda x: errors.append((x - truth).norm() / truth.norm())
)
print(f"basis error {errors[0]:.2f} after 1 iteration, {errors[-1]:.2f} after {len(errors)}")

figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
for axes, material, image in zip(panels, model.materials, x, strict=True):
    axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=0, vmax=1.6)
    axes.set(title=material.name, xticks=[], yticks=[])
figure.savefig("odl_script.png")
