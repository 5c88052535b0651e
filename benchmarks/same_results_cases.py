"""The cases of `same_results.py`. Each gives arrays by name.

Their names start with `small` for each method and option on a small scan, `fault` and `bed` for the test beds, and
`real` for public data, which are read from the folder that ODL_SPECTRAL_DATA names.
"""

import dataclasses
import functools
import os
import tempfile
from pathlib import Path

import fault_cases
import numpy as np
import odl
import realistic
from scipy import io, ndimage

import odl_spectral as osp

DATA = Path(os.environ.get("ODL_SPECTRAL_DATA", Path(__file__).parents[2] / "shared" / "data"))
FAN = {"source_to_axis": 300.0, "source_to_detector": 450.0}
INSERT = osp.Ellipse((15, 8), 12, (-0.6, 0.6))
DISC = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 40, (1, 0)), INSERT])
CASES = {}


def result_arrays(result):
    values = {
        "basis": result.basis.asarray(),
        "corners": [result.space.min_pt, result.space.max_pt],
        "iterations": result.iterations,
        "fit": [dataclasses.astuple(fit) for fit in result.fit],
        "findings": [f"{finding.kind}: {finding.text}" for finding in result.findings],
    }
    if not result.slices:
        values["bounds"] = [constraint.gamma for constraint in result.constraints]
        values |= {f"history {name}": column for name, column in result.history.items()}
    return values


def reconstruct_and_measure(scan, **options):
    result = osp.reconstruct(scan, **options)
    x, y = result.space.meshgrid[:2]
    middle = np.hypot(x, y) < result.space.partition.extent[0] / 8
    measured = osp.measure(scan, result, np.broadcast_to(middle, result.space.shape))
    return result_arrays(result) | {"measured": [(one.value, one.error) for one in measured.values()]}


def small_model(pixels=32, field=100, pattern="full", slices=None, rows=None, bowtie=False, backend="numba", **keys):
    """`keys` are those of the detector's response."""
    cells = {"bins": 2 * pixels, "bin_size": 85 / pixels}
    channels = []
    for kvp, angles in zip((80, 140), osp.scan_angles(pattern, 48, fan_angle=0.4), strict=True):
        if rows:
            geometry = osp.cone_geometry(angles, **FAN, **cells, rows=rows)
        else:
            geometry = osp.fan_geometry(angles, **FAN, **cells)
        spectrum = osp.Spectrum.tube(kvp, filters={"Al": 4.0})
        if bowtie:
            spectrum = spectrum.filtered("Al", 12 * np.linspace(-1, 1, 2 * pixels) ** 2)
        channels.append(osp.Channel(geometry, spectrum, osp.Detector(**keys)))
    shape = (pixels, pixels, slices) if slices else (pixels, pixels)
    return osp.SpectralModel(osp.image_space(shape, field / pixels), ["water", "bone"], channels, backend=backend)


def small_scan(photons=1e5, size=1.0, masked=False, **keys):
    phantom = osp.Phantom(DISC.materials, [osp.Ellipse((0, 0), 40 * size, (1, 0)), INSERT])
    scan = osp.simulate(small_model(**keys), phantom, photons=photons)
    if not masked:
        return scan
    good = np.arange(scan.data[0].shape[-1]) % 17 != 5
    return osp.Scan(scan.model, scan.data, photons=scan.photons, mask=[good, None])


def median_filter(images):
    return ndimage.median_filter(images, 3, axes=(1, 2))


SHORT = {"iterations": 30, "tolerance": 0}
SCANS = {
    "plain": {},
    "multiresolution": {"pixels": 64, "bowtie": True, "masked": True},
    "switching": {"pattern": "switching"},
    "starved": {"photons": 20},
    "narrow-image": {"field": 60},
    "truncated": {"size": 1.7, "bowtie": True, "masked": True},
    "readout": {"response": "counting", "blur": 2.0, "pile_up": 0.1, "lag": [(0.05, 4)]},
    "stack": {"slices": 3, "pixels": 24},
    "volume": {"slices": 6, "rows": 12, "pixels": 24},
}
OPTIONS = {
    "two-step": {"method": "two-step"},
    "two-step-uniform": {"method": "two-step", "weights": "uniform", "cutoff": 0.6},
    "ncpd": {"method": "ncpd", "gamma": 30.0, **SHORT},
    "ncpd-open": {"method": "ncpd", "weights": "statistical", **SHORT},
    "cpd": {"method": "cpd", "gamma": 30.0, **SHORT},
    "gamma": {"gamma": 30.0},
    "bounds": {"weights": "statistical"},
    "likelihood": {"gamma": 30.0, "weights": "likelihood", **SHORT},
    "denoiser": {"denoiser": median_filter, "weights": "likelihood", **SHORT},
    "smoothing": {"smoothing": 0.5, "support": None},
}
COMBINATIONS = {
    "bin": ({"pixels": 64, "bowtie": True, "masked": True}, {"bin": 3}),
    "bin-stack": ({"slices": 4}, {"bin": 2}),
    "bin-volume": ({"slices": 6, "rows": 12}, {"bin": 2}),
    "bin-ncpd": ({}, {"bin": 2, **OPTIONS["ncpd"]}),
    "two-step-volume": (SCANS["volume"], OPTIONS["two-step"]),
    "two-step-readout": (SCANS["readout"], OPTIONS["two-step"]),
    "two-step-truncated": (SCANS["truncated"], OPTIONS["two-step"]),
    "likelihood-readout": (SCANS["readout"], OPTIONS["likelihood"]),
    "denoiser-volume": (SCANS["volume"], OPTIONS["denoiser"] | {"iterations": 10}),
    "multiresolution-volume": ({"slices": 4, "rows": 8, "pixels": 56}, {"iterations": 10, "tolerance": 0}),
}


def add_case(name, function, *arguments, **keywords):
    CASES[name] = functools.partial(function, *arguments, **keywords)


def reconstruct_small(keys, options):
    return result_arrays(osp.reconstruct(small_scan(**keys), **options))


for name, keys in SCANS.items():
    add_case(f"small-default-{name}", lambda keys: reconstruct_and_measure(small_scan(**keys)), keys)
for name, options in OPTIONS.items():
    add_case(f"small-{name}", reconstruct_small, {"masked": True}, options)
for name, (keys, options) in COMBINATIONS.items():
    add_case(f"small-{name}", reconstruct_small, keys, options)


def with_penalties():
    scan = small_scan()
    gradient = osp.Gradient(scan.model.space)
    huber = 0.02 * odl.functionals.Huber(gradient.range, 0.05)
    penalties = [(huber, gradient * odl.ComponentProjection(scan.model.domain, k)) for k in range(2)]
    return result_arrays(osp.reconstruct(scan, penalties=penalties, gamma=40.0, **SHORT))


def as_odl_solver():
    scan = small_scan(**SCANS["readout"])
    values = {}
    for name, options in {"default": {}, "gamma": {"gamma": 30.0}}.items():
        x = scan.model.domain.zero()
        osp.preconditioned(x, scan.model, scan.data, 20, tolerance=0, **options)
        values[name] = x.asarray()
    likelihood = osp.NegativeLogLikelihood(scan)
    return values | {"likelihood": likelihood(x), "gradient": likelihood.gradient(x).asarray()}


def in_a_sweep():
    results = osp.sweep(small_scan(), smoothing=[1, 2])
    return {f"{n} {key}": value for n, one in enumerate(results) for key, value in result_arrays(one).items()}


def through_files(keys):
    with tempfile.TemporaryDirectory() as folder:
        osp.save_scan(small_scan(**keys), Path(folder, "scan.toml"))
        osp.reconstruct(osp.load_scan(Path(folder, "scan.toml")), output=Path(folder, "result.h5"), **SHORT)
        return result_arrays(osp.load_result(Path(folder, "result.h5")))


def calibrate_small(how):
    scan = small_scan(photons=1e6, pixels=48)
    stated = [dataclasses.replace(c, spectrum=c.spectrum.filtered("Al", 1.5)) for c in scan.model.channels]
    model = osp.SpectralModel(scan.model.space, scan.model.materials, stated)
    wrong = osp.Scan(model, scan.data, photons=scan.photons)
    known = {"made_of": ["water"]} if how == "name" else {"known_basis": DISC.basis(model.space)}
    return {"uncalibrated": osp.reconstruct(wrong).basis.asarray()} | reconstruct_and_measure(
        osp.calibrate(wrong, **known)
    )


add_case("small-penalties", with_penalties)
add_case("small-odl-solver", as_odl_solver)
add_case("small-sweep", in_a_sweep)
for name in ("starved", "stack", "volume"):
    add_case(f"small-files-{name}", through_files, SCANS[name])
for how in ("name", "basis"):
    add_case(f"small-calibrate-{how}", calibrate_small, how)


def with_fault(seed):
    fault = fault_cases.FAULTS[seed % len(fault_cases.FAULTS)]
    return result_arrays(osp.reconstruct(fault_cases.Case(seed).scan(fault), iterations=10, tolerance=0))


for seed in range(3000, 3027):
    add_case(f"fault-{seed}", with_fault, seed)
for seed in range(3000, 3036):
    add_case(f"bed-{seed}", lambda seed: reconstruct_and_measure(realistic.Case(seed).scan()), seed)


def quail():
    text = """format = 1
materials = ["water", "bone"]
geometry = {beam = "fan", source_to_axis = 252.0, source_to_detector = 420.0}
detector = {bins = 552, bin_size = 0.2, offset = "auto", response = "integrating"}
image = {shape = [276, 276], pixel_size = 0.24}
"""
    for name, kvp, filters in (("Low", 50, ""), ("Mid", 80, "Al = 1.0"), ("High", 120, "Cu = 0.5")):
        path = DATA.resolve() / "quail" / f"QuailChestPhantomA{name}_ct_project_2d.mat"
        text += f"""[[channel]]
data = {{file = '{path}', variable = "CtData/sinogram"}}
angles = {{start = 0.0, step = 0.5}}
spectrum = {{kvp = {kvp}, filters = {{{filters}}}}}
"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "scan.toml").write_text(text)
        scan = osp.load_scan(Path(folder, "scan.toml"))
    return reconstruct_and_measure(osp.calibrate(scan, made_of=["soft tissue"]))


def acrylic_disc():
    rays = osp.fan_geometry(
        np.radians(np.arange(721) / 2), source_to_axis=410.66, source_to_detector=553.74, bins=560, bin_size=0.2
    )
    acrylic = osp.Material("acrylic", formula="C5H8O2", density=1.19)
    channel = osp.Channel(rays, osp.Spectrum.tube(45, anode="Mo", filters={"Al": 0.5}))
    model = osp.SpectralModel(osp.image_space((256, 256), 0.3), [acrylic], [channel])
    stored = io.loadmat(DATA / "htc2022" / "htc2022_ta_full.mat", simplify_cells=True)
    return reconstruct_and_measure(osp.Scan(model, [stored["CtDataFull"]["sinogram"]]))


def from_scan_file(name, **options):
    return result_arrays(osp.reconstruct(osp.load_scan(DATA / name / "scan.toml"), **options))


add_case("real-quail", quail)
add_case("real-acrylic-disc", acrylic_disc)
add_case("real-fuse", from_scan_file, "fuse", bin=2, iterations=20)
add_case("real-fuse-in-bands", from_scan_file, "fuse", method="two-step", memory=0.75e9)
add_case("real-xcist-counting", from_scan_file, "xcist/counting")
add_case("real-xcist-scatter", from_scan_file, "xcist/scatter")
