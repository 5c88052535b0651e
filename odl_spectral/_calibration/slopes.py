"""A model under other calibrations, and the derivatives ∂g/∂θ of its readings by their terms."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._model.channel import ChannelModel
from .._model.forward import ForwardModel
from .._physics.calibration import Calibration, add_to_term
from .._physics.effective_spectrum import effective_spectrum
from .._physics.transmission import Transmission
from .pile_up import undo_pile_up

# The steps of the finite differences
_STEP = 1e-6  # scatter must change by far less than the darkest transmission
# In keV, which is enough to span the steps that the spectrum's bins leave. Both open the window.
_THRESHOLD_STEPS = {"low_shift": -0.1, "high_shift": 0.1}


def with_calibrations(model: ForwardModel, calibrations: Sequence[Calibration]) -> ForwardModel:
    """Return the model under these calibrations. Their blur and pile-up do not enter its readouts."""
    channels = [_calibrate_channel(model, number, own) for number, own in enumerate(calibrations)]
    return ForwardModel(model.acquisition, model.materials, channels)


def reading_slopes(
    model: ForwardModel, paths: Sequence[np.ndarray], names: Sequence[Sequence[str]]
) -> list[np.ndarray]:
    """Return each channel's ∂g/∂θ ``[term, *rays]`` for the terms that it has in `names`.

    `paths` are each channel's, ``[material, *rays]`` in mm and in double precision. The readings g are those of an
    ideal detector. So the slope by pile-up is what a further loss does to readings in which the known one is undone.
    """
    readings = [transmission(own) for transmission, own in zip(model.transmissions, paths, strict=True)]
    by_pile_up = _slopes_by_pile_up(model, readings) if any("pile_up" in own for own in names) else []
    slopes = []
    for channel, own_names in enumerate(names):
        own_slopes = np.empty((len(own_names), *readings[channel].shape))
        for row, name in enumerate(own_names):
            if name == "pile_up":
                own_slopes[row] = by_pile_up[channel]
                continue
            step = _THRESHOLD_STEPS.get(name, _STEP)
            changed = _transmission_after_step(model, channel, name, step)
            own_slopes[row] = (changed(paths[channel]) - readings[channel]) / step
        slopes.append(own_slopes)
    return slopes


def _transmission_after_step(model: ForwardModel, channel: int, name: str, step: float) -> Transmission:
    """Return a channel's model of its readings with one term raised by a step."""
    calibration = model.calibrations[channel]
    assert calibration is not None
    changed = _calibrate_channel(model, channel, add_to_term(calibration, name, step))
    ray_set = model.acquisition.set_of_channel(channel)
    return ray_set.transmission(changed.effective, model.materials, changed.calibration)


def _slopes_by_pile_up(model: ForwardModel, readings: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each channel's slope by the share L of lost counts. A step δ of it is a further loss of δ / (1 − L)."""
    lost = max(calibration.pile_up or 0.0 for calibration in model.calibrations if calibration is not None)
    undone = undo_pile_up(model, readings, _STEP / (1 - lost))
    return [(before - after) / _STEP for before, after in zip(readings, undone, strict=True)]


def _calibrate_channel(model: ForwardModel, number: int, calibration: Calibration) -> ChannelModel:
    """Return one of the model's channels with another calibration, and the effective spectrum of its shifts."""
    channel = model.channels[number]
    old = channel.calibration or Calibration(energy=calibration.energy)
    effective = channel.effective
    if any(
        getattr(old, name) != getattr(calibration, name)
        for name in (*_THRESHOLD_STEPS, "voltage_shift", "aluminium", "cells")
    ):
        effective = effective_spectrum(channel.spectrum, channel.detector, model.materials, calibration)
        effective = model.acquisition.set_of_channel(number).arrange(effective)
    return dataclasses.replace(channel, calibration=calibration, effective=effective)
