"""The check command."""

import contextlib
import math
import time
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

import odl_spectral as osp

from .._compute import scratch
from .._compute.memory import check_memory, free_bytes, gigabytes, machine_bytes
from .._diagnostics.alignment import estimate_offsets
from .._diagnostics.mistakes import UNCALIBRATED
from .._errors import InputError, context, size_text
from .._findings import warn
from .._odl.model import forward_of, job_model
from .._odl.scan import array_scan_of, lazy_scan_of, scan_origin
from .._pipeline.forecast import forecast
from .._pipeline.planning import job_bytes, plan_volume
from .._pipeline.solve import prepare_and_diagnose
from .._scan.parts import slabs
from .._scan.scan import ArrayScan
from .._statistics.information import Precision
from .._statistics.separation import check_separable, condition_number
from .._tomo.orbit import orbit_of


def check(args: Namespace) -> None:
    whole = osp.load_scan(args.scan, args.dtype)
    model = forward_of(whole.model)
    jobs, limit = whole.slices or 1, None
    needed = job_bytes(forward_of(job_model(whole.model)))
    if is_volume := model.acquisition.is_cone_beam:
        jobs, limit = plan_volume(model, "default", args.memory or free_bytes())
        part = slabs(model, jobs)[jobs // 2]
        needed = min(part.bytes, limit or math.inf)
    with scratch.within(limit):
        if is_volume:
            scan = part.read(lazy_scan_of(whole))
        else:
            scan = array_scan_of(whole.slice(whole.slices // 2) if whole.slices else whole)
        seconds = jobs * _describe(args, whole, scan)
    more = ", and temporary files for the rest" * (needed == limit)
    more += f", in each of {jobs} parts" * (is_volume and jobs > 1)
    print(f"memory: about {gigabytes(needed)} of this machine's {machine_bytes() / 1e9:.1f} GB{more}")
    check_memory(needed, args.memory)
    print(f"time: about {_duration(seconds)}, if it takes the usual number of iterations")


def _describe(args: Namespace, whole: osp.Scan, scan: ArrayScan) -> float:
    """`scan` is the middle job of the `whole`. Returns the seconds that it will take."""
    model, space = scan.model, whole.model.space
    with context(args.scan):
        check_separable(model)
    print("materials:", ", ".join(f"{m.name} ({m.density:g} g/cm³)" for m in model.materials))
    stack = f", a stack of {whole.slices} slices" if whole.slices else ""
    print(f"image: {size_text(space.shape)} pixels of {' x '.join(f'{s:g}' for s in space.cell_sides)} mm{stack}")
    offsets: list[float] = []
    with contextlib.suppress(InputError):  # it needs a half turn
        offsets = estimate_offsets(scan)
    for n in range(len(model.channels)):
        _print_channel(scan, whole.model.channels[n], n, offsets[n] if offsets else None)
        if tilt := scan_origin(whole).tilts[n]:
            print(f"  tilt: {tilt:.3f}°, which is undone as the data are read")
    if len(model.materials) > 1:
        print(f"condition number of the materials: {condition_number(model)[0]:.3g}")
    began = time.perf_counter()
    ready = prepare_and_diagnose(scan, model.acquisition.scanned_circle(), corrections=True, may_grow=True)
    preparing = time.perf_counter() - began
    _print_precision(model.materials, ready.precision)
    for finding in (*scan_origin(whole).findings, *ready.findings):
        print(f"{'will be corrected' if finding.is_corrected else 'suspected'}: {finding.text} [{finding.kind}]")
    if any(channel.calibration is None for channel in model.channels):
        print(f"note: {UNCALIBRATED}")
    for finding in ready.findings:
        if not finding.is_corrected:
            warn(finding.text)
    return preparing + forecast(ready.likelihood)


def _print_precision(materials: Sequence[osp.Material], known: Precision) -> None:
    """For an object under 30 mm, also for a region that fits into it."""
    for diameter in (10.0, float(f"{known.width / 10:.1g}"))[: 1 + (known.width < 30)]:
        errors = (
            f"{m.name} ± {float(f'{1000 * m.density * e:.2g}'):g}"
            for m, e in zip(materials, known.errors(diameter), strict=True)
        )
        print(f"precision in a {diameter:g} mm region, before smoothing: {', '.join(errors)} mg/ml")


def _print_channel(scan: ArrayScan, channel: osp.Channel, n: int, estimated_offset: float | None) -> None:
    model = scan.model
    spectrum, rays = model.spectra[n], model.acquisition.rays[n]
    assert rays is not None
    orbit, cells, data = orbit_of(rays), channel.geometry.det_partition, scan.readings[n].data
    arc = getattr(channel.geometry, "det_curvature_radius", None)
    beam = "parallel" if rays.parallel else "cone" if rays.heights else "fan"
    steps = orbit.gaps()[1]
    cover = "a full turn" if orbit.is_full() else f"{360 - np.degrees(steps.max()):.4g}°"
    first = model.acquisition.set_of.index(model.acquisition.set_of[n])
    shared = f", the rays of channel {first + 1}" if first < n else ""
    print(f"channel {n + 1}: {beam} beam, {len(data)} views over {cover}{shared}")
    size, offset = (value[0] * (arc or 1) for value in (cells.cell_sides, cells.grid.mid_pt))
    hint = "" if estimated_offset is None else f" (the data suggest {estimated_offset:z.3f} mm)"
    shape = "curved" if arc else "flat"
    print(f"  detector: {shape}, {size_text(data.shape[1:])} bins of {size:g} mm, offset {offset:z.3f} mm{hint}")
    print(f"  scanned circle: {2 * rays.scanned_radius:.4g} mm across")
    extras = (f", window {list(channel.detector.window)}" if channel.detector.window else "") + (
        ", calibrated" if channel.calibration else ""
    )
    print(
        f"  spectrum: {spectrum.energies[0]:.4g} to {spectrum.energies[-1]:.4g} keV, "
        f"mean {spectrum.mean_energy:.4g} keV as detected ({channel.detector.response}{extras})"
    )
    masked = data.size - np.count_nonzero(scan.readings[n].good)
    print(
        f"  data: -ln transmission from {data.min():.4g} to {data.max():.4g}, mean {data.mean():.4g}, {masked} masked"
    )


def _duration(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds > 5400 else ("min", 60) if seconds > 90 else ("s", 1)
    return f"{max(seconds / size, 1):.0f} {unit}"
