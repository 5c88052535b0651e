"""The commands `demo`, `reconstruct` and `sweep`."""

import contextlib
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import odl_spectral as osp

from ..._diagnostics.mistakes import UNCALIBRATED
from ..._errors import context, positive
from ..._io.exports.pictures import PICTURES
from ..._io.files import check_writable
from ..._io.formats.arrays import ArrayFile
from ..._physics.materials import attenuations
from ..._pipeline.cluster import connect
from ..._solvers.constraints import rescale_bound
from ..._types import Client, Support
from .values import format_constraint, parse_constraint


def demo(args: Namespace) -> None:
    """Simulate a scan of the paper's phantom, save it as a scan file, and reconstruct that."""
    _check_outputs(args, "scan.toml", "result.h5", *PICTURES)
    scan = osp.simulate(osp.paper_model("large", coarsen=2), osp.paper_phantom("de472"), photons=1e6)
    path = args.output / "scan.toml"
    osp.save_scan(scan, path, overwrite=args.overwrite)
    print(f"simulated 80 and 140 kVp scans of calcium and iodine inserts in water: {path}")
    result = _reconstruct_and_print(args, osp.load_scan(path))
    _draw(args, result)


def reconstruct(args: Namespace) -> None:
    """Reconstruct a scan file into a result and its pictures."""
    constraints = None if args.constraint is None else [parse_constraint(text) for text in args.constraint]
    _check_outputs(args, "result.h5", *PICTURES)
    scan = osp.load_scan(args.scan, args.dtype, backend=args.backend)
    with _client(args) as client, context(args.scan):
        result = _reconstruct_and_print(
            args,
            scan,
            gamma=args.gamma,
            smoothing=args.smoothing,
            constraints=constraints,
            cutoff=args.cutoff,
            client=client,
            **_solver_options(args),
        )
        if any(channel.calibration is None for channel in scan.model.channels):
            print(f"note: {UNCALIBRATED}")
        _draw(args, result)


def sweep(args: Namespace) -> None:
    """Reconstruct a scan file for each value, and draw all results on one sheet."""
    _check_outputs(args, "sweep.png")
    scan = osp.load_scan(args.scan, args.dtype, backend=args.backend)
    _check_energy(args, scan)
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
        residuals = ", ".join(f"{fit.residual:.3g}" for fit in result.fit)
        print(f"{name} {value:g}: {_describe_ending(result)}; residual {residuals}")
    osp.save_contact_sheet(results, args.output / "sweep.png", energy=args.energy, overwrite=args.overwrite)
    print(f"wrote {len(results)} results and sweep.png to {args.output}")


def _check_outputs(args: Namespace, *names: str) -> None:
    """Refuse now, and not after a long run, what would keep these files in the output folder from being written."""
    positive("--energy", args.energy)
    for name in names:
        check_writable(args.output / name, args.overwrite)


def _check_energy(args: Namespace, scan: osp.Scan) -> None:
    """Refuse now an energy for the pictures that a material's table does not cover."""
    attenuations(scan.model.materials, args.energy)


def _client(args: Namespace) -> contextlib.AbstractContextManager[Client | None]:
    """Connect to the scheduler, if one is named."""
    return contextlib.nullcontext() if args.scheduler is None else connect(args.scheduler)


def _solver_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords that `osp.reconstruct` and `osp.sweep` have in common."""
    return {
        "method": args.method,
        "iterations": args.iterations,
        "tolerance": args.tolerance,
        "weights": args.weights,
        "corrections": args.corrections,
        "bin": args.bin,
        "memory": args.memory,
        "support": _read_support(args.support),
    }


def _read_support(text: str) -> Support:
    """Return the support that is named, or else the mask in the file of this name."""
    if text.lower() == "circle":
        return "circle"
    if text.lower() == "none":
        return None
    return ArrayFile(Path(text)).read()


def _reconstruct_and_print(args: Namespace, scan: osp.Scan, **options: Any) -> osp.Result:
    """Reconstruct into the output folder, and say how that ended."""
    _check_energy(args, scan)
    began = time.perf_counter()
    result = osp.reconstruct(
        scan, output=args.output / "result.h5", overwrite=args.overwrite, progress=not args.quiet, **options
    )
    print(f"{result.method}: {_describe_ending(result)}, in {time.perf_counter() - began:.1f} s")
    _print_bounds(result, binning=options.get("bin", 1))
    for number, fit in enumerate(result.fit, start=1):
        print(f"channel {number}: residual {fit.residual:.3g}, noise level {fit.noise:.3g}")
    return result


def _describe_ending(result: osp.Result) -> str:
    """Say in a few words how the solver ended."""
    if result.method == "two-step":
        return "done"
    ending = "converged" if result.converged else "stopped without converging"
    return f"{ending} after {result.iterations} iterations"


def _print_bounds(result: osp.Result, binning: int) -> None:
    """Print the result's bounds as flags that can be given back, and so for the scan's own pixels."""
    middle = result if result.slices is None else result.slice(result.slices // 2)
    if not middle.constraints:
        return
    bounds = [rescale_bound(bound, 1 / binning, middle.space.ndim) for bound in middle.constraints]
    print("bounds of the middle slice:" if result.slices else "bounds:", *map(format_constraint, bounds))
    if result.provenance.options["automatic"]:
        print("  (these describe the images, and were not applied)")


def _draw(args: Namespace, result: osp.Result) -> None:
    """Write the result's pictures beside it."""
    pictures = osp.save_pictures(result, args.output, energy=args.energy, overwrite=args.overwrite)
    names = ["result.h5", *(picture.name for picture in pictures)]
    print(f"wrote {', '.join(names)} to {args.output}")
