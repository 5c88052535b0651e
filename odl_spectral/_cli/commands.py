"""The commands that write files. Each docstring is that command's help."""

import contextlib
import re
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import odl_spectral as osp

from .._errors import InputError, context, one_of, positive
from .._io.arrays import ArrayFile
from .._io.files import check_writable
from .._io.pictures import PICTURES
from .._io.tiff import write_planes
from .._physics.materials import attenuations
from .._pipeline.cluster import connect
from .._results import derived
from .._results.result import record_of


def demo(args: Namespace) -> None:
    """Simulate a dual-energy scan, save it as a scan file, and reconstruct it with no options."""
    _check_outputs(args, "scan.toml", "result.h5", *PICTURES)
    model = osp.paper_model("large", coarsen=2)
    path = args.output / "scan.toml"
    osp.save_scan(osp.simulate(model, osp.paper_phantom("de472"), photons=1e6), path, overwrite=args.overwrite)
    print(f"simulated 80 and 140 kVp scans of calcium and iodine inserts in water: {path}")
    _reconstruct(args, osp.load_scan(path))


def reconstruct(args: Namespace) -> None:
    """Reconstruct a scan into result.h5 and pictures. The same command resumes an interrupted run."""
    constraints = args.constraint and [_constraint(text) for text in args.constraint]
    _check_outputs(args, "result.h5", *PICTURES)
    scan = osp.load_scan(args.scan, args.dtype, backend=args.backend)
    with _client(args) as client, context(args.scan):
        _reconstruct(
            args,
            scan,
            gamma=args.gamma,
            constraints=constraints,
            cutoff=args.cutoff,
            client=client,
            **_solver_options(args),
        )


def sweep(args: Namespace) -> None:
    """Reconstruct a scan for several values of gamma, into one result each and sweep.png."""
    _check_outputs(args, "sweep.png")
    scan = osp.load_scan(args.scan, args.dtype, backend=args.backend)
    attenuations(scan.model.materials, args.energy)
    with _client(args) as client, context(args.scan):
        results = osp.sweep(
            scan,
            args.gamma,
            client=client,
            output=args.output,
            overwrite=args.overwrite,
            progress=not args.quiet,
            **_solver_options(args),
        )
    for gamma, result in zip(args.gamma, results, strict=True):
        print(f"gamma {gamma:g}: {_ending(result)}; residual {', '.join(f'{fit.residual:.3g}' for fit in result.fit)}")
    osp.save_contact_sheet(results, args.output / "sweep.png", energy=args.energy, overwrite=args.overwrite)
    print(f"wrote {len(results)} results and sweep.png to {args.output}")


def calibrate(args: Namespace) -> None:
    """Fit each channel's spectrum, scatter and air level to a scan of a known object."""
    check_writable(args.output, args.overwrite)
    scan, known = osp.load_scan(args.scan), ArrayFile(args.known, args.variable).read()
    with context(args.known):
        fitted = osp.calibrate(scan, known)
    osp.save_calibration(fitted, args.output, overwrite=args.overwrite)
    for n, channel in enumerate(fitted.model.channels):
        terms = (
            f"{name.replace('_', ' ')} {value:.3g}"
            for name, value in vars(channel.calibration).items()
            if name != "energy"
        )
        print(f"channel {n + 1}: {', '.join(terms)}")
    print(f'wrote {args.output}; name it at the top of a scan file, as in calibration = "{args.output.name}"')


def export(args: Namespace) -> None:
    """Write a result's images as float TIFF files: concentrations, monochromatic images and more."""
    result = osp.load_result(args.result)
    materials = result.materials
    images: dict[str, tuple[Any, ...]] = {f"{m.name}-mg-ml": (derived.concentration, m.name) for m in materials}
    for energy in args.energy:
        attenuations(materials, energy)
        name = f"{energy:g}keV-{'HU' if args.unit == 'HU' else 'per-cm'}"
        images[name] = derived.monochromatic, energy, args.unit
        if agents := derived.contrast_agents(materials):
            images[f"non-contrast-{name}"] = derived.monochromatic, energy, args.unit, agents
    if all(material.fractions for material in materials):
        images |= {"electron-density": (derived.electron_density,), "atomic-number": (derived.effective_atomic_number,)}
    paths = [args.output / (re.sub(r"[^\w.+-]", "_", name) + ".tif") for name in images]
    for path in paths:
        check_writable(path, args.overwrite)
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


def _client(args: Namespace) -> Any:
    return contextlib.nullcontext() if args.scheduler is None else connect(args.scheduler)


def _solver_options(args: Namespace) -> dict[str, Any]:
    named = {"circle": "circle", "none": None}
    support = named[args.support] if args.support in named else ArrayFile(Path(args.support)).read()
    return {name: getattr(args, name) for name in ("method", "iterations", "tolerance", "weights")} | {
        "support": support
    }


def _constraint(text: str) -> osp.Constraint:
    fields: dict[str, Any] = {}
    with context(f"--constraint {text}"):
        for key, _, value in (item.strip().partition("=") for item in text.split(",")):
            if one_of("a key", key, ("energy", "material", "gamma", "nonnegative")) == "nonnegative":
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
        print(f"bounds{' of the middle slice' if result.slices else ''}:", *map(_as_flag, middle.constraints))
    for n, fit in enumerate(result.fit):
        print(f"channel {n + 1}: residual {fit.residual:.3g}, noise level {fit.noise:.3g}")
    pictures = osp.save_pictures(result, args.output, energy=args.energy, overwrite=args.overwrite)
    print(f"wrote {', '.join(file.name for file in (path, *pictures))} to {args.output}")
