"""What becomes of the results and their error bars when the scan file is wrong, on the scanners of `misstated`."""

import argparse
import collections
import contextlib
import itertools
import warnings

import cases
import numpy as np
from misstated import DarkLevel, MovedObject, SwappedFiles, WrongSpectra, WrongSpectraOnInserts
from realistic import Case

import odl_spectral as osp

NAMES = {"not calibrated": None, "one name": ["water"], "two names": ["water", "bone"]}
INSERTS = slice(1, 8)  # of a phantom's ellipses
CAVITY = -0.5  # an insert that takes more water away than this is no tissue
PHOTONS_FOR_INSERTS = 1e7  # so that the errors are the calibration's, and not the noise's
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


def report_error_bars(seeds, labels):
    """Print how often the truth lies within two errors when the spectra are wrong, and how wide the errors are."""
    for label in labels:
        of_scans = []
        for seed in seeds:
            case = WrongSpectra(seed)
            with contextlib.suppress(*REFUSALS):
                of_scans.append(np.abs(list(insert_errors(case, *solve(case.scan(), NAMES[label])))))
        real, stated = np.concatenate(of_scans).T
        widths = [np.linalg.norm(own[:, 1]) / np.linalg.norm(own[:, 0]) for own in of_scans]
        print(
            f"wrong spectra, {label}: {np.mean(real < 2 * stated):.1%} of {len(real)} values within two errors; "
            f"a scan's stated over its real RMS error, median {np.median(widths):.2f}; "
            f"{len(seeds) - len(of_scans)} scans refused",
            flush=True,
        )


def errors_after_inserts(seed):
    """The worst errors in an object, under a calibration on a phantom: tissue in HU, bone in %, an agent in mg/ml."""
    phantom_case, case = WrongSpectraOnInserts(seed), WrongSpectra(seed)
    phantom_case.photons = case.photons = PHOTONS_FOR_INSERTS
    fitted = osp.calibrate(phantom_case.scan(noise_seed=1), made_of=phantom_case.names)
    scan = case.scan()
    scan, result = solve(osp.Scan(fitted.model, scan.data, photons=scan.photons))

    materials, space = case.model.materials, case.model.space
    mg_per_ml = 1000 * np.array([material.density for material in materials])
    hu = 1000 * np.array([material.attenuation(70) for material in materials]) / materials[0].attenuation(70)
    truth = case.phantom.basis(space).asarray()
    tissue = bone = agent = 0.0
    densest = max(insert.values[1] for insert in case.phantom.ellipses[INSERTS])
    for insert in case.phantom.ellipses[INSERTS]:
        mask = insert.mask(space, margin=space.cell_sides[0])
        if not mask.any():
            continue
        true = truth[:, mask].mean(axis=1)
        error = np.array([found.value for found in osp.measure(scan, result, mask).values()]) / mg_per_ml - true
        if not any(insert.values[1:]) and insert.values[0] > CAVITY:
            tissue = max(tissue, abs(hu @ error))
        if insert.values[1] == densest:
            bone = 100 * abs(error[1] / true[1])
        if any(insert.values[2:]):
            agent = max(agent, np.abs(mg_per_ml * error)[2:].max())
    return tissue, bone, agent if len(materials) > 2 else np.nan


def report_inserts(seeds):
    """Print how accurate a calibration on a phantom with inserts is."""
    rows = []
    for seed in seeds:
        with contextlib.suppress(*REFUSALS):
            rows.append(errors_after_inserts(seed))
    for name, errors, limit in zip(
        ["tissue, HU", "bone, %", "agents, mg/ml"], np.transpose(rows), [5, 2, 0.3], strict=True
    ):
        errors = errors[np.isfinite(errors)]
        print(
            f"inserts, {name}: median {np.median(errors):.2f}; {np.sum(errors < limit)} of {len(errors)} within {limit}"
        )
    print(f"{len(seeds) - len(rows)} scans refused", flush=True)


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
    parser.add_argument("--only", choices=[*NAMES, "inserts", "pose", "dark", "files"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", osp.SpectralWarning)
    seeds = range(args.first, args.first + args.count)

    report_error_bars(seeds, [label for label in NAMES if args.only in (None, label)])
    if args.only in (None, "inserts"):
        report_inserts(seeds)
    if args.only in (None, "pose"):
        report_error_ratios("a moved object", moved_between_scans(args.first, args.count))
    if args.only in (None, "dark"):
        report_error_ratios("a dark level, calibrated by two names", map(DarkLevel, seeds), NAMES["two names"])
    if args.only in (None, "files"):
        report_unphysical("swapped files", map(SwappedFiles, seeds))
        report_unphysical("wrong spectra", map(WrongSpectra, seeds))
        report_unphysical("flawless scans", map(Case, seeds))
