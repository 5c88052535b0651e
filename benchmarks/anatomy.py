"""Scans simulated from a patient's anatomy, on a grid finer than the reconstruction's.

Give a folder with xcat_chest.zip (an XCAT slice from github.com/xcist/phantoms-voxelized, BSD-3) and abdomen.npz
(a slice in HU from the TCGA-OV collection of The Cancer Imaging Archive, CC BY 3.0).
"""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np

import odl_spectral as osp

# Water and bone for each of the chest's tissues.
TISSUES = {"water": (1, 0), "muscle": (1.045, 0.002), "lung": (0.26, 0), "dry_spine": (0.55, 0.45), "dry_rib": (0, 1)}
TISSUES |= {"adipose": (1.03, -0.055), "blood": (1.05, 0.004), "heart": (1.04, 0.002), "cartilage": (1.03, 0.03)}


def chest(folder):
    images = np.zeros((2, 1536, 1536))
    with zipfile.ZipFile(folder / "xcat_chest.zip") as archive:
        files = {Path(name).name: archive.read(name) for name in archive.namelist()}
    keys = json.loads(next(content for name, content in files.items() if name.endswith(".json")))
    for n, name in enumerate(keys["mat_name"]):
        part = np.frombuffer(files[keys["volumefractionmap_filename"][n]], "int8").reshape(keys["rows"][n], -1).T
        x, y = (int(768 - keys[f"{axis}_offset"][n]) for axis in "xy")
        images[:, x : x + len(part), y : y + part.shape[1]][:, part > 0] = np.c_[list(TISSUES[name[5:]])]
    return images.reshape(2, 768, 2, 768, 2).mean(axis=(2, 4)), 0.5


def abdomen(folder):
    hu = np.maximum(np.load(folder / "abdomen.npz")["hu"].T[:, ::-1], -1000.0)
    ratio = osp.Material("bone").attenuation(70) / osp.Material("water").attenuation(70)
    bone = np.maximum(hu - 100, 0) / 1000 / (ratio - 1)
    return np.array([1 + hu / 1000 - ratio * bone, bone]), 1.03


def anatomy_scan(images, size, photons):
    """An 80 and 140 kVp scan for 256 x 256 pixels, and the true images on those."""
    field, step = size * images.shape[1], images.shape[1] // 256
    cells = {"source_to_axis": 600, "source_to_detector": 1100, "bins": 512, "bin_size": 2.05 * field / 512}
    rays = osp.fan_geometry(np.radians(np.arange(360)), **cells)
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 140)]
    fine, model = (
        osp.SpectralModel(osp.image_space((n, n), field / n), ["water", "bone"], channels) for n in (256 * step, 256)
    )
    scan = osp.simulate(fine, images, photons=photons)
    return osp.Scan(model, scan.data, photons=scan.photons), images.reshape(2, 256, step, 256, step).mean(axis=(2, 4))


def errors(result, truth):
    """RMS in HU over the body, edges included, at 50, 70 and 140 keV."""
    difference, water = (result.basis.asarray() - truth)[:, truth.sum(axis=0) > 0.1], osp.Material("water")
    mu = [[m.attenuation(keV) / water.attenuation(keV) for m in result.materials] for keV in (50, 70, 140)]
    return 1000 * np.sqrt(np.mean((mu @ difference) ** 2, axis=1))


if __name__ == "__main__":
    for source in (chest, abdomen):
        for photons in (1e5, 1e6):
            scan, truth = anatomy_scan(*source(Path(sys.argv[1])), photons)
            for name, options in (
                ("default", {}),
                ("bounds", {"weights": "uniform"}),
                ("two-step", {"method": "two-step"}),
            ):
                print(
                    f"{source.__name__}, {photons:g} photons, {name}:",
                    errors(osp.reconstruct(scan, **options), truth).round(1),
                )
