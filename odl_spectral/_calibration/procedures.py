"""The three ways to calibrate: on slabs, on an object of named materials, and on an object that is known whole."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._compute.arrays import distance
from .._errors import SpectralWarning
from .._model.forward import ForwardModel
from .._physics.calibration import Calibration
from .._physics.materials import Material
from .._preprocess.faults.correct import correct_faults
from .._preprocess.readout import undo_effects
from .._scan.lazy import LazyScan
from .._scan.resampling import Selection
from .._scan.scan import ArrayScan
from .._statistics.likelihood import Likelihood
from .blur import estimate_blur
from .by_name import fit_by_name
from .known import Known
from .pile_up import best_pile_up, is_open
from .slabs import Slabs

#: What builds the scan's model under some calibrations.
CalibratedModel = Callable[[Sequence[Calibration]], ForwardModel]

_ROWS_AROUND = 4  # on either side of the middle one, against which its faults are judged
_PILE_UP_ROUNDS = 2  # the windows' shares of the dead time depend on the thresholds, so both are fitted twice


def fit_on_slabs(
    scan: ArrayScan, thicknesses: Mapping[Material | str, ArrayLike], calibrated_model: CalibratedModel
) -> list[Calibration]:
    """Calibrate each cell on views through slabs, with each material's thickness in mm in each view."""
    slabs = Slabs(scan, thicknesses)
    data = [readings.data for readings in undo_effects(scan).readings]
    model = scan.model
    if not is_open(model):
        return slabs.fit(data)
    for _ in range(_PILE_UP_ROUNDS):
        lost, ideal_data = best_pile_up(model, data, slabs.misfit)
        if lost:
            with warnings.catch_warnings(action="ignore", category=SpectralWarning):
                model = calibrated_model(slabs.fit(ideal_data))
    return [dataclasses.replace(calibration, pile_up=lost) for calibration in slabs.fit(ideal_data)]


def fit_on_named_materials(middle: ArrayScan, made_of: Sequence[Material | str]) -> list[Calibration]:
    """Calibrate on the `middle` of an object that holds these uniform materials, the bulk first."""
    readings, _ = correct_faults(middle, Likelihood(middle), keep_level=True)
    ideal = undo_effects(middle.with_readings(readings))
    calibrations = fit_by_name(middle.with_readings(ideal.readings), made_of)
    return _with_blur(calibrations, middle)


def fit_on_known_object(
    scan: LazyScan, middle: ArrayScan, basis: np.ndarray, calibrated_model: CalibratedModel
) -> list[Calibration]:
    """Calibrate on an object with these `basis` images. Its blur is measured in the `middle` of the scan."""
    known = Known(scan, basis)
    sharp = known.fit()
    blurred = _with_blur(sharp, middle)
    if any(calibration.blur for calibration in blurred):
        # The known pixels may be all that rounds the outline off. The data then fit far better with no blur.
        sharp_readings = known.readings(calibrated_model(sharp))
        blurred_readings = known.readings(calibrated_model(blurred))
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
