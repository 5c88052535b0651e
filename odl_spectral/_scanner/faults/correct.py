"""All corrections of the readings, in their order."""

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..._model.likelihood import Likelihood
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
    is_clipped, gains = [], []
    for sinogram, noise in zip(sinograms, likelihood.noises, strict=True):
        if (error := sinogram.channel.flat_error) is not None:
            sinogram.scale(
                sinogram.arranged(error), "flat frames that are blank or have zingers are left out of the flat field"
            )
        leave_out_lost_views(sinogram)
        is_clipped.append(leave_out_saturated(sinogram))
        leave_out_bad_cells(sinogram)
        leave_out_zingers(sinogram, noise)
        gains.append(gain_error(sinogram))
        if not is_clipped[-1]:
            undo_drift(sinogram, gains[-1], keep_level)
        if gains[-1]:
            even_gains(sinogram, gains[-1])
    for n in np.flatnonzero(is_clipped).tolist():
        others = [m for m in model.acquisition.channels_of(model.acquisition.set_of[n]) if not is_clipped[m]]
        restore_clipped_flat(sinograms[n], sinograms[others[0]] if others else None)
    for n, sinogram in enumerate(sinograms):
        if not sinogram.good.any():
            raise InputError(f"channel {n + 1} has no usable readings: {'; '.join(sinogram.notes)}")
    notes = [f"channel {n + 1}: {note}" for n, sinogram in enumerate(sinograms) for note in sinogram.notes]
    return [sinogram.result() for sinogram in sinograms], notes, gains
