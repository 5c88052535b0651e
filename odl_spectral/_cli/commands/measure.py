"""The command `measure`."""

import math
from argparse import Namespace

import numpy as np

import odl_spectral as osp

from ..._results.measure import RegionReport, measure_all
from .values import parse_circle, parse_materials

_EXACT_DECIMALS = 3  # of a value that has no error
_MOSTLY = 2  # times its statistical part: a larger error is mostly the calibration's


def measure(args: Namespace) -> None:
    """Print each material's mean in each circle, with its standard error."""
    result = osp.load_result(args.result)
    masks = {text: parse_circle(text, result.space) for text in args.circle}
    scan = osp.load_scan(args.scan, result.space.dtype)
    fractions = None if args.fractions is None else parse_materials(args.fractions)
    unit = " mg/ml" if fractions is None else ""

    reports = dict(zip(masks, measure_all(scan, result, list(masks.values()), fractions, try_filter=True), strict=True))
    for text, report in reports.items():
        print(f"circle {text} ({np.count_nonzero(masks[text])} pixels)")
        for name, measurement in report.measurements.items():
            print(f"  {name}: {_format(measurement)}{unit}")
    _print_effect_of_filter(reports, unit)
    _print_how_to_narrow(reports)


def _print_effect_of_filter(reports: dict[str, RegionReport], unit: str) -> None:
    """Say what more aluminium would do to each value, if the errors hold nothing for the spectra."""
    if not any(report.one_mm for report in reports.values()):
        return
    print("These errors take the stated spectra for exact; see odl-spectral calibrate.")
    print("If the tube has 1 mm more aluminium than is stated, the true values differ by")
    for text, report in reports.items():
        shifts = [f"{shift:+z.{_decimals(abs(shift))}f}{unit} of {name}" for name, shift in report.one_mm.items()]
        print(f"  {', '.join(shifts)} at {text}")


def _print_how_to_narrow(reports: dict[str, RegionReport]) -> None:
    """Say what would narrow the errors that are mostly the calibration's."""
    names = {
        name: None
        for report in reports.values()
        for name, measurement in report.measurements.items()
        if measurement.error > _MOSTLY * measurement.statistical
    }
    if names:
        print(
            f"The errors of {' and '.join(names)} are mostly the calibration's. To narrow them, calibrate on a phantom "
            "with inserts of known concentration that are like these regions, and name them all."
        )


def _decimals(size: float) -> int:
    """Return how many decimals show two digits of a size."""
    return max(0, 1 - math.floor(math.log10(size))) if size > 0 else _EXACT_DECIMALS


def _format(measurement: osp.Measurement) -> str:
    """Give a value and its error with as many decimals as show two digits of the error."""
    decimals = _decimals(measurement.error)
    return f"{measurement.value:z.{decimals}f} ± {measurement.error:.{decimals}f}"
