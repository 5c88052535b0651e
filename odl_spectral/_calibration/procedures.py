"""The steps of a calibration on an object of named materials, and on one that is known whole."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._compute.arrays import distance
from .._findings import warn
from .._physics.calibration import Calibration
from .._physics.materials import Material
from .._preprocess.faults.correct import correct_faults
from .._preprocess.prepare import CleanScan
from .._preprocess.readout import undo_effects
from .._scan.lazy import LazyScan
from .._scan.resampling import Selection
from .._scan.scan import ArrayScan
from .._statistics.likelihood import Likelihood
from .blur import estimate_blur
from .fit import fit_terms
from .known import read_known_object
from .named.evidence import fit_by_names
from .prior import Prior
from .registration import align_channels

_MOST_MISFIT = 0.1  # of the readings, beyond which the known object is not the one that was scanned
_ROWS_AROUND = 4  # on either side of the middle one, against which its faults are judged


def fit_on_named_materials(middle: ArrayScan, made_of: Sequence[Material | str]) -> list[Calibration]:
    """Calibrate on the `middle` of an object that holds these materials, the bulk first."""
    readings, _ = correct_faults(middle, Likelihood(middle), keep_level=True)
    ideal = undo_effects(middle.with_readings(readings))
    # The model goes on stating the effects, so that a pile-up which is stated and undone is not fitted again.
    scan = middle.with_readings(ideal.readings)
    aligned = align_channels(CleanScan(scan, Likelihood(scan), findings=[]), may_move=True)
    return _with_blur(fit_by_names(aligned.likelihood, made_of), middle)


def fit_on_known_object(scan: LazyScan, middle: ArrayScan, basis: np.ndarray) -> list[Calibration]:
    """Calibrate on an object with these `basis` images. Its blur is measured in the `middle` of the scan."""
    known = read_known_object(scan, basis)
    terms = known.terms
    fitted = fit_terms(terms, Prior(scan.model, terms), known.observe, start=np.zeros(len(terms)))
    sharp = terms.calibrations_with_uncertainty(fitted.values, fitted.covariance)
    for number, misfit in enumerate(known.misfits(sharp), start=1):
        if misfit > _MOST_MISFIT:
            warn(
                f"channel {number}: the calibrated model still misses the data by {misfit:.0%}; check that "
                "known_basis has the object's place, orientation ([x, y]) and density"
            )
    fitted.warn_if_unsettled()
    terms.warn_of_limits(fitted.values)

    blurred = _with_blur(sharp, middle)
    if any(calibration.blur for calibration in blurred):
        # The known pixels may be all that rounds the outline off. The data then fit far better with no blur.
        sharp_readings = known.expected_readings(sharp)
        blurred_readings = known.expected_readings(blurred)
        if distance(sharp_readings, known.data) < distance(sharp_readings, blurred_readings) / 2:
            return [dataclasses.replace(calibration, blur=0.0) for calibration in sharp]
    return blurred


def middle_rows(cone_beam: LazyScan) -> ArrayScan:
    """Read the rows around the plane of the source, and no others."""
    central = [rays.central_row() for rays in cone_beam.model.acquisition.rays if rays is not None]
    rows = slice(max(min(central) - _ROWS_AROUND, 0), max(central) + _ROWS_AROUND + 1)
    return cone_beam.select(Selection(rows=rows))


def _with_blur(calibrations: Sequence[Calibration], scan: ArrayScan) -> list[Calibration]:
    """Add the blur that the object's outline shows. Channels of the same cells get the median of theirs."""
    acquisition = scan.model.acquisition
    widths = [
        None if readout.blur else estimate_blur(scan.model, channel, scan.readings[channel])
        for channel, readout in enumerate(scan.model.readouts)
    ]
    with_blur = []
    for calibration, ray_set in zip(calibrations, acquisition.set_of, strict=True):
        of_same_cells = [widths[channel] for channel in acquisition.channels_of(ray_set)]
        measured = [width for width in of_same_cells if width is not None]
        with_blur.append(dataclasses.replace(calibration, blur=float(np.median(measured)) if measured else None))
    return with_blur
