"""The commands that write files."""

import contextlib
import math
import time
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import odl_spectral as osp

from .._diagnostics.mistakes import UNCALIBRATED
from .._errors import InputError, context, one_of, positive
from .._findings import warn
from .._io.exports.dicom import write_dicom
from .._io.exports.pictures import PICTURES
from .._io.exports.tiff import write_planes
from .._io.files import check_writable, safe_file_name, write_atomically
from .._io.foreign.describe import describe_file
from .._io.foreign.template import draft_scan_file
from .._io.formats.arrays import ArrayFile
from .._io.formats.section import MISSING
from .._io.formats.tables.slabs import read_slabs
from .._io.scan_file.physics import material_from
from .._physics.materials import attenuations
from .._pipeline.cluster import connect
from .._results import derived
from .._results.measure import measure_all
from .._results.result import record_of
from .._solvers.constraints import rescale_bound
from .._types import Client, ImageSpace


def demo(args: Namespace) -> None:
    _check_outputs(args, "scan.toml", "result.h5", *PICTURES)
    model = osp.paper_model("large", coarsen=2)
    path = args.output / "scan.toml"
    osp.save_scan(osp.simulate(model, osp.paper_phantom("de472"), photons=1e6), path, overwrite=args.overwrite)
    print(f"simulated 80 and 140 kVp scans of calcium and iodine inserts in water: {path}")
    _reconstruct(args, osp.load_scan(path))


def reconstruct(args: Namespace) -> None:
    constraints = args.constraint and [_constraint(text) for text in args.constraint]
    _check_outputs(args, "result.h5", *PICTURES)
    scan = osp.load_scan(args.scan, args.dtype, backend=args.backend)
    with _client(args) as client, context(args.scan):
        _reconstruct(
            args,
            scan,
            gamma=args.gamma,
            smoothing=args.smoothing,
            constraints=constraints,
            cutoff=args.cutoff,
            client=client,
            **_solver_options(args),
        )


def sweep(args: Namespace) -> None:
    _check_outputs(args, "sweep.png")
    scan = osp.load_scan(args.scan, args.dtype, backend=args.backend)
    attenuations(scan.model.materials, args.energy)
    with _client(args) as client, context(args.scan):
        results = osp.sweep(
            scan,
            args.gamma,
            smoothing=args.smoothing,
            client=client,
            output=args.output,
            overwrite=args.overwrite,
            progress=not args.quiet,
            **_solver_options(args),
        )
    name = "gamma" if args.gamma else "smoothing"
    for value, result in zip(args.gamma or args.smoothing, results, strict=True):
        print(f"{name} {value:g}: {_ending(result)}; residual {', '.join(f'{fit.residual:.3g}' for fit in result.fit)}")
    osp.save_contact_sheet(results, args.output / "sweep.png", energy=args.energy, overwrite=args.overwrite)
    print(f"wrote {len(results)} results and sweep.png to {args.output}")


def calibrate(args: Namespace) -> None:
    check_writable(args.output, args.overwrite)
    if args.variable and not args.known:
        raise InputError("--variable names an array in the file of --known")
    scan = osp.load_scan(args.scan)
    if args.made_of:
        fitted = osp.calibrate(scan, made_of=[_material(text) for text in args.made_of])
    elif args.slabs:
        fitted = osp.calibrate(scan, slabs=read_slabs(args.slabs))
    else:
        known = ArrayFile(args.known, args.variable).read()
        with context(args.known):
            fitted = osp.calibrate(scan, known)
    osp.save_calibration(fitted, args.output, overwrite=args.overwrite)
    for n, channel in enumerate(fitted.model.channels):
        found = channel.calibration
        assert found is not None
        values = vars(found) | {
            "energy": 0,
            "deepest": 0,
            "cells": np.size((found.cells or [()])[0]),
            "object_scatter": sum(share for share, _ in found.object_scatter),
        }
        terms = (f"{name.replace('_', ' ')} {value:.4g}" for name, value in values.items() if value)
        print(f"channel {n + 1}: {', '.join(terms)}")
        open_ = ["blur"] * (found.blur is None and not channel.detector.blur)
        open_ += ["pile-up"] * (
            found.pile_up is None and channel.detector.response == "counting" and not channel.detector.pile_up
        )
        if open_:
            print(f"  this scan cannot tell its {' or '.join(open_)}; state that under [detector] if you know it")
    print(f'wrote {args.output}; name it at the top of a scan file, as in calibration = "{args.output.name}"')


def _material(text: str) -> osp.Material | str:
    if not text.lstrip().startswith("{"):
        return text
    with context(text):
        try:
            return material_from(tomllib.loads(f"material = {text}")["material"], Path())
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is no TOML table: {error}") from None


def init(args: Namespace) -> None:
    check_writable(args.output, args.overwrite)
    described = [describe_file(path) for path in args.files]
    for path, one in zip(args.files, described, strict=True):
        if one.unused:
            warn(f"{path}: these entries may move the geometry, and were not used: {'; '.join(one.unused)}")
    text = draft_scan_file(described, args.output.parent)
    with write_atomically(args.output, args.overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
    print(f'wrote {args.output}; fill in each "{MISSING}", and run odl-spectral check {args.output}')


def measure(args: Namespace) -> None:
    result = osp.load_result(args.result)
    circles = {text: _circle(text, result.space) for text in args.circle}
    scan = osp.load_scan(args.scan, result.space.dtype)
    named = args.fractions and [_material(text) for text in args.fractions]
    for (text, mask), found in zip(
        circles.items(), measure_all(scan, result, list(circles.values()), named), strict=True
    ):
        print(f"circle {text} ({np.count_nonzero(mask)} pixels)")
        for name, entry in found.items():
            digits = max(0, 1 - math.floor(math.log10(entry.error))) if entry.error > 0 else 3
            print(f"  {name}: {entry.value:z.{digits}f} ± {entry.error:.{digits}f}" + " mg/ml" * (not named))


def _circle(text: str, space: ImageSpace) -> np.ndarray:
    """In a stack or a volume, the circle lies in the slice nearest to z, by default the middle one."""
    with context(f"--circle {text}"):
        try:
            x, y, radius, *z = map(float, text.split(","))
        except ValueError:
            raise InputError("give X,Y,R in mm, such as 40,-12.5,8") from None
        if len(z) > space.ndim - 2:
            raise InputError("give X,Y,R, and a fourth number, Z, only for a stack or a volume")
        mask = osp.Ellipse((x, y), positive("the radius", radius), [1]).mask(space)
        if space.ndim == 3:
            if z and not space.min_pt[2] <= z[0] <= space.max_pt[2]:
                raise InputError(f"Z must lie between {space.min_pt[2]:g} and {space.max_pt[2]:g} mm")
            row = np.abs(space.grid.coord_vectors[2] - z[0]).argmin() if z else space.shape[2] // 2
            mask &= np.arange(space.shape[2]) == row
        if not mask.any():
            raise InputError("it holds no pixel of the image")
        return mask


def export(args: Namespace) -> None:
    result = osp.load_result(args.result)
    if args.format == "dicom":
        if args.fractions:
            raise InputError("DICOM has no unit for volume fractions; export them as TIFF files")
        if args.unit != "HU":
            raise InputError("DICOM's CT images are in HU; leave out --unit, or export TIFF files")
        for folder in write_dicom(record_of(result), args.energy, args.output, args.overwrite):
            print(f"wrote {folder}")
        return
    materials = result.materials
    images: dict[str, tuple[Any, ...]] = {f"{m.name}-mg-ml": (derived.concentration, m.name) for m in materials}
    for energy in args.energy:
        attenuations(materials, energy)
        name = f"{energy:g}keV-{'HU' if args.unit == 'HU' else 'per-cm'}"
        images[name] = derived.monochromatic, energy, args.unit
        if derived.contrast_agents(materials):
            images[f"non-contrast-{name}"] = derived.monochromatic, energy, args.unit, None
    if all(material.fractions for material in materials):
        images |= {"electron-density": (derived.electron_density,), "atomic-number": (derived.effective_atomic_number,)}
    paths = [args.output / (safe_file_name(name) + ".tif") for name in images]
    fractions = result.fractions([_material(text) for text in args.fractions]) if args.fractions else {}
    more = {args.output / safe_file_name(f"{name}-fraction.tif"): image for name, image in fractions.items()}
    for path in (*paths, *more):
        check_writable(path, args.overwrite)
    for path, image in more.items():
        osp.save_tiff(image, path, overwrite=args.overwrite)
        print(f"wrote {path}")
    cuts = [np.s_[..., z] for z in range(result.space.shape[2])] if result.space.ndim == 3 else [...]
    for path, (quantity, *options) in zip(paths, images.values(), strict=True):
        write_planes(
            (quantity(materials, record_of(result).images[cut], *options) for cut in cuts),
            result.space,
            path,
            args.overwrite,
        )
        print(f"wrote {path}")


def _check_outputs(args: Namespace, *names: str) -> None:
    positive("--energy", args.energy)
    for name in names:
        check_writable(args.output / name, args.overwrite)


def _client(args: Namespace) -> contextlib.AbstractContextManager[Client | None]:
    return contextlib.nullcontext() if args.scheduler is None else connect(args.scheduler)


def _solver_options(args: Namespace) -> dict[str, Any]:
    named = {"circle": "circle", "none": None}
    support = named[args.support.lower()] if args.support.lower() in named else ArrayFile(Path(args.support)).read()
    names = "method", "iterations", "tolerance", "weights", "corrections", "bin", "memory"
    return {name: getattr(args, name) for name in names} | {"support": support}


def _constraint(text: str) -> osp.Constraint:
    fields: dict[str, Any] = {}
    with context(f"--constraint {text}"):
        for key, _, value in (item.strip().partition("=") for item in text.split(",")):
            if (key := one_of("a key", key, ("energy", "material", "gamma", "nonnegative"))) == "nonnegative":
                fields[key] = one_of(key, value, ("true", "false")) == "true"
                continue
            try:
                fields[key] = value if key == "material" else float(value)
            except ValueError:
                raise InputError(f"{key} must be a number, not '{value}'") from None
        return osp.Constraint(**fields)


def _as_flag(constraint: osp.Constraint) -> str:
    image = f"energy={constraint.energy:g}" if constraint.material is None else f"material={constraint.material}"
    text = f"{image},gamma={constraint.gamma:.6g}" + ("" if constraint.nonnegative else ",nonnegative=false")
    return f"--constraint '{text}'" if " " in text else f"--constraint {text}"


def _ending(result: osp.Result) -> str:
    if result.method == "two-step":
        return "done"
    return f"{'converged' if result.converged else 'stopped without converging'} after {result.iterations} iterations"


def _reconstruct(args: Namespace, scan: osp.Scan, **options: Any) -> None:
    attenuations(scan.model.materials, args.energy)
    began, path = time.perf_counter(), args.output / "result.h5"
    result = osp.reconstruct(scan, output=path, overwrite=args.overwrite, progress=not args.quiet, **options)
    print(f"{result.method}: {_ending(result)}, in {time.perf_counter() - began:.1f} s")
    middle = result if result.slices is None else result.slice(result.slices // 2)
    if middle.constraints:
        unbinned = (rescale_bound(bound, 1 / options.get("bin", 1), middle.space.ndim) for bound in middle.constraints)
        print(f"bounds{' of the middle slice' if result.slices else ''}:", *map(_as_flag, unbinned))
        if result.provenance.options["automatic"]:
            print("  (these describe the images, and were not applied)")
    for n, fit in enumerate(result.fit):
        print(f"channel {n + 1}: residual {fit.residual:.3g}, noise level {fit.noise:.3g}")
    if args.command == "reconstruct" and any(channel.calibration is None for channel in scan.model.channels):
        print(f"note: {UNCALIBRATED}")
    pictures = osp.save_pictures(result, args.output, energy=args.energy, overwrite=args.overwrite)
    print(f"wrote {', '.join(file.name for file in (path, *pictures))} to {args.output}")
