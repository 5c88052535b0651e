"""A clinical dual-energy scan with fast kVp switching: monoenergetic images, an iodine map, and lesions with errors."""

import matplotlib.pyplot as plt
import numpy as np

import odl_spectral as osp

# The two voltages alternate from view to view, so no ray is measured twice. A bowtie thickens towards the fan's edges.
bowtie = 6 + 20 * np.linspace(-1, 1, 256) ** 2
channels = []
for kvp, angles in zip((80, 140), osp.scan_angles("switching", 480), strict=True):
    rays = osp.fan_geometry(angles, source_to_axis=570, source_to_detector=1040, bins=256, bin_size=2.5, curved=True)
    channels.append(osp.Channel(rays, osp.Spectrum.tube(kvp).filtered("Al", bowtie)))
iodine = osp.Material("iodine", density=0.001)  # so that a basis value of 1 is 1 mg/ml
model = osp.SpectralModel(osp.image_space((128, 128), 2.6), ["water", iodine], channels)

E = osp.Ellipse
regions = {"aorta": E((10, -30), 14, (0, 8)), "lesion": E((-70, 20), 12, (0, 1.5)), "cyst": E((70, 10), 12, (0.02, 0))}
body = osp.Phantom(model.materials, [E((0, 0), (150, 110), (1, 0)), *regions.values()])
scan = osp.simulate(model, body, photons=1e6, rays_per_cell=3)  # or osp.Scan(model, your_sinograms)

result = osp.reconstruct(scan)
found = {}
for name, region in regions.items():
    value = osp.measure(scan, result, region.mask(model.space, margin=3))["iodine"]
    found[name] = value, region.values[1]
    print(f"{name}: {value.value:.2f} ± {value.error:.2f} mg/ml of iodine, truly {region.values[1]:g}")

images = {
    "50 keV, HU": (result.monochromatic(50, "HU"), -100, 200),
    "virtual non-contrast, HU": (result.virtual_non_contrast(70, "HU"), -50, 50),
    "iodine, mg/ml": (result.concentration("iodine"), -0.5, 3),
}
figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
for axes, (title, (image, low, high)) in zip(panels, images.items(), strict=True):
    figure.colorbar(axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=low, vmax=high))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("clinical.png", dpi=80)
