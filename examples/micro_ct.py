"""A dual-energy micro-CT volume from files on disk: bone mineral density in a sample that is longer than the volume."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import odl_spectral as osp

# Stand in for the scanner, and write a scan file with its data. For your own, `odl-spectral init` starts that file.
mineral = osp.Material("hydroxyapatite", formula="Ca10(PO4)6(OH)2", density=3.16)
angles = np.arange(72) * 2 * np.pi / 72
rays = osp.cone_geometry(angles, source_to_axis=100, source_to_detector=300, bins=56, rows=48, bin_size=1.2)
tubes = osp.Spectrum.tube(50, filters={"Al": 1.0}), osp.Spectrum.tube(90, filters={"Cu": 0.3})
model = osp.SpectralModel(osp.image_space((44, 44, 24), 0.5), ["water", mineral], [osp.Channel(rays, t) for t in tubes])
places = {200: (-4.5, 0, 2), 400: (4.5, 0, -2), 800: (0, 4.5, 0)}  # by mg/ml
beads = {mg: osp.Ellipse(at, 2.8, (-mg / 3160, mg / 3160)) for mg, at in places.items()}
sample = osp.Phantom(model.materials, [osp.Ellipse((0, 0), 9.5, (1, 0)), *beads.values()])
folder = Path("micro_ct")
osp.save_scan(osp.simulate(model, sample, photons=5e4, rays_per_cell=2), folder / "scan.toml", overwrite=True)

# With an output, an interrupted run resumes. A volume that exceeded `memory` would work through temporary files.
scan = osp.load_scan(folder / "scan.toml")
result = osp.reconstruct(scan, memory=2e9, output=folder / "result.h5", overwrite=True)
osp.save_tiff(density := result.concentration("hydroxyapatite"), folder / "mineral.tif", overwrite=True)

found = {}
for true, bead in beads.items():
    value = osp.measure(scan, result, bead.mask(result.space, margin=0.8))["hydroxyapatite"]
    found[true] = value, true
    print(f"{value.value:.0f} ± {value.error:.0f} mg/ml of hydroxyapatite, truly {true}")

figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for axes, title, plane in zip(panels, ("axial", "coronal"), (density.data[:, :, 12], density.data[:, 22]), strict=True):
    shown = axes.imshow(plane.T, origin="lower", cmap="gray", vmin=0, vmax=900)
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown, label="hydroxyapatite, mg/ml")
figure.savefig("micro_ct.png", dpi=80)
