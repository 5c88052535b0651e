"""The command `measure`."""

import math
from argparse import Namespace

import numpy as np

import odl_spectral as osp

from ..._results.measure import measure_all
from .values import parse_circle, parse_materials

_EXACT_DECIMALS = 3  # of a value that has no error


def measure(args: Namespace) -> None:
    """Print each material's mean in each circle, with its standard error."""
    result = osp.load_result(args.result)
    masks = {text: parse_circle(text, result.space) for text in args.circle}
    scan = osp.load_scan(args.scan, result.space.dtype)
    fractions = None if args.fractions is None else parse_materials(args.fractions)
    unit = " mg/ml" if fractions is None else ""

    all_measurements = measure_all(scan, result, list(masks.values()), fractions)
    for (text, mask), measurements in zip(masks.items(), all_measurements, strict=True):
        print(f"circle {text} ({np.count_nonzero(mask)} pixels)")
        for name, measurement in measurements.items():
            print(f"  {name}: {_format(measurement)}{unit}")


def _format(measurement: osp.Measurement) -> str:
    """Give a value and its error with as many decimals as show two digits of the error."""
    decimals = _EXACT_DECIMALS
    if measurement.error > 0:
        decimals = max(0, 1 - math.floor(math.log10(measurement.error)))
    return f"{measurement.value:z.{decimals}f} ± {measurement.error:.{decimals}f}"
