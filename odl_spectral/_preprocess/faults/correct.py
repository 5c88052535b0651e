"""All corrections of the readings, in their order. Only what no object could have caused is corrected."""

from collections.abc import Sequence

import numpy as np

from ..._compute import threads
from ..._compute.memory import band_count
from ..._errors import InputError
from ..._findings import Finding, condense
from ..._scan.bands import map_bands, split_evenly
from ..._scan.readings import Readings
from ..._scan.resampling import Selection
from ..._scan.scan import ArrayScan
from ..._statistics.likelihood import Likelihood
from .constants import keep_saturated_air, leave_out_saturated, leave_out_stuck_cells, restore_saturated_flat
from .flux import undo_drift
from .gains import even_gains, gain_errors
from .outliers import leave_out_bad_cells, leave_out_lost_views, leave_out_zingers
from .sinogram import BLOCKS, LEVELS, Sinogram

_LEAST_BINS = 24


def correct_faults(
    scan: ArrayScan, likelihood: Likelihood, keep_level: bool = False
) -> tuple[list[Readings], list[Finding]]:
    """`likelihood` is that of the `scan`. With `keep_level`, the air level is left for a calibration to fit."""
    channels = scan.readings
    acquisition = likelihood.model.acquisition
    pairs = zip(acquisition.shapes, acquisition.bin_axes, strict=True)
    if any(len(shape) == 1 or shape[0] < BLOCKS or shape[axis] < _LEAST_BINS for shape, axis in pairs):
        return list(channels), []  # too few readings to bear witness
    rows = {shape[1] for shape in acquisition.shapes}
    size = sum(channel.data.size for channel in channels)
    is_cone = acquisition.grid.ndim == 3 and acquisition.can_change_grid and len(rows) == 1
    if (count := band_count(size, min(rows)) if is_cone else 1) > 1:
        channels, findings = _in_bands(likelihood, channels, count, keep_level)
    else:
        sinograms = _sinograms(likelihood, channels, keep_level)
        channels, findings = [one.result() for one in sinograms], [one.findings for one in sinograms]
    for n in (n for n, channel in enumerate(channels) if channel.mask is not None and not channel.mask.any()):
        raise InputError(f"channel {n + 1} has no usable readings: {'; '.join(f.text for f in findings[n])}")
    return list(channels), [finding.at(f"channel {n + 1}") for n, own in enumerate(findings) for finding in own]


def _in_bands(
    likelihood: Likelihood, channels: Sequence[Readings], count: int, keep_level: bool
) -> tuple[list[Readings], list[list[Finding]]]:
    """Each cell is judged among its neighbours, and the tube's output once, from rows all over the detector."""

    def of_rows(rows: slice) -> tuple[Likelihood, list[Readings]]:
        band = Selection(rows=rows)
        return likelihood.for_scan(likelihood.scan.select(band)), [band.readings(channel) for channel in channels]

    spread = _sinograms(*of_rows(slice(count // 2, None, count)), keep_level)
    levels = [(one.level, [finding for finding in one.findings if finding.kind in LEVELS]) for one in spread]
    del spread
    findings = [list[Finding]() for _ in channels]

    def correct_band(rows: slice) -> list[Readings | None]:
        sinograms = _sinograms(*of_rows(rows), keep_level, levels)
        for own, one in zip(findings, sinograms, strict=True):
            own += one.findings
        return [None if (found := one.result()) is one.channel else found for one in sinograms]

    whole = map_bands(correct_band, split_evenly(range(channels[0].shape[1]), count), originals=channels)
    return whole, [list(condense(own)) for own in findings]


def _sinograms(
    likelihood: Likelihood,
    channels: Sequence[Readings],
    keep_level: bool,
    levels: Sequence[tuple[np.ndarray, list[Finding]]] = (),
) -> list[Sinogram]:
    """Corrected. Each channel's `Sinogram.level` is found from these readings, unless it is given with its findings."""
    acquisition = likelihood.model.acquisition
    sinograms = [Sinogram(likelihood, n, channel) for n, channel in enumerate(channels)]
    if not all(sinogram.good.any() for sinogram in sinograms):
        return sinograms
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
        if levels:
            sinogram.take_level(*levels[n])
        elif not is_clipped[n] and sinogram.good.any():
            undo_drift(sinogram, size, keep_level)
        if size and sinogram.good.any():
            even_gains(sinogram, size)
    for n in (n for n in numbers if is_clipped[n]):
        if not levels:
            restore_saturated_flat(sinograms[n], next((sinograms[m] for m in same_rays(n) if not is_clipped[m]), None))
        keep_saturated_air(sinograms[n])
    return sinograms


def _leave_out_what_is_no_measurement(sinogram: Sinogram) -> bool:
    """Returns whether the flat field is saturated."""
    if (error := sinogram.channel.flat_error) is not None:
        text = "flat frames that are blank or have zingers are left out of the flat field"
        sinogram.scale(sinogram.arranged(error), "bad flat frame", text)
    leave_out_lost_views(sinogram)
    is_clipped = leave_out_saturated(sinogram)
    leave_out_stuck_cells(sinogram)
    return is_clipped
