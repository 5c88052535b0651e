"""Concentrations in a region, with their errors. The estimator itself is in `region.py`."""

import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import threadpoolctl

from .._calibration.uncertainty import ReadingChanges, added_aluminium, calibration_errors, has_uncertainty
from .._errors import InputError, size_text
from .._findings import warn
from .._odl.binning import bin_scan
from .._odl.model import forward_of
from .._odl.scan import Scan, array_scan_of, check_is_scan, lazy_scan_of
from .._physics.materials import Material
from .._scan.parts import slab
from .._scan.signature import is_same_scan, signature
from .._solvers.elements import as_array
from .._statistics.cramer_rao import undetermined_message
from .._types import ImageLike
from .fraction_estimate import FractionEstimator
from .fractions import Mixture
from .record import Record
from .region import Estimate
from .residual_fit import ResidualFit, needs_alignment
from .result import Result, record_of
from .sensitivity import Changes, Sample

Named = Sequence[Material | str]
_MG_PER_G = 1000


@dataclass(frozen=True)
class Measurement:
    """A material's mean over a region, with its standard error. `measure` gives one for each material.

    Parameters
    ----------
    value : float
        The mean, in mg/ml or as a volume fraction.
    error : float
        Its standard error, in the same unit. It covers noise, the pixel grid and the uncertainty of a calibration.
        Without a calibration, the scan's description is taken for exact.
    statistical : float, optional
        The part of `error` that is not the calibration's. That is much the same in like regions of one
        scan, so this is what matters between them. Default: all of `error`.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> iodine = osp.Measurement(value=4.93, error=0.21)
    >>> print(f"{iodine.value:.1f} ± {iodine.error:.1f} mg/ml")
    4.9 ± 0.2 mg/ml
    """

    value: float
    error: float
    statistical: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        """Fill in the default."""
        if self.statistical is None:
            object.__setattr__(self, "statistical", self.error)


@dataclass(frozen=True)
class RegionReport:
    """One region's `measurements`, and if that was asked for, what `one_mm` more aluminium would add to each value."""

    measurements: dict[str, Measurement]
    one_mm: dict[str, float]


def measure(scan: Scan, result: Result, mask: ImageLike, *, fractions: Named | None = None) -> dict[str, Measurement]:
    """Measure each material's mean over a region, with a standard error.

    A regularised image's mean is biased, and a faint lesion may be missing from it. So the value is that mean plus what
    the smoothing took from it, which the residual shows. It is linear in the readings, and noisier than the image's
    mean. The error covers the scan's noise, the pixel grid, and what `calibrate` left uncertain. A scan that is not
    calibrated is taken for exactly as described, which no real one is: a millimetre of aluminium can move bone by 10 %.

    Parameters
    ----------
    scan : Scan
        The scan that was reconstructed. Of a stack or a volume, only the rows that see the region are read.
    result : Result
        Its reconstruction, by any method.
    mask : bool array, or element of ``result.space``
        True in the region, which must lie in the scanned circle.
    fractions : sequence of Material or str, optional
        Materials as for `Result.fractions`, whose volume fractions are measured in place of concentrations.

    Returns
    -------
    dict from str to Measurement
        By the material's name, in mg/ml or as a volume fraction.

    Raises
    ------
    InputError
        If the result is not of this scan, or the mask is empty or does not fit.

    See Also
    --------
    region_statistics : The plain mean and spread of an image in a region.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=4)
    >>> disc = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 90, (1, 0))])
    >>> scan = osp.simulate(model, disc, photons=1e6)
    >>> middle = osp.Ellipse((0, 0), 40, [1]).mask(model.space)
    >>> water = osp.measure(scan, osp.reconstruct(scan), middle)["water"]
    >>> abs(water.value - 1000) < 3 * water.error < 100
    True
    """
    return measure_all(scan, result, [mask], fractions)[0].measurements


def measure_all(
    scan: Scan, result: Result, masks: Sequence[ImageLike], fractions: Named | None = None, try_filter: bool = False
) -> list[RegionReport]:
    """Measure each of several masks, with one pass over the slices that hold any.

    With `try_filter`, a scan whose errors hold nothing for the spectra is also tried with more aluminium.
    """
    record = record_of(result)
    check_is_scan(scan)
    given_scan = weakref.ref(scan)
    scan = _as_reconstructed(scan, record)
    regions = [_check_region(mask, record.space.shape) for mask in masks]

    materials = record.materials if fractions is None else Mixture(record.materials, fractions, None).materials
    is_uncertain = has_uncertainty(forward_of(scan.model))
    changes: list[Changes] = []
    if is_uncertain or try_filter:
        changes = [_calibration_errors if is_uncertain else _added_aluminium]
    totals = [_Total() for _ in regions]
    doubt = None
    with threadpoolctl.threadpool_limits(1, "blas"):
        for section in _sections(scan, record, regions):
            fit = _remembered_fit(record, given_scan, section)
            doubt = doubt or undetermined_message(record.materials, fit.precision)
            estimate: Callable[[np.ndarray], Estimate]
            if fractions is None:
                to_concentrations = np.diag([_MG_PER_G * material.density for material in materials])
                estimate = functools.partial(fit.estimate, mixes=to_concentrations, changes=changes)
            else:
                mixture = Mixture(record.materials, fractions, section.spectra)
                estimate = FractionEstimator(fit, mixture, record.images[section.index], changes).estimate
            for total, region in zip(totals, regions, strict=True):
                if region[section.index].any():
                    total.add(estimate(region[section.index]))
    if doubt:
        warn(doubt)
    _warn_of_unknown_uncertainty(scan)
    return [total.report(materials, region.sum(), is_uncertain) for total, region in zip(totals, regions, strict=True)]


class _Total:
    """The sums over one region and their errors, each ``[material]``, as they add up over the slices."""

    def __init__(self) -> None:
        self._value = np.zeros(())
        self._variance = np.zeros(())  # of the noise, which is independent between slices
        self._bias = np.zeros(())  # of the pixel grid, which is not
        self._shifts = np.zeros(())

    def add(self, estimate: Estimate) -> None:
        """Add the estimate of some slices."""
        self._value = self._value + estimate.value
        self._variance = self._variance + estimate.noise**2
        self._bias = self._bias + estimate.bias
        self._shifts = self._shifts + (estimate.shifts[0] if estimate.shifts else np.zeros((len(estimate.value), 0)))

    def report(self, materials: Sequence[Material], pixels: int, are_shifts_errors: bool) -> RegionReport:
        """Return the means over so many pixels. The shifts are a calibration's errors, or else those of a filter."""
        values = self._value / pixels
        statistical = np.sqrt(self._variance + self._bias**2) / pixels
        shifts = self._shifts / pixels
        errors = np.hypot(statistical, np.linalg.norm(shifts, axis=1)) if are_shifts_errors else statistical

        report = RegionReport({}, {})
        for k, material in enumerate(materials):
            report.measurements[material.name] = Measurement(float(values[k]), float(errors[k]), float(statistical[k]))
            if shifts.size and not are_shifts_errors:
                report.one_mm[material.name] = float(shifts[k, 0])
        return report


def _warn_of_unknown_uncertainty(scan: Scan) -> None:
    """Warn if the scan has a calibration that does not say how sure it is."""
    calibrations = [channel.calibration for channel in scan.model.channels]
    if any(calibration is not None and calibration.uncertainty is None for calibration in calibrations):
        warn(
            "the calibration does not state its uncertainty, so these errors leave that out, and may be many times "
            "too small; calibrate again to include it"
        )


def _calibration_errors(sample: Sample) -> ReadingChanges:
    """Return what the calibration's errors do to the readings."""
    return calibration_errors(sample.model, sample.paths)


def _added_aluminium(sample: Sample) -> ReadingChanges:
    """Return what a millimetre of aluminium does to the readings."""
    return added_aluminium(sample.model, sample.paths)


def _as_reconstructed(scan: Scan, record: Record) -> Scan:
    """Return the scan binned as it was for the result, and refuse one whose materials or pixels then differ."""
    options = record.provenance.options
    if options.get("bin", 1) > 1:
        scan = bin_scan(scan, options["bin"], options.get("corrections", True))
    space = scan.model.space
    is_same_grid = record.space.shape == space.shape and np.allclose(record.space.cell_sides, space.cell_sides)
    if record.materials != scan.model.materials or not is_same_grid:
        raise InputError("the result is not of this scan: their materials or their grids differ")
    return scan


def _check_region(mask: ImageLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return the user's mask as a boolean array of this shape."""
    region = as_array(mask)
    if region.shape != shape or not np.isin(region, (0, 1)).all():
        raise InputError(f"mask must be {size_text(shape)} booleans, not {size_text(region.shape)} of {region.dtype}")
    if not region.any():
        raise InputError("the mask holds no pixels")
    return region.astype(bool, copy=False)


def _check_signature(scan: Scan, record: Record) -> None:
    """Refuse a scan that is not the one which the result remembers."""
    stored = record.runs[0].signature
    if stored is not None and not is_same_scan(stored, signature(lazy_scan_of(scan))):
        raise InputError("the result is not of this scan: their readings, spectra or detector cells differ")


@dataclass(frozen=True)
class _Section:
    """What is fitted together: its `index` in the result's images, the `spectra` behind it, and what fits it."""

    index: tuple
    spectra: np.ndarray | None
    compute_fit: Callable[[], ResidualFit]


def _sections(scan: Scan, record: Record, regions: list[np.ndarray]) -> Iterator[_Section]:
    """Yield the whole image, or those slices of a stack, or runs of slices of a cone beam, that hold any region."""
    if scan.slices is not None:
        for row in np.flatnonzero(_slices_in_use(regions)).tolist():
            one_slice = scan.slice(row)
            its_record = record.slice(row)
            _check_signature(one_slice, its_record)
            compute_fit = functools.partial(ResidualFit, array_scan_of(one_slice), its_record)
            yield _Section((..., row), record.runs[row].spectra, compute_fit)
        return

    _check_signature(scan, record)
    spectra = record.runs[0].spectra
    if not forward_of(scan.model).acquisition.is_cone_beam:
        yield _Section((...,), spectra, functools.partial(ResidualFit, array_scan_of(scan), record))
        return
    in_use = _slices_in_use(regions) | needs_alignment(record)  # a few slices do not show a pose well
    starts_and_stops = np.flatnonzero(np.diff(in_use, prepend=False, append=False))
    for first, stop in starts_and_stops.reshape(-1, 2).tolist():
        slices = slice(first, stop)
        yield _Section((..., slices), spectra, functools.partial(_fit_slab, scan, record, slices))


def _slices_in_use(regions: list[np.ndarray]) -> np.ndarray:
    """Return for each slice whether any region has pixels in it."""
    return np.any([region.any(axis=(0, 1)) for region in regions], axis=0)


def _fit_slab(scan: Scan, record: Record, slices: slice) -> ResidualFit:
    """Fit some slices of a cone beam, from only the rays that see them."""
    lazy = lazy_scan_of(scan)
    return ResidualFit(slab(lazy.model, slices).read(lazy), record, first_slice=slices.start)


#: For each result its last fit, after the scan and the index that it is for.
_LAST_FITS: weakref.WeakKeyDictionary[Record, tuple[tuple, ResidualFit]] = weakref.WeakKeyDictionary()


def _remembered_fit(record: Record, scan: weakref.ref[Scan], section: _Section) -> ResidualFit:
    """Return the section's fit, which is kept for the next call, since users measure one region after another."""
    key = (scan, section.index)
    if record not in _LAST_FITS or _LAST_FITS[record][0] != key:
        _LAST_FITS.pop(record, None)  # frees the last one first
        _LAST_FITS[record] = (key, section.compute_fit())
    return _LAST_FITS[record][1]
