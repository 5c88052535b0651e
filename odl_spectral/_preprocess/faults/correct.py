"""All corrections of the readings, in their order."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ..._compute import threads
from ..._compute.memory import band_count
from ..._errors import InputError
from ..._findings import Finding, condense
from ..._model.acquisition import Acquisition
from ..._scan.bands import map_bands, split_evenly
from ..._scan.readings import Readings
from ..._scan.resampling import Selection
from ..._scan.scan import ArrayScan
from ..._statistics.likelihood import Likelihood
from .bad_cells import leave_out_bad_cells
from .channel import BLOCKS, AirLevel, ChannelCorrection
from .drift import estimate_drift
from .flat_frames import leave_out_bad_flat_frames
from .gains import estimate_gain_errors, even_out_gains
from .lost_views import leave_out_lost_views
from .saturation import Saturation, estimate_saturated_flat, set_aside_saturated, settle_saturated
from .stuck_cells import leave_out_stuck_cells
from .zingers import leave_out_zingers

Value = TypeVar("Value")
_LEAST_BINS = 24  # on fewer, a cell has too few others to be compared with


def correct_faults(
    scan: ArrayScan, likelihood: Likelihood, keep_level: bool = False
) -> tuple[list[Readings], list[Finding]]:
    """Return each channel's corrected readings, and what was found.

    `likelihood` is that of the `scan`. With `keep_level`, the mean level of air is left for a calibration to fit.
    """
    acquisition = likelihood.model.acquisition
    if not _has_enough_readings(acquisition):
        return list(scan.readings), []

    bands = _count_bands(acquisition, scan.readings)
    if bands > 1:
        readings, findings = _correct_in_bands(likelihood, scan.readings, bands, keep_level)
    else:
        correction = _ScanCorrection(likelihood, scan.readings, keep_level)
        correction.run()
        readings = [channel.result() for channel in correction.channels]
        findings = [channel.findings for channel in correction.channels]

    all_findings = []
    for number, (own, found) in enumerate(zip(readings, findings, strict=True), start=1):
        if own.mask is not None and not own.mask.any():
            reasons = "; ".join(finding.text for finding in found)
            raise InputError(f"channel {number} has no usable readings: {reasons}")
        all_findings += [finding.at(f"channel {number}") for finding in found]
    return readings, all_findings


class _ScanCorrection:
    """The correction of all channels together, since each is a witness for the others.

    Attributes
    ----------
    channels
        Each channel's correction.
    air_levels
        Each channel's error in the level of air, or None. They are estimated by `run`, unless they were given.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        readings: Sequence[Readings],
        keep_level: bool,
        air_levels: Sequence[AirLevel | None] | None = None,
    ) -> None:
        self.channels = [ChannelCorrection(likelihood, number, own) for number, own in enumerate(readings)]
        self.air_levels: list[AirLevel | None] = list(air_levels or [None] * len(readings))
        self._are_levels_given = air_levels is not None
        self._keep_level = keep_level
        self._model = likelihood.model
        self._saturations: list[Saturation | None] = [None] * len(readings)
        self._gain_errors = [0.0] * len(readings)

    def run(self) -> None:
        """Make all corrections."""
        channels = self.channels
        if not all(channel.good.any() for channel in channels):
            return

        # What is no measurement at all goes first, so that it cannot mislead the later steps.
        self._in_each_channel(leave_out_bad_flat_frames)
        self._in_each_channel(leave_out_lost_views)
        self._saturations = self._in_each_channel(set_aside_saturated)
        self._in_each_channel(leave_out_stuck_cells)

        # An outlier must stand out from the spread of the gains as well as from the noise.
        self._gain_errors = estimate_gain_errors(channels)
        energies = [spectrum.mean_energy for spectrum in self._model.spectra]
        leave_out_bad_cells(channels, self._gain_errors, energies)
        self._leave_out_zingers()

        # The readings that remain are rescaled.
        self._correct_drift()
        self._even_out_gains()
        self._restore_saturated_flats()
        self._settle_saturated_readings()

    def _in_each_channel(self, step: Callable[[ChannelCorrection], Value]) -> list[Value]:
        """Run a step on all channels, on several threads."""
        return threads.each(step, self.channels, work=self.channels[0].good.size)

    def _leave_out_zingers(self) -> None:
        """Leave out each channel's zingers, with the other channels of its rays as witnesses.

        The channels take turns, since each reads the masks that the others change.
        """
        for number, channel in enumerate(self.channels):
            witnesses = [self.channels[other] for other in self._others_on_same_rays(number)]
            leave_out_zingers(channel, witnesses, self._gain_errors[number])

    def _correct_drift(self) -> None:
        """Divide out the drift of the tube's output. Levels of air that were given are all applied here."""
        for number, channel in enumerate(self.channels):
            shows_air = not self._has_saturated_flat(number) and channel.good.any()
            if shows_air and not self._are_levels_given:
                self.air_levels[number] = estimate_drift(channel, self._gain_errors[number], self._keep_level)
            level = self.air_levels[number]
            if level is not None:
                channel.correct_air_level(level)

    def _even_out_gains(self) -> None:
        """Divide out the errors of the cells' gains, in the channels that have any."""
        for channel, gain_error in zip(self.channels, self._gain_errors, strict=True):
            if gain_error and channel.good.any():
                even_out_gains(channel, gain_error)

    def _restore_saturated_flats(self) -> None:
        """Find the level of air behind each saturated flat field, from a channel of the same rays that has none."""
        if self._are_levels_given:
            return
        for number, channel in enumerate(self.channels):
            if self._has_saturated_flat(number):
                sound = [other for other in self._others_on_same_rays(number) if not self._has_saturated_flat(other)]
                level = estimate_saturated_flat(channel, self.channels[sound[0]] if sound else None)
                channel.correct_air_level(level)
                self.air_levels[number] = level

    def _settle_saturated_readings(self) -> None:
        """Decide what becomes of the readings that were set aside as saturated."""
        for channel, saturation, level in zip(self.channels, self._saturations, self.air_levels, strict=True):
            if saturation is not None:
                settle_saturated(channel, saturation, level)

    def _has_saturated_flat(self, number: int) -> bool:
        """Tell whether a channel's flat field is saturated."""
        saturation = self._saturations[number]
        return saturation is not None and saturation.includes_flat

    def _others_on_same_rays(self, number: int) -> list[int]:
        """Return the numbers of the other channels that measure the very rays of this one."""
        acquisition = self._model.acquisition
        return [other for other in acquisition.channels_of(acquisition.set_of[number]) if other != number]


def _has_enough_readings(acquisition: Acquisition) -> bool:
    """Tell whether every channel has enough views and bins to tell a fault from the object."""
    return all(
        len(shape) > 1 and shape[0] >= BLOCKS and shape[bin_axis] >= _LEAST_BINS
        for shape, bin_axis in zip(acquisition.shapes, acquisition.bin_axes, strict=True)
    )


def _count_bands(acquisition: Acquisition, readings: Sequence[Readings]) -> int:
    """Return into how many bands the rows are cut. Only cone beams that all have the same number of rows can be."""
    row_counts = {shape[1] for shape in acquisition.shapes}
    if acquisition.grid.ndim != 3 or not acquisition.can_change_grid or len(row_counts) != 1:
        return 1
    return band_count(sum(own.data.size for own in readings), row_counts.pop())


def _correct_in_bands(
    likelihood: Likelihood, readings: Sequence[Readings], count: int, keep_level: bool
) -> tuple[list[Readings], list[list[Finding]]]:
    """Correct `count` bands of rows one after another, and return each channel's readings and findings.

    Each cell is judged among its neighbours. The level of air is judged once, from rows all over the detector.
    """

    def correct_rows(rows: slice, air_levels: Sequence[AirLevel | None] | None) -> _ScanCorrection:
        """Return the finished correction of some rows."""
        selection = Selection(rows=rows)
        their_likelihood = likelihood.for_scan(likelihood.scan.select(selection))
        their_readings = [selection.readings(own) for own in readings]
        correction = _ScanCorrection(their_likelihood, their_readings, keep_level, air_levels)
        correction.run()
        return correction

    air_levels = correct_rows(slice(count // 2, None, count), air_levels=None).air_levels
    findings: list[list[Finding]] = [[] for _ in readings]

    def correct_band(rows: slice) -> list[Readings | None]:
        """Collect a band's findings, and return each channel's readings, or None where they are unchanged."""
        results: list[Readings | None] = []
        for channel, found in zip(correct_rows(rows, air_levels).channels, findings, strict=True):
            found.extend(channel.findings)
            result = channel.result()
            results.append(None if result is channel.original else result)
        return results

    bands = split_evenly(range(readings[0].shape[1]), count)
    whole = map_bands(correct_band, bands, originals=readings)
    return whole, [list(condense(found)) for found in findings]
