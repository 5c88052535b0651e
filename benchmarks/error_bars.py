"""How often the truth lies within two of `measure`'s errors, on random regions of the test bed's scans."""

import argparse
import collections
import time
import warnings

import numpy as np
from realistic import Case

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("first", type=int, nargs="?", default=2000)
parser.add_argument("count", type=int, nargs="?", default=40)
args = parser.parse_args()
warnings.simplefilter("ignore", osp.SpectralWarning)

groups, ratios = collections.defaultdict(list), []
for seed in range(args.first, args.first + args.count):
    case, rng = Case(seed), np.random.default_rng(seed)
    scan, space, body = case.scan(), case.model.space, case.phantom.ellipses[0]
    began = time.perf_counter()
    result, solved = osp.reconstruct(scan), time.perf_counter()
    truth, measuring = case.phantom.basis(space), 0.0
    for n in range(10):  # half of them on inserts and lesions
        pixels = min(3 * (40 / 3) ** rng.random(), 0.4 * space.shape[0])
        centre = (
            case.phantom.ellipses[rng.integers(1, 10)].center[:2] if n % 2 else body.radii * rng.uniform(-0.5, 0.5, 2)
        )
        mask = osp.Ellipse([*centre, 0][: space.ndim], pixels / 2 * space.cell_sides[0], [1]).mask(space)
        measuring -= time.perf_counter()
        found = osp.measure(scan, result, mask & (result.basis[0].data != 0))
        measuring += time.perf_counter()
        mask &= result.basis[0].data != 0
        for material, image in zip(case.model.materials, truth, strict=True):
            one = found[material.name]
            score = (one.value - 1000 * material.density * image.data[mask].mean()) / one.error
            kind = "volumes" if space.ndim == 3 else "slices"
            for group in ("all", kind, f"{len(truth)} materials", "under 8 pixels" if pixels < 8 else "8 to 40 pixels"):
                groups[group].append(score)
    ratios.append(measuring / (solved - began))
for group, scores in sorted(groups.items()):
    covered, rms = np.mean(np.abs(scores) < 2), np.sqrt(np.mean(np.square(scores)))
    print(f"{group}: {len(scores)} values, {covered:.1%} within two errors, RMS of real over stated error {rms:.2f}")
print(f"ten regions over one reconstruction: median {np.median(ratios):.1f}, at most {max(ratios):.1f}")
