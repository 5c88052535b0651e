"""Concentrations in a region, with their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import threadpoolctl

from .._errors import InputError, size_text, warn
from .._model.information import undetermined_message
from .._operators.model import forward_of
from .._operators.spaces import as_array
from .._results.record import Record
from .._results.result import Result, record_of
from .._scanner.preview import binned
from .._scanner.scan import Scan
from .._solvers.automatic.run import AutomaticRun
from .._solvers.stopping import ITERATIONS, TOLERANCE
from .._types import ImageLike
from .preparation import prepared


@dataclass(frozen=True)
class Measurement:
    """A material's mean over a region and its standard error, in mg/ml."""

    value: float
    error: float


def measure(scan: Scan, result: Result, mask: ImageLike) -> dict[str, Measurement]:
    """Each material's mean where `mask` is true, by name, with a standard error that allows for the smoothing.

    The error covers the scan's noise and the pull of the prior, and not a wrong spectrum or scatter. To find it
    the automatic method is run again, and then for about as long for each material. A result of any other method
    is compared with that run, and the difference is part of its error.
    """
    return measure_all(scan, result, [mask])[0]


def measure_all(scan: Scan, result: Result, masks: Sequence[ImageLike]) -> list[dict[str, Measurement]]:
    record = record_of(result)
    if not isinstance(scan, Scan):
        raise InputError(f"scan must be a Scan, not {type(scan).__name__}")
    if (size := record.provenance.options.get("bin", 1)) > 1:
        scan = binned(scan, size)
    space, materials = scan.model.space, scan.model.materials
    if (
        record.materials != materials
        or record.space.shape != space.shape
        or not np.allclose(record.space.cell_sides, space.cell_sides)
    ):
        raise InputError("the result is not of this scan: their materials or their grids differ")
    regions = [_checked_region(mask, space.shape) for mask in masks]
    means, variances = np.zeros((2, len(regions), len(materials)))
    messages: list[str | None] = []
    rows = [None] if scan.slices is None else np.flatnonzero(np.any(regions, axis=(0, 1, 2))).tolist()
    for row in rows:
        with threadpoolctl.threadpool_limits(1, "blas"):
            job = _Job(scan, record) if row is None else _Job(scan.slice(row), record.slice(row))
            for n, region in enumerate(regions):
                if (part := region if row is None else region[..., row]).any():
                    mean, error = job.measure(part) * part.sum() / region.sum()
                    means[n] += mean
                    variances[n] += error**2
        messages.append(undetermined_message(materials, job.precision))
    if message := next(filter(None, messages), None):
        warn(message)
    return [
        {
            m.name: Measurement(1000 * m.density * value, 1000 * m.density * error)
            for m, value, error in zip(materials, *pair, strict=True)
        }
        for pair in zip(means.tolist(), np.sqrt(variances).tolist(), strict=True)
    ]


def _checked_region(mask: ImageLike, shape: tuple[int, ...]) -> np.ndarray:
    region = as_array(mask)
    if region.shape != shape or not np.isin(region, (0, 1)).all():
        raise InputError(f"mask must be {size_text(shape)} booleans, not {size_text(region.shape)} of {region.dtype}")
    if not region.any():
        raise InputError("the mask holds no pixels")
    return region.astype(bool)


class _Job:
    """One slice or volume of a result, beside the automatic method's run on its scan."""

    def __init__(self, scan: Scan, record: Record) -> None:
        self._images, made = record.images[...], record.provenance.options
        self._support = forward_of(scan.model).acquisition.scanned_circle() | self._images.any(axis=0)
        ready = prepared(scan, self._support, made.get("corrections", True), True, False)
        problem = self._problem = ready.problem
        self.precision = ready.precision
        smoothing = made["smoothing"] if made.get("automatic") else 1.0
        self._run = run = AutomaticRun(
            ready.likelihood, problem.model.zeros(), problem.support, smoothing, TOLERANCE, None, problem.slices
        )
        while run.iteration < ITERATIONS and not run.converged:
            run.step()
        self._reference = problem.cut(run.solution())

    def measure(self, region: np.ndarray) -> np.ndarray:
        """Each basis image's mean, and its error."""
        if outside := np.count_nonzero(region & ~self._support):
            raise InputError(f"{outside} of the region's pixels lie outside the scanned circle")
        means, others = (images[:, region].mean(axis=1, dtype=float) for images in (self._images, self._reference))
        errors, known = np.hypot(self._run.errors(self._problem.embedded(region)), means - others), self.precision
        # Where the data say nothing, the edges that the error rests on are guesses too.
        slices = region.any(axis=(0, 1)).sum() if region.ndim == 3 else 1
        alone = known.errors(2 * known.pixel * math.sqrt(region.sum() / slices / math.pi)) / math.sqrt(slices)
        return np.array([means, np.where(known.undetermined(), np.maximum(errors, alone), errors)])
