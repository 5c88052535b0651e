"""A real scan of a quail chest at three tube voltages, calibrated on itself from the name of its tissue.

The data are from the University of Helsinki Micro-CT Laboratory, published under MPL-2.0 at
github.com/evelyncueva/synergistic_multi_spectral_ct_dTV. Give the folder that holds the three
QuailChestPhantomA*_ct_project_2d.mat files.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("-o", "--output", type=Path, default=Path("quail"))
parser.add_argument("--quick", action="store_true", help="pixels three times as wide, and a quarter of the views")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

pixels = 92 if args.quick else 276
text = f"""format = 1
materials = ["water", "bone"]
geometry = {{beam = "fan", source_to_axis = 252.0, source_to_detector = 420.0}}
detector = {{bins = 552, bin_size = 0.2, offset = "auto", response = "integrating"}}
image = {{shape = [{pixels}, {pixels}], pixel_size = {66.24 / pixels}}}
"""
tubes = {"Low": (50, ""), "Mid": (80, "Al = 1.0"), "High": (120, "Cu = 0.5")}  # as published
for name, (kvp, filters) in tubes.items():
    text += f"""
[[channel]]
data = {{file = '{args.folder.resolve()}/QuailChestPhantomA{name}_ct_project_2d.mat', variable = "CtData/sinogram"}}
angles = {{start = 0.0, step = 0.5}}
spectrum = {{kvp = {kvp}, filters = {{{filters}}}}}
"""
(args.output / "scan.toml").write_text(text)

scan = osp.load_scan(args.output / "scan.toml")
if args.quick:
    channels = [osp.Channel(channel.geometry[::4], channel.spectrum) for channel in scan.model.channels]
    model = osp.SpectralModel(scan.model.space, scan.model.materials, channels)
    scan = osp.Scan(model, [part.data[::4] for part in scan.data])
began = time.perf_counter()
calibrated = osp.calibrate(scan, made_of=["soft tissue"])
middle = time.perf_counter()
result = osp.reconstruct(calibrated)
print(f"calibrated in {middle - began:.0f} s; {result.iterations} iterations in {time.perf_counter() - middle:.0f} s")
nominal = osp.reconstruct(scan)

for (kvp, _), before, fit in zip(tubes.values(), nominal.fit, result.fit, strict=True):
    print(f"{kvp} kV: smooth residual {before.smooth:.3f}, calibrated {fit.smooth:.3f}; noise level {fit.noise:.3f}")
tissue = np.abs(ndimage.gaussian_filter(result.monochromatic(50, "HU").data, 1) - 50) < 150
tissue = ndimage.binary_erosion(tissue, iterations=1 if args.quick else 3)
energies, means = np.arange(30, 101, 10), {}
figure, panels = plt.subplots(1, 4, figsize=(15, 3.9), layout="constrained")
for axes, (title, found) in zip(panels, {"published spectra": nominal, "calibrated": result}.items(), strict=False):
    means[title] = [osp.region_statistics(found.monochromatic(keV, "HU"), tissue).mean for keV in energies]
    print(f"{title}: soft tissue from 30 to 100 keV", np.round(means[title]), "HU")
    axes.imshow(found.monochromatic(50, "HU").data.T, origin="lower", cmap="gray", vmin=-700, vmax=800)
    axes.set(title=f"{title}: 50 keV, −700 to 800 HU", xticks=[], yticks=[])
    panels[3].plot(energies, means[title], label=title)
panels[2].imshow(result.concentration("bone").data.T, origin="lower", cmap="gray", vmin=0, vmax=1200)
panels[2].set(title="calibrated: bone, 0 to 1200 mg/ml", xticks=[], yticks=[])
panels[3].set(title="soft tissue", xlabel="keV", ylabel="HU")
panels[3].legend()
figure.savefig(args.output / "quail.png", dpi=80)
