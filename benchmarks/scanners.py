"""The default against two-step on random scanners and objects. Seeds below 1000 were used for tuning."""

import argparse
import warnings

import numpy as np
from cases import block_errors
from realistic import Case

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("first", type=int, nargs="?", default=1000)
parser.add_argument("count", type=int, nargs="?", default=100)
args = parser.parse_args()

ratios, iterations, warned = [], [], 0
for seed in range(args.first, args.first + args.count):
    case = Case(seed)
    text, phantom = case.text, case.phantom
    with warnings.catch_warnings(action="ignore", category=osp.SpectralWarning):
        result, two_step = osp.reconstruct(case.scan()), osp.reconstruct(case.scan(shared=True), "two-step")
    ratio = block_errors(result, phantom) / block_errors(two_step, phantom)
    ratios.append(ratio.max())
    iterations.append(result.iterations if result.converged else np.inf)
    warned += bool(result.provenance.warnings)
    said = "".join(f"; {message[:60]}..." for message in result.provenance.warnings)
    print(f"{seed}: {text}: {result.iterations} iterations, errors {ratio.round(2)} of two-step's{said}", flush=True)
print(
    f"converged: {np.isfinite(iterations).sum()}, median {np.median(iterations):g} iterations, most {max(iterations):g}"
)
print(f"every material better than two-step: {np.less(ratios, 1).sum()}; with a warning: {warned}")
print(f"worst material's error over two-step's: median {np.median(ratios):.2f}, at most {max(ratios):.2f}")
