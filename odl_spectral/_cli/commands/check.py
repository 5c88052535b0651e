"""The command `check`."""

import math
import time
from argparse import Namespace
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import odl_spectral as osp

from ..._compute import scratch
from ..._compute.memory import check_memory, free_bytes, gigabytes, machine_bytes
from ..._diagnostics.alignment import estimate_offsets
from ..._diagnostics.mistakes import UNCALIBRATED
from ..._errors import InputError, context, size_text
from ..._findings import warn
from ..._odl.model import forward_of, job_model
from ..._odl.scan import array_scan_of, lazy_scan_of, scan_origin
from ..._pipeline.forecast import forecast
from ..._pipeline.planning import job_bytes, plan_volume
from ..._pipeline.solve import prepare_and_diagnose
from ..._scan.parts import Part, slabs
from ..._scan.scan import ArrayScan
from ..._statistics.cramer_rao import CramerRaoBound
from ..._statistics.separation import check_separable, condition_number
from ..._tomo.orbit import orbit_of
from ..._tomo.rays import Rays
from ..._types import Geometry

_REGION = 10.0  # mm across, for which the precision is given
_SMALL_OBJECT = 30.0  # mm across; a smaller one also gets the precision for a tenth of its width
_LONGEST_IN_SECONDS = 90
_LONGEST_IN_MINUTES = 90


class _Plan(NamedTuple):
    """How the default method would go about a scan.

    It has so many `jobs`, each of which takes so many `bytes`. `limit` is set if that needs temporary files, and `part`
    is the middle one of a volume.
    """

    jobs: int
    bytes: float
    limit: float | None = None
    part: Part | None = None


def check(args: Namespace) -> None:
    """Print what was understood of a scan file, what its middle job shows, and the memory and time it would take."""
    scan = osp.load_scan(args.scan, args.dtype)
    plan = _plan(scan, args.memory)
    with scratch.within(plan.limit):
        middle = _read_middle_job(scan, plan)
        with context(args.scan):
            check_separable(middle.model)
        _print_description(scan, middle)
        seconds = plan.jobs * _examine(scan, middle)
    _print_memory(plan)
    check_memory(plan.bytes, args.memory)
    print(f"time: about {_format_duration(seconds)}, if it takes the usual number of iterations")


def _plan(scan: osp.Scan, memory: float | None) -> _Plan:
    """Plan the jobs within so much memory, by default most of what is free."""
    model = forward_of(scan.model)
    if not model.acquisition.is_cone_beam:
        return _Plan(scan.slices or 1, job_bytes(forward_of(job_model(scan.model))))
    count, limit = plan_volume(model, "default", memory or free_bytes())
    part = slabs(model, count)[count // 2]
    return _Plan(count, min(part.bytes, limit or math.inf), limit, part)


def _read_middle_job(scan: osp.Scan, plan: _Plan) -> ArrayScan:
    """Read the middle part of a volume, the middle slice of a stack, or else the whole scan."""
    if plan.part is not None:
        return plan.part.read(lazy_scan_of(scan))
    return array_scan_of(scan.slice(scan.slices // 2) if scan.slices else scan)


def _print_description(scan: osp.Scan, middle: ArrayScan) -> None:
    """Print the materials, the image and each channel."""
    materials = scan.model.materials
    space = scan.model.space
    print("materials:", ", ".join(f"{material.name} ({material.density:g} g/cm³)" for material in materials))
    pixel = " x ".join(f"{side:g}" for side in space.cell_sides)
    stack = f", a stack of {scan.slices} slices" if scan.slices else ""
    print(f"image: {size_text(space.shape)} pixels of {pixel} mm{stack}")

    offsets: Sequence[float | None]
    try:
        offsets = estimate_offsets(middle)
    except InputError:  # it needs a half turn
        offsets = [None] * len(scan.model.channels)
    for number, channel in enumerate(scan.model.channels):
        _print_geometry(middle, number, channel.geometry, offsets[number])
        _print_spectrum_and_data(middle, number)
        tilt = scan_origin(scan).tilts[number]
        if tilt:
            print(f"  tilt: {tilt:.3f}°, which is undone as the data are read")
    if len(materials) > 1:
        print(f"condition number of the materials: {condition_number(middle.model)[0]:.3g}")


def _print_geometry(scan: ArrayScan, number: int, geometry: Geometry, estimated_offset: float | None) -> None:
    """Print one channel's views, its detector and its scanned circle."""
    acquisition = scan.model.acquisition
    rays = acquisition.rays[number]
    assert rays is not None
    views, *cells = acquisition.shapes[number]
    first_of_set = acquisition.channels_of(acquisition.set_of[number])[0]
    shared = f", the rays of channel {first_of_set + 1}" if first_of_set < number else ""
    print(f"channel {number + 1}: {_name_beam(rays)} beam, {views} views over {_describe_arc(rays)}{shared}")

    radius = getattr(geometry, "det_curvature_radius", None)
    to_mm = radius or 1  # ODL's coordinate on a curved detector is an angle
    bin_size = geometry.det_partition.cell_sides[0] * to_mm
    offset = geometry.det_partition.grid.mid_pt[0] * to_mm
    shape = "curved" if radius else "flat"
    hint = "" if estimated_offset is None else f" (the data suggest {estimated_offset:z.3f} mm)"
    print(f"  detector: {shape}, {size_text(cells)} bins of {bin_size:g} mm, offset {offset:z.3f} mm{hint}")
    print(f"  scanned circle: {2 * rays.scanned_radius:.4g} mm across")


def _name_beam(rays: Rays) -> str:
    """Return the kind of beam, as a scan file names it."""
    if rays.parallel:
        return "parallel"
    return "cone" if rays.is_cone else "fan"


def _describe_arc(rays: Rays) -> str:
    """Say how much of a turn the views cover."""
    orbit = orbit_of(rays)
    if orbit.is_full():
        return "a full turn"
    widest_gap = orbit.gaps()[1].max()
    return f"{360 - np.degrees(widest_gap):.4g}°"


def _print_spectrum_and_data(scan: ArrayScan, number: int) -> None:
    """Print what one channel detects, and the range of its readings."""
    channel = scan.model.channels[number]
    details = [channel.detector.response]
    if channel.detector.window:
        details.append(f"window {list(channel.detector.window)}")
    if channel.calibration:
        details.append("calibrated")
    energies = channel.effective.energies
    print(
        f"  spectrum: {energies[0]:.4g} to {energies[-1]:.4g} keV, "
        f"mean {channel.effective.mean_energy:.4g} keV as detected ({', '.join(details)})"
    )
    data = scan.readings[number].data
    masked = data.size - np.count_nonzero(scan.readings[number].good)
    print(
        f"  data: -ln transmission from {data.min():.4g} to {data.max():.4g}, mean {data.mean():.4g}, {masked} masked"
    )


def _examine(scan: osp.Scan, middle: ArrayScan) -> float:
    """Prepare the middle job as a reconstruction would, print what that shows, and return the job's seconds."""
    began = time.perf_counter()
    support = middle.model.acquisition.scanned_circle()
    prepared = prepare_and_diagnose(middle, support, corrections=True, may_move=True, may_grow=True)
    preparing = time.perf_counter() - began

    _print_precision(scan.model.materials, prepared.precision)
    for finding in (*scan_origin(scan).findings, *prepared.findings):
        fate = "will be corrected" if finding.is_corrected else "suspected"
        print(f"{fate}: {finding.text} [{finding.kind}]")
    if any(channel.calibration is None for channel in scan.model.channels):
        print(f"note: {UNCALIBRATED}")
    for finding in prepared.findings:
        if not finding.is_corrected:
            warn(finding.text)
    return preparing + forecast(prepared.likelihood)


def _print_precision(materials: Sequence[osp.Material], precision: CramerRaoBound) -> None:
    """Print the Cramér–Rao bound of each material's mean over a region."""
    diameters = [_REGION]
    if precision.width < _SMALL_OBJECT:
        diameters.append(_round_to_digits(precision.width / 10, 1))
    for diameter in diameters:
        errors = [
            f"{material.name} ± {_round_to_digits(1000 * material.density * error, 2):g}"
            for material, error in zip(materials, precision.errors(diameter), strict=True)
        ]
        print(f"precision in a {diameter:g} mm region, before smoothing: {', '.join(errors)} mg/ml")


def _print_memory(plan: _Plan) -> None:
    """Print the memory that the plan takes."""
    text = f"memory: about {gigabytes(plan.bytes)} of this machine's {machine_bytes() / 1e9:.1f} GB"
    if plan.bytes == plan.limit:
        text += ", and temporary files for the rest"
    if plan.part is not None and plan.jobs > 1:
        text += f", in each of {plan.jobs} parts"
    print(text)


def _round_to_digits(value: float, digits: int) -> float:
    """Round to so many significant digits."""
    return float(f"{value:.{digits}g}")


def _format_duration(seconds: float) -> str:
    """Give a time in whole seconds, minutes or hours."""
    if seconds <= _LONGEST_IN_SECONDS:
        return f"{max(seconds, 1):.0f} s"
    if seconds <= 60 * _LONGEST_IN_MINUTES:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.0f} h"
