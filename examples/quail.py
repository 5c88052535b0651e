"""A real scan of a quail chest at three tube voltages, reconstructed with no options.

The data are from the University of Helsinki Micro-CT Laboratory, published under MPL-2.0 at
github.com/evelyncueva/synergistic_multi_spectral_ct_dTV. Give the folder that holds the three
QuailChestPhantomA*_ct_project_2d.mat files.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("-o", "--output", type=Path, default=Path("quail"))
parser.add_argument(
    "--aluminium", type=float, default=1.5, help="mm added to the published filters, which alone do not fit the data"
)
parser.add_argument("--quick", action="store_true", help="pixels three times as wide, and a quarter of the views")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

pixels, extra = 92 if args.quick else 276, args.aluminium
text = f"""format = 1
materials = ["water", "bone"]
geometry = {{beam = "fan", source_to_axis = 252.0, source_to_detector = 420.0}}
detector = {{bins = 552, bin_size = 0.2, offset = "auto", response = "integrating"}}
image = {{shape = [{pixels}, {pixels}], pixel_size = {66.24 / pixels}}}
"""
tubes = {"Low": (50, f"Al = {extra}"), "Mid": (80, f"Al = {extra + 1}"), "High": (120, f"Al = {extra}, Cu = 0.5")}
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
result = osp.reconstruct(scan)
print(f"{result.iterations} iterations in {time.perf_counter() - began:.1f} s; converged: {result.converged}")
for (kvp, _), fit, offset in zip(tubes.values(), result.fit, osp.estimate_offset(scan), strict=True):
    print(f"{kvp} kV: residual {fit.residual:.3f}, noise level {fit.noise:.3f}, offset {offset / 0.2:.2f} bins")

images = {"water": result.basis[0], "bone": result.basis[1], "50 keV": result.monochromatic(50.0)}
# Each channel on its own, by FBP, shows whether all three see the bird in the same place.
for (kvp, _), channel, data in zip(tubes.values(), scan.model.channels, scan.data, strict=True):
    alone = osp.Scan(osp.SpectralModel(scan.model.space, ["water"], [channel]), [data])
    images[f"{kvp} kV alone, FBP"] = osp.reconstruct(alone, "two-step").basis[0]

figure, grid = plt.subplots(2, 3, figsize=(12, 8.3), layout="constrained")
for axes, (title, image) in zip(grid.flat, images.items(), strict=True):
    axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=0, vmax=np.quantile(image.data, 0.997))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(args.output / "quail.png", dpi=90)
