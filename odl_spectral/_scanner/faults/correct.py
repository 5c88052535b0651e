"""All corrections of the readings, in their order. Only what no object could have caused is corrected."""

from collections.abc import Sequence

from ..._compute import threads
from ..._errors import InputError
from ..._findings import Finding
from ..._model.likelihood import Likelihood
from ..scan import ChannelData
from .constants import leave_out_saturated, leave_out_stuck_cells, restore_saturated_flat
from .flux import undo_drift
from .gains import even_gains, gain_errors
from .outliers import leave_out_bad_cells, leave_out_lost_views, leave_out_zingers
from .sinogram import BLOCKS, Sinogram

_LEAST_BINS = 24


def corrected(
    likelihood: Likelihood, channels: Sequence[ChannelData], keep_level: bool = False
) -> tuple[list[ChannelData], list[Finding]]:
    """`likelihood` is that of the `channels`. With `keep_level`, the air level is left for a calibration to fit."""
    acquisition = likelihood.model.acquisition
    pairs = zip(acquisition.shapes, acquisition.bin_axes, strict=True)
    if any(len(shape) == 1 or shape[0] < BLOCKS or shape[axis] < _LEAST_BINS for shape, axis in pairs):
        return list(channels), []  # too few readings to bear witness
    sinograms = [Sinogram(likelihood, n, channel) for n, channel in enumerate(channels)]
    numbers, work = range(len(channels)), channels[0].data.size

    def same_rays(n: int) -> list[int]:
        return [m for m in acquisition.channels_of(acquisition.set_of[n]) if m != n]

    is_clipped = threads.each(lambda n: _leave_out_what_is_no_measurement(sinograms[n]), numbers, work)
    sizes = gain_errors(sinograms)
    leave_out_bad_cells(sinograms, sizes)
    threads.each(
        lambda n: leave_out_zingers(sinograms[n], [sinograms[m] for m in same_rays(n)], sizes[n]), numbers, work
    )
    for n, (sinogram, size) in enumerate(zip(sinograms, sizes, strict=True)):
        if not sinogram.good.any():
            raise InputError(f"channel {n + 1} has no usable readings: {'; '.join(f.text for f in sinogram.findings)}")
        if not is_clipped[n]:
            undo_drift(sinogram, size, keep_level)
        if size:
            even_gains(sinogram, size)
    for n in (n for n in numbers if is_clipped[n]):
        restore_saturated_flat(sinograms[n], next((sinograms[m] for m in same_rays(n) if not is_clipped[m]), None))
    findings = [finding.at(f"channel {n + 1}") for n in numbers for finding in sinograms[n].findings]
    return [sinogram.result() for sinogram in sinograms], findings


def _leave_out_what_is_no_measurement(sinogram: Sinogram) -> bool:
    """Returns whether the flat field is saturated."""
    if (error := sinogram.channel.flat_error) is not None:
        text = "flat frames that are blank or have zingers are left out of the flat field"
        sinogram.scale(sinogram.arranged(error), "bad flat frame", text)
    leave_out_lost_views(sinogram)
    is_clipped = leave_out_saturated(sinogram)
    leave_out_stuck_cells(sinogram)
    return is_clipped
