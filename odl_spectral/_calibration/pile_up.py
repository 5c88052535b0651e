"""Pile-up as one more term of a calibration."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from .._model.forward import ForwardModel
from .._physics.detectors import Readout
from .._physics.effects import PileUp, Readouts

MOST = 0.6  # of the counts, that can be lost
LEAST = 0.005  # less is taken for none
_BETTER = 0.5  # of the misfit with no pile-up, that it must stay below


def is_open(model: ForwardModel) -> bool:
    """Whether all channels count one beam, and state no pile-up."""
    alike = len({readout.exposure for readout in model.readouts}) == 1
    return alike and all(s.is_counting for s in model.spectra) and not any(r.pile_up for r in model.readouts)


def undone(
    readouts: Sequence[Readout], efficiencies: Sequence[np.ndarray], data: Sequence[np.ndarray], lost: float
) -> list[np.ndarray]:
    """-ln transmissions before this share of the counts was lost."""
    settings = [dataclasses.replace(readout, pile_up=lost) for readout in readouts]
    pile_up = PileUp(Readouts(settings, efficiencies, data[0].dtype))
    return [-np.log(part) for part in pile_up.undo([np.exp(-g) for g in data])] if lost else list(data)


def best_pile_up(
    model: ForwardModel, data: Sequence[np.ndarray], misfit: Callable[[Sequence[np.ndarray]], float]
) -> tuple[float, list[np.ndarray]]:
    """The share with which the data have the least `misfit`, or 0 if that is not clearly less. Also those data."""

    def without(lost: float) -> list[np.ndarray]:
        return undone(model.readouts, [spectrum.efficiency for spectrum in model.spectra], data, lost)

    best = optimize.minimize_scalar(lambda lost: misfit(without(lost)), bounds=(0, MOST), options={"xatol": 5e-4})
    lost = float(best.x) if best.x > LEAST and best.fun < _BETTER * misfit(data) else 0.0
    return lost, without(lost)
