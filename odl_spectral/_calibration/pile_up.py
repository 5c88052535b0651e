"""Pile-up as a term of a calibration. Unlike the others it is undone in the readings, and joins all channels."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._model.forward import ForwardModel
from .._physics.effects import PileUp, Readouts

#: The largest share of the counts that a fit may find to be lost.
MOST_LOST = 0.6


def can_fit_pile_up(model: ForwardModel) -> bool:
    """Tell whether all channels count one beam, and state no pile-up."""
    has_one_beam = len({readout.exposure for readout in model.readouts}) == 1
    is_counting = all(spectrum.is_counting for spectrum in model.spectra)
    return has_one_beam and is_counting and not any(readout.pile_up for readout in model.readouts)


def undo_pile_up(model: ForwardModel, data: Sequence[np.ndarray], lost: float | None) -> list[np.ndarray]:
    """Return each channel's -ln transmission before this share of the counts in air was `lost`."""
    if not lost:
        return list(data)
    settings = [dataclasses.replace(readout, pile_up=lost) for readout in model.readouts]
    efficiencies = [spectrum.efficiency for spectrum in model.spectra]
    pile_up = PileUp(Readouts(settings, efficiencies, data[0].dtype))
    return [-np.log(transmission) for transmission in pile_up.undo([np.exp(-g) for g in data])]
