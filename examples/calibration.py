"""Calibrate a real scanner on an acrylic disc with holes, from the material's name alone.

The data are from Meaney, Silva de Moura and Siltanen, Helsinki Tomography Challenge 2022,
doi:10.5281/zenodo.6984868 (CC BY 4.0). Give the folder that holds the htc2022_*.mat files.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
from scipy import ndimage

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("-o", "--output", type=Path, default=Path("calibration"))
parser.add_argument("--quick", action="store_true", help="pixels four times as wide")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)
pixels = 128 if args.quick else 512


def load(name, first_line=""):
    """The scan of a disc, and the organisers' mask of it, which serves only to judge the result."""
    path = args.output / f"{name}.toml"
    path.write_text(f"""{first_line}
format = 1
materials = ["acrylic"]
geometry = {{beam = "fan", source_to_axis = 410.66, source_to_detector = 553.74}}
detector = {{bins = 560, bin_size = 0.2, response = "integrating"}}
image = {{shape = [{pixels}, {pixels}], pixel_size = {0.1483223 * 512 / pixels}}}

[[channel]]
data = {{file = '{args.folder.resolve()}/htc2022_{name}_full.mat', variable = "CtDataFull/sinogram"}}
angles = {{start = 0.0, step = 0.5}}
spectrum = {{kvp = 45, anode = "Mo", filters = {{Al = 0.5}}}}
""")
    mask = np.rot90(scipy.io.loadmat(args.folder / f"htc2022_{name}_full_recon_fbp_seg.mat")["reconFullFbpSeg"], -1)
    return osp.load_scan(path), mask.reshape(pixels, -1, pixels, 512 // pixels).mean(axis=(1, 3))


nominal, mask = load("ta")
began = time.perf_counter()
fitted = osp.calibrate(nominal, made_of=["acrylic"])
print(f"calibrated in {time.perf_counter() - began:.1f} s: {fitted.model.channels[0].calibration}")
osp.save_calibration(fitted, args.output / "scanner.toml", overwrite=True)

calibrated, _ = load("ta", 'calibration = "scanner.toml"')
images = {"nominal spectrum": osp.reconstruct(nominal), "calibrated": osp.reconstruct(calibrated)}

pixel_size = nominal.model.space.cell_sides[0]
depth = pixel_size * ndimage.distance_transform_edt(ndimage.binary_fill_holes(mask > 0.5))
acrylic = pixel_size * ndimage.distance_transform_edt(mask > 0.5) > 1.0
figure, panels = plt.subplots(1, 3, figsize=(13, 4.3), layout="constrained")
for axes, (title, result) in zip(panels, images.items(), strict=False):
    image = result.basis[0]
    rim, centre = (osp.region_statistics(image, acrylic & zone).mean for zone in (depth < 3, depth > 25))
    print(f"{title}: centre {centre:.3f} of acrylic, rim {100 * (rim / centre - 1):+.1f} %")
    axes.imshow(image.data.T / centre, origin="lower", cmap="gray", vmin=0.7, vmax=1.3)
    axes.set(title=title, xticks=[], yticks=[])
    rings = np.arange(1, 34)
    panels[2].plot(rings + 0.5, ndimage.mean(image.data / centre, depth.astype(int) * acrylic, rings), label=title)
panels[2].set(xlabel="depth below the rim, mm", ylabel="acrylic, relative to the centre")
panels[2].legend()
figure.savefig(args.output / "calibration.png", dpi=90)
