"""Checks on real scans that need no ground truth: what one scan says must agree with what another says.

The quail is from the University of Helsinki Micro-CT Laboratory (MPL-2.0), at
github.com/evelyncueva/synergistic_multi_spectral_ct_dTV. The discs are from Meaney, Silva de Moura and Siltanen,
Helsinki Tomography Challenge 2022, doi:10.5281/zenodo.6984868 (CC BY 4.0). Give the folder that holds `quail/` and
`htc2022/`.
"""

import argparse
import itertools
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.io
from scipy import ndimage

import odl_spectral as osp

TUBES = {50: ("Low", ""), 80: ("Mid", "Al = 1.0"), 120: ("High", "Cu = 0.5")}  # by kV: the file, and its filters
DENSE_BONE = 300  # mg/ml
SPECK = 25  # mg/ml of bone, by which a speck differs from its surroundings
SURROUNDINGS = 7  # pixels across
DISC_PIXEL = 0.1483223  # mm, as in the organisers' masks
ACRYLIC = osp.Material("acrylic", formula="C5H8O2", density=1.19)


def load_quail(folder, voltages):
    """The quail's scan at these voltages, with the published filters."""
    text = """format = 1
materials = ["water", "bone"]
geometry = {beam = "fan", source_to_axis = 252.0, source_to_detector = 420.0}
detector = {bins = 552, bin_size = 0.2, offset = "auto", response = "integrating"}
image = {shape = [276, 276], pixel_size = 0.24}
"""
    for kvp in voltages:
        name, filters = TUBES[kvp]
        path = folder.resolve() / f"QuailChestPhantomA{name}_ct_project_2d.mat"
        text += f"""[[channel]]
data = {{file = '{path}', variable = "CtData/sinogram"}}
angles = {{start = 0.0, step = 0.5}}
spectrum = {{kvp = {kvp}, filters = {{{filters}}}}}
"""
    with tempfile.TemporaryDirectory() as scratch:
        scan_file = Path(scratch, "scan.toml")
        scan_file.write_text(text)
        return osp.load_scan(scan_file)


def report_quail(folder):
    """Print the false specks in the muscle, and the same bones as each pair of voltages measures them."""
    scan = load_quail(folder, TUBES)
    start = time.perf_counter()
    scan = osp.calibrate(scan, made_of=["soft tissue"])
    print(f"three voltages: calibrated in {time.perf_counter() - start:.0f} s")
    result = osp.reconstruct(scan)
    bone = result.concentration("bone").data
    is_soft = np.abs(ndimage.gaussian_filter(result.monochromatic(50, "HU").data, 1) - 50) < 150
    muscle = ndimage.binary_erosion(is_soft, iterations=SURROUNDINGS // 2)
    is_speck = np.abs(bone - ndimage.median_filter(bone, SURROUNDINGS)) > SPECK
    print(f"three voltages: {is_speck[muscle].mean():.1%} of the muscle is specks of bone", flush=True)

    bones = ndimage.binary_dilation(bone > DENSE_BONE, iterations=2)
    for pair in itertools.combinations(TUBES, 2):
        scan = osp.calibrate(load_quail(folder, pair), made_of=["soft tissue", "bone"])
        result = osp.reconstruct(scan)
        found = osp.measure(scan, result, bones)["bone"]
        kinds = [finding.kind for finding in result.findings]
        print(f"{pair[0]} and {pair[1]} kV: {found.value:.0f} ± {found.error:.0f} mg/ml; findings {kinds}", flush=True)


def load_disc(folder, name):
    """The scan of an acrylic disc, and the organisers' mask of it."""
    angles = np.radians(np.arange(721) / 2)
    rays = osp.fan_geometry(angles, source_to_axis=410.66, source_to_detector=553.74, bins=560, bin_size=0.2)
    channel = osp.Channel(rays, osp.Spectrum.tube(45, anode="Mo", filters={"Al": 0.5}))
    model = osp.SpectralModel(osp.image_space((512, 512), DISC_PIXEL), [ACRYLIC], [channel])
    sinogram = scipy.io.loadmat(folder / f"htc2022_{name}_full.mat", simplify_cells=True)["CtDataFull"]["sinogram"]
    mask = scipy.io.loadmat(folder / f"htc2022_{name}_full_recon_fbp_seg.mat")["reconFullFbpSeg"]
    return osp.Scan(model, [sinogram]), np.rot90(mask, -1) > 0


def rim_over_centre(folder):
    """By how much the rim of the disc with holes exceeds its centre, by what was known of the solid one."""
    solid, solid_mask = load_disc(folder, "solid_disc")
    holed, mask = load_disc(folder, "ta")
    is_acrylic = DISC_PIXEL * ndimage.distance_transform_edt(mask) > 1
    depth = DISC_PIXEL * ndimage.distance_transform_edt(ndimage.binary_fill_holes(mask))
    rim = is_acrylic & (depth < 3)
    centre = is_acrylic & (depth > 25)

    calibrated = {
        "mask": osp.calibrate(solid, solid.model.domain.element([solid_mask.astype(float)])),
        "name": osp.calibrate(solid, made_of=[ACRYLIC]),
    }
    excesses = {}
    for known, scan in calibrated.items():
        image = osp.reconstruct(osp.Scan(scan.model, holed.data)).basis[0].data
        excesses[known] = image[rim].mean() / image[centre].mean() - 1
    return excesses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore", osp.SpectralWarning)
    report_quail(args.folder / "quail")
    for known, excess in rim_over_centre(args.folder / "htc2022").items():
        print(f"by the solid disc's {known}: rim over centre {excess:+.1%}")
