"""All corrections of the readings, in their order."""

from collections.abc import Sequence

import numpy as np

from ..._compute import threads
from ..._errors import InputError
from ..._model.likelihood import Likelihood
from ..._model.noise import Noise
from ..scan import ChannelData
from .cells import even_gains, gain_error, leave_out_bad_cells
from .flux import leave_out_lost_views, restore_clipped_flat, undo_drift
from .readings import leave_out_saturated, leave_out_zingers
from .sinogram import Sinogram


def corrected(
    likelihood: Likelihood, channels: Sequence[ChannelData], keep_level: bool = False
) -> tuple[list[ChannelData], list[str], list[float]]:
    """The corrected channels, what was done in plain words, and the size of each channel's gain errors.

    `likelihood` is that of the `channels`. With `keep_level`, a constant error of the air level is left for a
    calibration to fit.
    """
    if any(channel.data.ndim == 1 for channel in channels):  # a projector that does not say where its views end
        return list(channels), [], [0.0] * len(channels)
    model = likelihood.model
    sinograms = [Sinogram(likelihood, n, channel) for n, channel in enumerate(channels)]
    found = threads.each(
        lambda n: _correct(sinograms[n], likelihood.noises[n], keep_level), range(len(channels)), channels[0].data.size
    )
    is_clipped, gains = map(list, zip(*found, strict=True))
    for n in np.flatnonzero(is_clipped).tolist():
        others = [m for m in model.acquisition.channels_of(model.acquisition.set_of[n]) if not is_clipped[m]]
        restore_clipped_flat(sinograms[n], sinograms[others[0]] if others else None)
    for n, sinogram in enumerate(sinograms):
        if not sinogram.good.any():
            raise InputError(f"channel {n + 1} has no usable readings: {'; '.join(sinogram.notes)}")
    notes = [f"channel {n + 1}: {note}" for n, sinogram in enumerate(sinograms) for note in sinogram.notes]
    return [sinogram.result() for sinogram in sinograms], notes, gains


def _correct(sinogram: Sinogram, noise: Noise, keep_level: bool) -> tuple[bool, float]:
    """What needs no other channel. Returns whether the flat field is saturated, and the size of the gain errors."""
    if (error := sinogram.channel.flat_error) is not None:
        note = "flat frames that are blank or have zingers are left out of the flat field"
        sinogram.scale(sinogram.arranged(error), note)
    leave_out_lost_views(sinogram)
    is_clipped = leave_out_saturated(sinogram)
    leave_out_bad_cells(sinogram)
    leave_out_zingers(sinogram, noise)
    gain = gain_error(sinogram)
    if not is_clipped:
        undo_drift(sinogram, gain, keep_level)
    if gain:
        even_gains(sinogram, gain)
    return is_clipped, gain
