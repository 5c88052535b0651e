"""Iodine, gadolinium and water with the five-window photon-counting system of Mory et al.

The system is from Mory, Sixou, Si-Mohamed, Boussel and Rit, "Comparison of five one-step reconstruction
algorithms for spectral CT", 2018, whose files are published under Apache-2.0. Give the folder that holds
incidentSpectrum.mat, detectorResponse.mat and materialAttenuations.mat.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("-o", "--output", type=Path, default=Path())
parser.add_argument("--quick", action="store_true", help="a quarter of the pixels, views and bins")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)
step = 4 if args.quick else 1

photons, response, attenuation = (
    scipy.io.loadmat(args.folder / f"{name}.mat")[name].squeeze()
    for name in ("incidentSpectrum", "detectorResponse", "materialAttenuations")
)
energies = np.arange(1.0, 151.0)
densities = {"iodine": 4.933, "gadolinium": 7.9, "water": 1.0}
materials = [  # the tables start at 10 keV
    osp.Material(name, table=(energies[9:], 10 * per_mm[9:] / density), density=density)
    for (name, density), per_mm in zip(densities.items(), attenuation.T, strict=True)
]
matrix = osp.ResponseMatrix(response, detected=np.arange(1.0, 181.0), incident=energies)
geometry = osp.parallel_geometry(np.linspace(0, np.pi, 725 // step, endpoint=False), bins=362 // step, bin_size=step)
channels = [
    osp.Channel(geometry, osp.Spectrum(energies, photons), osp.Detector("counting", window=window, matrix=matrix))
    for window in ((30, 51), (51, 62), (62, 72), (72, 83), (83, 181))
]
model = osp.SpectralModel(osp.image_space((256 // step, 256 // step), step), materials, channels)

squares = np.zeros((3, 256, 256), bool)
squares[0, 64:96, 64:96] = squares[1, 128:160, 160:192] = squares[2, 32:224, 32:224] = True
squares = squares[:, ::step, ::step]
mg_per_ml = np.array([10.0, 10.0, 1000.0])
scale = 1000 * np.array(list(densities.values()))
scan = osp.simulate(model, squares * (mg_per_ml / scale)[:, None, None], photons=photons.sum())

means, seconds, began = [], [], time.perf_counter()


def record(x):
    means.append([osp.region_statistics(image, square).mean for image, square in zip(x, squares, strict=True)] * scale)
    seconds.append(time.perf_counter() - began)


x = model.domain.zero()
report = osp.preconditioned(x, model, scan.data, callback=record)
outside = (np.abs(np.array(means) / mg_per_ml - 1) > 0.1).any(axis=1)
settled = np.flatnonzero(outside).max(initial=-1) + 1
print(f"within 10 % for good from iteration {settled + 1}, after {seconds[settled]:.1f} s")
print(f"stopped after {report.iterations} iterations and {seconds[-1]:.1f} s, with", np.round(means[-1], 2), "mg/ml")
spread = [osp.region_statistics(image, square).std for image, square in zip(x, squares, strict=True)] * scale
print("standard deviations:", np.round(spread, 2), "mg/ml")

figure, panels = plt.subplots(1, 4, figsize=(15, 3.7), layout="constrained")
for axes, name, image, factor, true, curve in zip(
    panels, densities, x, scale, mg_per_ml, np.transpose(means), strict=False
):
    figure.colorbar(axes.imshow(factor * image.data.T, origin="lower", cmap="gray", vmin=0, vmax=1.2 * true))
    axes.set(title=f"{name}, mg/ml", xticks=[], yticks=[])
    panels[3].plot(np.arange(1, len(curve) + 1), curve / true, label=name)
panels[3].set(xlabel="iteration", ylabel="mean over the truth's", ylim=(0, 2), xscale="log")
panels[3].legend()
figure.savefig(args.output / "five_windows.png", dpi=80)
