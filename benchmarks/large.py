"""A cone-beam scan on disk through the commands: their time and memory, beside what `check` predicts.

The volume is N³, from 360 views of 384 x 384 if N is 256, and otherwise in proportion.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import odl_spectral as osp

FOLD, PHOTONS = 4, 5e4  # the object repeats so often in a turn, so only some views have to be simulated
INSERTS = [
    osp.Ellipse((55 * np.cos(angle), 55 * np.sin(angle), z), 18, (-share, share))
    for angle in np.arange(FOLD) * 2 * np.pi / FOLD
    for z, share in ((-40, 0.5), (55, 0.2))
]
PHANTOM = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0, 0), (105, 105, 115), (1, 0)), *INSERTS])


def write_scan(folder, size):
    views, cells, rng = size * 45 // 32 // FOLD * FOLD, size * 3 // 2, np.random.default_rng(0)
    text = f"""format = 1
materials = ["water", "bone"]
geometry = {{beam = "cone", source_to_axis = 1000, source_to_detector = 1500}}
image = {{shape = [{size}, {size}, {size}], pixel_size = {251 / size}}}
detector = {{bins = {cells}, bin_size = {403 / cells}, response = "integrating"}}
"""
    shape, spectra = (views, cells, cells), [osp.Spectrum.tube(kvp, filters={"Al": 6}) for kvp in (80, 140)]
    files = [np.lib.format.open_memmap(folder / f"{kvp}.npy", "w+", np.uint16, shape) for kvp in (80, 140)]
    for some in np.array_split(np.arange(views // FOLD), size // 32):
        detector = {"bins": cells, "bin_size": 403 / cells, "rows": cells}
        rays = osp.cone_geometry(some * 2 * np.pi / views, source_to_axis=1000, source_to_detector=1500, **detector)
        channels = [osp.Channel(rays, spectrum) for spectrum in spectra]
        model = osp.SpectralModel(osp.image_space((8, 8, 8), 30.0), PHANTOM.materials, channels)
        for file, part in zip(files, osp.simulate(model, PHANTOM).data, strict=True):
            for turn in range(FOLD):
                file[some + turn * views // FOLD] = rng.poisson(PHOTONS * np.exp(-part.data))
    for kvp in (80, 140):
        text += f"""[[channel]]
data = "{kvp}.npy"
kind = "counts"
air = {PHOTONS}
angles = {{start = 0, step = {360 / views}}}
spectrum = {{kvp = {kvp}, filters = {{Al = 6}}}}
"""
    (folder / "scan.toml").write_text(text)


def command(*words):
    """In a process of its own, which reports its peak when it ends."""
    peak = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    code = f"import sys; from odl_spectral._cli.main import main; main(sys.argv[1:]); {peak}"
    began = time.perf_counter()
    *said, kib = subprocess.check_output([sys.executable, "-c", code, *map(str, words)], text=True).splitlines()
    print(*(line for line in said if line.startswith(("memory", "time"))), sep="\n")
    print(f"{words[0]}: {time.perf_counter() - began:.0f} s, {int(kib) * 1024 / 1e9:.2f} GB", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("size", type=int)
parser.add_argument("memory")
parser.add_argument("method", nargs="?", default="preconditioned")
parser.add_argument("--folder", type=Path, help="keep the scan and the result here")
args = parser.parse_args()
with tempfile.TemporaryDirectory() as temporary:
    folder = args.folder or Path(temporary)
    if not (folder / "scan.toml").exists():
        folder.mkdir(exist_ok=True)
        write_scan(folder, args.size)
    if args.method == "preconditioned":
        command("check", folder / "scan.toml", "--memory", args.memory)
    output = ["-o", folder / "out", "--overwrite", "--method", args.method]
    command("reconstruct", folder / "scan.toml", "--memory", args.memory, *output)
    result = osp.load_result(folder / "out" / "result.h5")
    image, water = result.monochromatic(70, "HU"), osp.Material("water").attenuation(70)
    bone = 1000 * (osp.Material("bone").attenuation(70) / water - 1)
    errors = [
        osp.region_statistics(image, ball.mask(result.space, margin=7)).mean - bone * ball.values[1]
        for ball in (*INSERTS[:2], osp.Ellipse((0, 0, 0), 18, (0, 0)))
    ]
    parts = result.provenance.options["parts"]
    print(f"{parts} parts, {result.iterations} iterations; regions {np.round(errors, 1)} HU off")
