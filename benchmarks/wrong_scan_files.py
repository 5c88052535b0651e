"""What becomes of the results and their error bars when the scan file is wrong, on the scanners of `misstated`."""

import argparse
import collections
import itertools
import warnings

import cases
import numpy as np
from misstated import DarkLevel, MovedObject, SwappedFiles, WrongSpectra
from realistic import Case

import odl_spectral as osp

NAMES = {"not calibrated": None, "one name": ["water"], "two names": ["water", "bone"]}
INSERTS = slice(1, 8)  # of a phantom's ellipses
ITERATIONS = 200  # a wrong model may take many more, to no purpose
REFUSALS = (osp.InputError, osp.DivergenceError)


def solve(scan, made_of=None):
    """The scan, calibrated on itself if names are given, and its result."""
    if made_of:
        scan = osp.calibrate(scan, made_of=made_of)
    return scan, osp.reconstruct(scan, iterations=ITERATIONS)


def insert_errors(case, scan, result):
    """Yield the real error and the stated one of each material in each insert, in mg/ml."""
    space = case.model.space
    truth = case.phantom.basis(space)
    for insert in case.phantom.ellipses[INSERTS]:
        mask = insert.mask(space)
        if not mask.any():
            continue
        measured = osp.measure(scan, result, mask)
        for material, image in zip(case.model.materials, truth, strict=True):
            found = measured[material.name]
            yield found.value - 1000 * material.density * image.data[mask].mean(), found.error


def report_error_bars(seeds):
    """Print how often the truth lies within two errors when the spectra are wrong."""
    for label, made_of in NAMES.items():
        pairs = []
        refused = 0
        for seed in seeds:
            case = WrongSpectra(seed)
            try:
                pairs += insert_errors(case, *solve(case.scan(), made_of))
            except REFUSALS:
                refused += 1
        real, stated = np.abs(pairs).T
        print(
            f"wrong spectra, {label}: {np.mean(real < 2 * stated):.0%} of {len(real)} values within two errors; "
            f"median real over stated error {np.median(real / stated):.1f}; {refused} scans refused",
            flush=True,
        )


def report_error_ratios(label, flawed_cases, made_of=None):
    """Print the worst material's error over that of the flawless twin, and how often a large one has no finding."""
    ratios = []
    silent = 0
    refused = 0
    for case in flawed_cases:
        _, clean = solve(Case(case.seed).scan(), made_of)
        try:
            _, result = solve(case.scan(), made_of)
        except REFUSALS:
            refused += 1
            continue
        ratios.append(np.max(cases.block_errors(result, case.phantom) / cases.block_errors(clean, case.phantom)))
        silent += ratios[-1] > 1.5 and not result.findings
    print(
        f"{label}: {np.sum(np.less_equal(ratios, 1.5))} of {len(ratios)} within 1.5 times the flawless scan's error, "
        f"median {np.median(ratios):.1f}; {silent} of the others have no finding; {refused} scans refused",
        flush=True,
    )


def report_unphysical(label, all_cases):
    """Print how many results are called unphysical, and what becomes of the others."""
    fates = collections.Counter()
    for case in all_cases:
        try:
            findings = solve(case.scan())[1].findings
        except REFUSALS:
            fates["refused"] += 1
            continue
        texts = [finding.text for finding in findings if finding.kind == "unphysical"]
        if texts:
            fates["called swapped" if "swapped" in texts[0] else "called unphysical"] += 1
        else:
            fates["with other findings" if findings else "with no finding"] += 1
    print(f"{label}: {', '.join(f'{count} {fate}' for fate, count in sorted(fates.items()))}", flush=True)


def moved_between_scans(first, count):
    """The first so many moved objects whose channels are separate scans. Layers and windows cannot differ in pose."""
    seeds = (seed for seed in itertools.count(first) if cases.random_setup(seed)[0] == "voltages")
    return map(MovedObject, itertools.islice(seeds, count))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=4000)
    parser.add_argument("count", type=int, nargs="?", default=10)
    parser.add_argument("--only", choices=["spectra", "pose", "dark", "files"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", osp.SpectralWarning)
    seeds = range(args.first, args.first + args.count)

    if args.only in (None, "spectra"):
        report_error_bars(seeds)
    if args.only in (None, "pose"):
        report_error_ratios("a moved object", moved_between_scans(args.first, args.count))
    if args.only in (None, "dark"):
        report_error_ratios("a dark level, calibrated by two names", map(DarkLevel, seeds), NAMES["two names"])
    if args.only in (None, "files"):
        report_unphysical("swapped files", map(SwappedFiles, seeds))
        report_unphysical("wrong spectra", map(WrongSpectra, seeds))
        report_unphysical("flawless scans", map(Case, seeds))
