"""How a model's readings change if its description of the scanner is off: by a calibration's errors, or by a filter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._model.forward import ForwardModel
from .._physics.calibration import Calibration, add_to_term
from .slopes import reading_slopes, with_calibrations


@dataclass(frozen=True, eq=False)
class ReadingChanges:
    """Some changes of all channels' readings g. The change n adds Σ_t shapes[s][t] · amounts[s][t, n] in channel s.

    Attributes
    ----------
    shapes
        For each channel, ``[term, *rays]``.
    amounts
        For each channel, ``[term, change]``.
    """

    shapes: Sequence[np.ndarray]
    amounts: Sequence[np.ndarray]


def has_uncertainty(model: ForwardModel) -> bool:
    """Tell whether any channel has a calibration whose errors are known."""
    return any(calibration is not None and calibration.uncertainty for calibration in model.calibrations)


def calibration_errors(model: ForwardModel, paths: Sequence[np.ndarray]) -> ReadingChanges:
    """Return what each independent error of the calibrations does to the readings at each channel's `paths`.

    Channels that list as many errors are taken to come from one fit, and to share them. One that has no more errors
    than terms was fitted alone.
    """
    tables = [dict(calibration.uncertainty or ()) if calibration else {} for calibration in model.calibrations]
    blocks = [np.reshape(list(table.values()), (len(table), -1)) if table else np.zeros((0, 0)) for table in tables]
    # A fit is known by its number of errors, and by the channel if it had only one.
    fits = [(len(rows.T), number if len(rows.T) == len(rows) else None) for number, rows in enumerate(blocks)]
    distinct = list(dict.fromkeys(fits))
    starts = np.cumsum([0, *(errors for errors, _ in distinct)])
    amounts = []
    for rows, fit in zip(blocks, fits, strict=True):
        place = distinct.index(fit)
        amounts.append(np.pad(rows, [(0, 0), (starts[place], starts[-1] - starts[place + 1])]))
    return ReadingChanges(reading_slopes(model, paths, [list(table) for table in tables]), amounts)


def added_aluminium(model: ForwardModel, paths: Sequence[np.ndarray]) -> ReadingChanges:
    """Return what one more millimetre of aluminium in all channels does to the readings at each channel's `paths`."""
    pairs = zip(model.calibrations, model.spectra, strict=True)
    calibrations = [calibration or Calibration(energy=spectrum.mean_energy) for calibration, spectrum in pairs]
    filtered = with_calibrations(model, [add_to_term(calibration, "aluminium", 1.0) for calibration in calibrations])
    channels = zip(model.transmissions, filtered.transmissions, paths, strict=True)
    shapes = [(after(own) - before(own))[None] for before, after, own in channels]
    return ReadingChanges(shapes, [np.ones((1, 1))] * len(shapes))
