"""Three tissues from two spectra on interleaved views, by stating that their volumes add up."""

import matplotlib.pyplot as plt
import numpy as np
import odl

import odl_spectral as osp

gland = osp.Material("gland", fractions={"H": 0.106, "C": 0.332, "N": 0.03, "O": 0.532}, density=1.02)
calcification = osp.Material("calcification", formula="Ca10(PO4)6(OH)2", density=3.16)
channels = []
for kvp, angles in zip((50, 80), osp.scan_angles("switching", 192), strict=True):
    rays = osp.fan_geometry(angles, source_to_axis=500, source_to_detector=1000, bins=128, bin_size=2.2)
    channels.append(osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 2.0})))
space = osp.image_space((64, 64), 2.15, dtype="float64")
model = osp.SpectralModel(space, ["adipose", gland, calcification], channels)

E = osp.Ellipse
parts = [E((0, 0), 64, (1, 0, 0)), E((14, 8), (30, 18), (-1, 1, 0), angle=0.5), E((-25, -25), (9, 16), (-1, 1, 0))]
parts += [E(centre, 1.2, (0, -1, 1)) for centre in ((10, 10), (18, 4), (22, 16), (-25, -22))]
truth = osp.Phantom(model.materials, parts).basis(space)
outline = truth[0] + truth[1] + truth[2]  # on a real scan, from a first reconstruction

each = [odl.ComponentProjection(model.domain, k) for k in range(3)]
penalties = [
    (odl.functionals.IndicatorZero(space).translated(outline), each[0] + each[1] + each[2]),
    (odl.functionals.IndicatorNonnegativity(model.domain), odl.IdentityOperator(model.domain)),
]
result = osp.reconstruct(osp.Scan(model, model(truth)), penalties=penalties, iterations=1000, tolerance=0)
error = np.sqrt(np.mean((result.basis - truth).asarray() ** 2))
print(f"RMS error of the fractions: {error:.1e}")

figure, panels = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for axes, material, image in zip(panels, model.materials, result.basis, strict=True):
    axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=0, vmax=1)
    axes.set(title=material.name, xticks=[], yticks=[])
figure.savefig("breast.png")
