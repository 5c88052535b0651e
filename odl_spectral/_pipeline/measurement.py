"""Concentrations in a region, with their errors."""

import math
from dataclasses import dataclass

import numpy as np
import threadpoolctl

from .._errors import InputError, size_text, warn
from .._model.information import precision, undetermined_message
from .._operators.model import forward_of
from .._operators.spaces import as_array
from .._results.record import Record
from .._results.result import Result, record_of
from .._scanner.scan import Scan, likelihood_of
from .._solvers.fast.automatic import AutomaticRun
from .._solvers.fast.uncertainty import region_errors
from .._solvers.stopping import ITERATIONS, TOLERANCE
from .._types import ImageLike


@dataclass(frozen=True)
class Measurement:
    """A material's mean over a region and its standard error, in mg/ml."""

    value: float
    error: float


def measure(scan: Scan, result: Result, mask: ImageLike) -> dict[str, Measurement]:
    """Each material's mean where `mask` is true, by name, with a standard error that allows for the smoothing.

    The error covers the scan's noise and the pull of the prior, and not a wrong spectrum or scatter. Finding it
    takes about as long as one reconstruction for each material. A result that is not the automatic method's is
    compared with one that is, and the difference is part of its error.
    """
    record = record_of(result)
    if not isinstance(scan, Scan):
        raise InputError(f"scan must be a Scan, not {type(scan).__name__}")
    space, materials, region = scan.model.space, scan.model.materials, as_array(mask)
    if (
        record.materials != materials
        or record.space.shape != space.shape
        or not np.allclose(record.space.cell_sides, space.cell_sides)
    ):
        raise InputError("the result is not of this scan: their materials or their grids differ")
    if region.shape != space.shape or not np.isin(region, (0, 1)).all():
        raise InputError(
            f"mask must be a boolean image of {size_text(space.shape)} pixels, "
            f"not {size_text(region.shape)} of {region.dtype}"
        )
    if not (region := region.astype(bool)).any():
        raise InputError("the mask holds no pixels")
    jobs = (
        [(scan, record, region)]
        if scan.slices is None
        else (
            (scan.slice(row), record.slice(row), region[..., row])
            for row in np.flatnonzero(region.any(axis=(0, 1))).tolist()
        )
    )
    means, variances, messages = np.zeros(len(materials)), np.zeros(len(materials)), []
    for part, found, pixels in jobs:
        with threadpoolctl.threadpool_limits(1, "blas"):
            mean, error, message = _of_one_job(part, found, pixels)
        share = pixels.sum() / region.sum()
        means, variances = means + share * mean, variances + (share * error) ** 2
        messages += [message] if message else []
    for message in messages[:1]:
        warn(message)
    return {
        material.name: Measurement(
            1000 * material.density * float(mean), 1000 * material.density * float(variance) ** 0.5
        )
        for material, mean, variance in zip(materials, means, variances, strict=True)
    }


def _of_one_job(scan: Scan, record: Record, region: np.ndarray) -> tuple[np.ndarray, np.ndarray, str | None]:
    images, made = record.images[...].astype(scan.model.space.dtype), record.provenance.options
    support = forward_of(scan.model).acquisition.scanned_circle()
    if outside := np.count_nonzero(region & ~support & ~images.any(axis=0)):
        raise InputError(f"{outside} of the region's pixels lie outside the scanned circle, where nothing was measured")
    support = support | images.any(axis=0)
    likelihood, reference, smoothing = likelihood_of(scan), images, made.get("smoothing", 1.0)
    if not (made.get("automatic") and record.runs[0].converged):
        run, smoothing = AutomaticRun(likelihood, np.zeros_like(images), support, 1.0, TOLERANCE, None), 1.0
        while run.iteration < ITERATIONS and not run.converged:
            run.step()
        reference = run.solution()
    means = images[:, region].mean(axis=1, dtype=float)
    errors = np.hypot(
        region_errors(likelihood, reference, support, smoothing, region),
        means - reference[:, region].mean(axis=1, dtype=float),
    )
    # Where the data say nothing, the edges that the error rests on are guesses too.
    known = precision(likelihood, likelihood.water_anchors())
    slices = region.any(axis=(0, 1)).sum() if region.ndim == 3 else 1
    alone = known.errors(2 * known.pixel * math.sqrt(region.sum() / slices / math.pi)) / math.sqrt(slices)
    return (
        means,
        np.where(known.undetermined(), np.maximum(errors, alone), errors),
        undetermined_message(scan.model.materials, known),
    )
