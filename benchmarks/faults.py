"""Corrections and warnings on clean scans that look faulty, and on the same scans with one fault each."""

import argparse
import collections
import warnings

import numpy as np
from fault_cases import FAULTS, Case
from scipy import ndimage

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("first", type=int, nargs="?", default=1000)
parser.add_argument("count", type=int, nargs="?", default=300)
parser.add_argument("--fault", choices=FAULTS, help="in place of each in turn")
args = parser.parse_args()
warnings.simplefilter("ignore", osp.SpectralWarning)
KINDS = {"zingers": "zinger", "drift": "drift", "gains": "gains", "lost view": "lost view"}

corrected, warned, found, peaks = 0, 0, collections.defaultdict(list), collections.defaultdict(list)
for seed in range(args.first, args.first + args.count):
    case, fault = Case(seed), args.fault or FAULTS[seed % len(FAULTS)]
    clean, faulty = (osp.reconstruct(case.scan(one), iterations=200, tolerance=1e-3) for one in (None, fault))
    true = {"undetermined material", "not converged", "end slices"}
    true |= {"interior": {"truncation"}, "short arc": {"limited angles"}}.get(case.pattern, set())
    false = [finding for finding in clean.findings if finding.kind not in true]
    corrected, warned = corrected + bool(clean.corrections), warned + any(not f.is_corrected for f in false)
    found[fault].append(any(f.kind == KINDS.get(fault, "bad cell") and f.is_corrected for f in faulty.findings))
    truth = case.phantom.basis(clean.space).asarray().sum(axis=0)
    flat = (ndimage.morphological_gradient(truth, 5, axes=(0, 1)) < 1e-3) & (truth > 0.9)
    apart = np.abs((faulty.monochromatic(70, "HU") - clean.monochromatic(70, "HU")).data)
    peaks[fault].append(apart[flat].max(initial=0))
    said = [finding.text[:90] for finding in false]
    print(f"{seed}: {case.text}; {fault} found: {found[fault][-1]}, peak {peaks[fault][-1]:.0f} HU", *said, flush=True)
print(f"clean scans: {corrected} of {args.count} corrected, and {warned} with a false warning")
for fault, hits in [*found.items(), ("all", sum(found.values(), []))]:
    own = np.array(peaks.get(fault) or sum(peaks.values(), []))
    print(f"{fault}: {sum(hits)} of {len(hits)} found; median peak {np.median(own):.1f} HU, {np.sum(own < 8)} under 8")
