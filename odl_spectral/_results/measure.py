"""Concentrations in a region, with their errors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary, ref

import numpy as np
import threadpoolctl

from .._errors import InputError, size_text, warn
from .._odl.binning import binned
from .._odl.model import forward_of
from .._odl.scan import Scan
from .._physics.materials import Material
from .._pipeline.preparation import prepared
from .._scan.parts import has_slabs, part_scan, slab
from .._scan.signature import is_same, signature
from .._solvers.elements import as_array
from .._solvers.pwls.discretisation import interpolated
from .._solvers.pwls.run import AutomaticRun
from .._solvers.state import iterate
from .._solvers.stopping import TOLERANCE
from .._statistics.information import undetermined_message
from .._types import ImageLike
from .record import Record
from .region import Estimate, Regions
from .result import Result, mixture_of, record_of

# Each result's last fit, after the scan and the slices that it is for, since users measure one region after another.
_LAST: "WeakKeyDictionary[Record, tuple[tuple, _Fit]]" = WeakKeyDictionary()
Named = Sequence[Material | str]
_LOOSE, _STEPS = 10 * TOLERANCE, 100  # for images that are only a point to linearise at


@dataclass(frozen=True)
class Measurement:
    """A material's mean over a region and its standard error, in mg/ml or as a volume fraction."""

    value: float
    error: float


def measure(scan: Scan, result: Result, mask: ImageLike, *, fractions: Named | None = None) -> dict[str, Measurement]:
    """What the data say about each material's mean where `mask` is true, by name, with a standard error.

    The value is the image's mean plus what the smoothing took from it, which the residual shows. So it is noisier than
    that mean, and right also for a lesion that the image has lost. The error covers the scan's noise and the pixel
    grid, and not a wrong spectrum or scatter. Of a stack or a volume, only the rows that see the region are read.

    With `fractions`, a list of materials as for `Result.fractions`, their volume fractions are measured instead.
    """
    return measure_all(scan, result, [mask], fractions)[0]


def measure_all(
    scan: Scan, result: Result, masks: Sequence[ImageLike], fractions: Named | None = None
) -> list[dict[str, Measurement]]:
    record = record_of(result)
    if not isinstance(scan, Scan):
        raise InputError(f"scan must be a Scan, not {type(scan).__name__}")
    given = ref(scan)
    if (size := record.provenance.options.get("bin", 1)) > 1:
        scan = binned(scan, size, record.provenance.options.get("corrections", True))
    space, materials = scan.model.space, scan.model.materials
    if (
        record.materials != materials
        or record.space.shape != space.shape
        or not np.allclose(record.space.cell_sides, space.cell_sides)
    ):
        raise InputError("the result is not of this scan: their materials or their grids differ")
    regions = [_checked_region(mask, space.shape) for mask in masks]
    named, mixes = materials, np.diag([1000 * material.density for material in materials])
    constants: np.ndarray = np.zeros(1)
    if fractions is not None:
        mixture = mixture_of(record, fractions)
        named, mixes, constants = mixture.materials, mixture.matrix, mixture.constant
    values, variances, biases = np.zeros((3, len(regions), len(named)))
    messages: list[str | None] = []
    with threadpoolctl.threadpool_limits(1, "blas"):
        for build, index, numbers in _fits(scan, record, regions):
            if record not in _LAST or _LAST[record][0] != (given, index):
                _LAST.pop(record, None)
                _LAST[record] = (given, index), build()
            fit = _LAST[record][1]
            for n in numbers:
                if fractions is not None and mixture.holds_air(record.images[index], regions[n][index]):
                    raise InputError("the region holds air or lies beside it, so its fractions do not add up to one")
                found = fit.estimate(regions[n][index], mixes)
                values[n] += found.value
                variances[n] += found.noise**2
                biases[n] += found.bias
            messages.append(undetermined_message(materials, fit.precision))
    if message := next(filter(None, messages), None):
        warn(message)
    scale = np.array([[1 / region.sum()] for region in regions])
    if fractions is not None:  # a material that is not in the basis is only nearly a mix of it
        other = mixture_of(record, fractions, is_hardened=True)
        basis = values @ np.linalg.pinv(mixes).T
        variances += (basis @ (other.matrix - mixes).T + (other.constant - constants) / scale) ** 2
    return [
        {material.name: Measurement(*pair) for material, *pair in zip(named, *rows, strict=True)}
        for rows in zip(
            (scale * values + constants).tolist(), (scale * np.sqrt(variances + biases**2)).tolist(), strict=True
        )
    ]


def _checked_region(mask: ImageLike, shape: tuple[int, ...]) -> np.ndarray:
    region = as_array(mask)
    if region.shape != shape or not np.isin(region, (0, 1)).all():
        raise InputError(f"mask must be {size_text(shape)} booleans, not {size_text(region.shape)} of {region.dtype}")
    if not region.any():
        raise InputError("the mask holds no pixels")
    return region.astype(bool, copy=False)


def _check_signature(scan: Scan, record: Record) -> None:
    stored = record.runs[0].signature
    if stored is not None and not is_same(stored, signature(scan)):
        raise InputError("the result is not of this scan: their readings, spectra or detector cells differ")


def _fits(
    scan: Scan, record: Record, regions: list[np.ndarray]
) -> Iterator[tuple[Callable[[], "_Fit"], tuple, list[int]]]:
    """For each slice or run of slices that holds any region: what fits it, its place, and those regions."""
    if scan.slices is None:
        _check_signature(scan, record)
        if not has_slabs(forward_of(scan.model).acquisition):
            yield partial(_Fit, scan, record), np.s_[...,], list(range(len(regions)))
            return
    holds = np.array([region.any(axis=(0, 1)) for region in regions])
    if scan.slices:
        for row in np.flatnonzero(holds.any(axis=0)).tolist():
            _check_signature(own := scan.slice(row), stored := record.slice(row))
            yield partial(_Fit, own, stored), np.s_[..., row], np.flatnonzero(holds[:, row]).tolist()
        return
    for first, stop in np.flatnonzero(np.diff(holds.any(axis=0), prepend=False, append=False)).reshape(-1, 2).tolist():
        numbers = np.flatnonzero(holds[:, first:stop].any(axis=1)).tolist()
        yield partial(_slab_fit, scan, record, slice(first, stop)), np.s_[..., first:stop], numbers


def _slab_fit(scan: Scan, record: Record, slices: slice) -> "_Fit":
    return _Fit(part_scan(scan, slab(scan.model, slices)), record, slices.start)


class _Fit:
    """The default method's data term for one slice, or for the slices of a volume from `first` on, at a result."""

    def __init__(self, scan: Scan, record: Record, first: int = 0) -> None:
        made, history, shape = record.provenance.options, record.runs[0].history, scan.model.space.shape
        own = record.images[..., first : first + shape[2]] if len(shape) == 3 else record.images[...]
        self._support = forward_of(scan.model).acquisition.scanned_circle() | own.any(axis=0)
        ready = prepared(scan, self._support, made.get("corrections", True) and made.get("bin", 1) == 1, True)
        problem = self._problem = ready.problem
        self.precision, start = ready.precision, problem.embedded(own)
        is_whole = problem.support.shape[:2] == shape[:2]
        if len(shape) == 3:
            wanted = first - (problem.slices.start or 0) + np.arange(problem.support.shape[2])
            held = np.clip(wanted, 0, record.space.shape[2] - 1)
            start[:, *problem.window[:2]] = record.images[..., held[0] : held[-1] + 1][..., held - held[0]]
            is_whole &= np.array_equal(wanted, held)
        start = interpolated(start, float(history["epsilon"][-1]) if "epsilon" in history else 0.0)
        run = AutomaticRun(ready.likelihood, start, problem.support, 1.0, _LOOSE, None, problem.window)
        if "epsilon" in history:
            run.skip_first_round()
        if not (is_whole and "epsilon" in history and record.runs[0].converged):
            iterate(run, _STEPS)
        self._regions = Regions(ready.likelihood, run.images, problem.support, run.discretisation)

    def estimate(self, region: np.ndarray, mixes: np.ndarray) -> Estimate:
        if outside := np.count_nonzero(region & ~self._support):
            raise InputError(f"{outside} of the region's pixels lie outside the scanned circle")
        return self._regions.estimate(self._problem.embedded(region), mixes)
