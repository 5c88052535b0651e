"""What a detector makes of the transmissions T that reach it: blur, pile-up and lag.

Each is an `Effect`, and `EFFECTS` at the end has their order. To add one, write its class here and list it there. Give
its setting a field in both `Detector` and `Readout`, and check and describe it in `Detector`. The model, its
derivative, all solvers, scan files and checkpoints then have it.
"""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage, optimize, signal

from .._compute.blockwise import compute_in_blocks, elementwise
from .._errors import InputError
from .detectors import Readout

Sinograms: TypeAlias = list[np.ndarray]
Linear: TypeAlias = Callable[[Sequence[np.ndarray]], Sinograms]

_REACH = 4.0  # standard deviations, at which the blur's Gaussian is cut off
_WELL_SAMPLED = 0.75  # cells: above this standard deviation, sampling a Gaussian hardly changes its width
_LEAST_LIVE = 0.05  # of the time; a reading that implies less is no count


@dataclass(frozen=True, eq=False)
class Readouts:
    """All that an effect may need to know. Each sequence has one entry for each channel.

    Attributes
    ----------
    efficiencies
        The photons that each cell records in air, for each one that reaches the brightest cell.
    dtype
        The precision of the sinograms.
    cell_positions
        The cells' positions in mm, by the axis of the sinogram along which they lie. None if there is no geometry.
    """

    settings: Sequence[Readout]
    efficiencies: Sequence[np.ndarray]
    dtype: np.dtype
    cell_positions: Sequence[Mapping[int, np.ndarray] | None] = ()


class Response(NamedTuple):
    """An effect at some sinograms: what it makes of them, its derivative there, and the transpose of that."""

    values: Sinograms
    derivative: Linear
    transpose: Linear


class Effect(abc.ABC):
    """A map of all channels' transmissions ``[view, *cells]`` that leaves air at 1.

    It must leave a channel whose `setting` is off as it is, and not write to its input.
    """

    #: The field of `Readout` that is zero or empty where the effect is absent.
    setting: ClassVar[str]

    def __init__(self, readouts: Readouts) -> None:
        self.readouts = readouts

    @classmethod
    def is_in(cls, settings: Sequence[Readout]) -> bool:
        """Tell whether any of these channels has the effect."""
        return any(getattr(readout, cls.setting) for readout in settings)

    @abc.abstractmethod
    def apply(self, transmissions: Sequence[np.ndarray]) -> Response:
        """Return what the effect makes of these transmissions, with its derivative there."""

    @abc.abstractmethod
    def undo(self, readings: Sequence[np.ndarray]) -> Sinograms:
        """Return the transmissions that give these readings. The solvers, but for the paper's, fit those."""


class Blur(Effect):
    """T ← K T, for a Gaussian K along the detector.

    Attributes
    ----------
    widths
        For each channel, K's standard deviation in cells by the axis of the sinogram. It is empty with no blur.
    """

    setting = "blur"

    def __init__(self, readouts: Readouts) -> None:
        super().__init__(readouts)
        pairs = zip(readouts.settings, readouts.cell_positions, strict=True)
        self.widths = [_widths_in_cells(readout.blur, positions) for readout, positions in pairs]

    def apply(self, transmissions: Sequence[np.ndarray]) -> Response:
        """Blur the transmissions. K is linear and symmetric, so it is its own derivative and transpose."""
        return Response(self._blur_all(transmissions), self._blur_all, self._blur_all)

    def undo(self, readings: Sequence[np.ndarray]) -> Sinograms:
        """Leave the blur in the readings. Its inverse would amplify their noise, so it stays in the model."""
        return list(readings)

    def _blur_all(self, sinograms: Sequence[np.ndarray]) -> Sinograms:
        """Apply each channel's K."""
        return [blur(sinogram, widths) for sinogram, widths in zip(sinograms, self.widths, strict=True)]


def _widths_in_cells(millimetres: float, positions: Mapping[int, np.ndarray] | None) -> dict[int, float]:
    """Convert a blur's standard deviation to cells, along each axis of the detector that has more than one."""
    if not millimetres:
        return {}
    if positions is None:
        raise InputError("blur needs a geometry, but this channel has only a projector")
    widths = {}
    for axis, along_axis in positions.items():
        if len(along_axis) > 1:
            # Rounded, so that equal detectors get equal taps whatever the last bits of their positions.
            widths[axis] = round(millimetres * (len(along_axis) - 1) / float(np.ptp(along_axis)), 6)
    return widths


def blur(values: np.ndarray, widths: Mapping[int, float]) -> np.ndarray:
    """Blur an array by `widths` in cells, by axis. The ends reflect, which keeps air flat and the map symmetric."""
    for axis, cells in widths.items():
        values = ndimage.correlate1d(values, _gaussian_taps(cells), axis, mode="reflect")
    return values


@functools.cache
def _gaussian_taps(cells: float) -> np.ndarray:
    """Return a sampled Gaussian with this standard deviation. Below one cell, that takes a slightly wider curve."""
    reach = max(round(_REACH * cells), 2)
    places = np.arange(-reach, reach + 1)

    def sample(width: float) -> np.ndarray:
        """Sample a curve of this width, and scale it to a sum of 1."""
        values = np.exp(-((places / width) ** 2) / 2)
        return values / values.sum()

    if cells > _WELL_SAMPLED:
        return sample(cells)
    return sample(optimize.brentq(lambda width: sample(width) @ places**2 - cells**2, 0.02, 1))


class _Counter(NamedTuple):
    """Channels that count one beam in the same cells.

    Their load is l = Σ_c loads[c] · T_c, over those that add to the beam's total. `in_air` is 1 + l₀.
    """

    channels: list[int]
    loads: dict[int, np.ndarray]
    in_air: np.ndarray

    def load(self, transmissions: Sequence[np.ndarray]) -> np.ndarray:
        """Return l for all channels' transmissions, or its change for their changes."""
        return np.asarray(sum(load * transmissions[channel] for channel, load in self.loads.items()))


class PileUp(Effect):
    """T ← T (1 + l₀) / (1 + l): a non-paralysable cell is live for 1 / (1 + l) of the time, as against its flat field.

    The load l is in proportion to the cell's total count rate, and l₀ is that in air.
    """

    setting = "pile_up"

    def __init__(self, readouts: Readouts) -> None:
        super().__init__(readouts)
        exposures = {readout.exposure for readout in readouts.settings if readout.pile_up}
        self._counters = [self._counter(exposure) for exposure in exposures]

    def _counter(self, exposure: int) -> _Counter:
        """Scale the loads of one exposure's channels so that its brightest cell loses the stated share in air."""
        settings = self.readouts.settings
        efficiencies = self.readouts.efficiencies
        channels = [number for number, own in enumerate(settings) if own.exposure == exposure and own.pile_up]
        in_total = [channel for channel in channels if settings[channel].adds_to_total]
        lost = settings[channels[0]].pile_up
        scale = lost / (1 - lost) / np.max(sum(efficiencies[channel] for channel in in_total))
        loads = {channel: np.asarray(scale * efficiencies[channel], self.readouts.dtype) for channel in in_total}
        return _Counter(channels, loads, np.asarray(1 + sum(loads.values())))

    def apply(self, transmissions: Sequence[np.ndarray]) -> Response:
        """Lose counts. With the live share s = 1 / (1 + l), a reading changes by s (1 + l₀) dT - reading · s dl."""
        readings = list(transmissions)
        live_shares = [1 / (1 + counter.load(transmissions)) for counter in self._counters]
        for counter, live in zip(self._counters, live_shares, strict=True):
            for channel in counter.channels:
                readings[channel] = transmissions[channel] * live * counter.in_air

        def derivative(changes: Sequence[np.ndarray]) -> Sinograms:
            """Return the readings' changes for these of the transmissions."""
            result = list(changes)
            for counter, live in zip(self._counters, live_shares, strict=True):
                gain = live * counter.in_air
                further_loss = live * counter.load(changes)
                for channel in counter.channels:
                    result[channel] = gain * changes[channel] - readings[channel] * further_loss
            return result

        def transpose(values: Sequence[np.ndarray]) -> Sinograms:
            """Apply the transpose of that."""
            result = list(values)
            for counter, live in zip(self._counters, live_shares, strict=True):
                gain = live * counter.in_air
                through_load = live * sum(readings[channel] * values[channel] for channel in counter.channels)
                for channel in counter.channels:
                    result[channel] = gain * values[channel] - counter.loads.get(channel, 0) * through_load
            return result

        return Response(readings, derivative, transpose)

    def undo(self, readings: Sequence[np.ndarray]) -> Sinograms:
        """Divide by the live time, which follows from the readings alone: s = 1 - Σ loads · readings / (1 + l₀)."""
        transmissions = list(readings)
        for counter in self._counters:
            shares = [load / counter.in_air for load in counter.loads.values()]
            counted = [readings[channel] for channel in counter.loads]
            gain = elementwise(functools.partial(_gain_of_readings, shares, counter.in_air), *counted)
            for channel in counter.channels:
                transmissions[channel] = elementwise(np.divide, readings[channel], gain)
        return transmissions


def _gain_of_readings(shares: Sequence[np.ndarray], in_air: np.ndarray, *readings: np.ndarray) -> np.ndarray:
    """Return s (1 + l₀), given each channel's share of the dead time for a reading of 1."""
    dead = sum(share * own for share, own in zip(shares, readings, strict=True))
    return np.maximum(1 - dead, _LEAST_LIVE) * in_air


class Lag(Effect):
    """T ← (1 - Σ share) T + Σ share · h, where each h follows h ← h + (T - h) / views from view to view.

    That is a recursive filter of T's departure from where the h start, which is the first view or else air.
    """

    setting = "lag"

    def apply(self, transmissions: Sequence[np.ndarray]) -> Response:
        """Filter the transmissions along the views."""
        settings = self.readouts.settings

        def derivative(changes: Sequence[np.ndarray]) -> Sinograms:
            """Filter changes of the transmissions, among which air has none."""
            return [_filter_views(own, readout, air=0.0) for own, readout in zip(changes, settings, strict=True)]

        def transpose(values: Sequence[np.ndarray]) -> Sinograms:
            """Apply the transpose of that."""
            return [_transpose_filter(own, readout) for own, readout in zip(values, settings, strict=True)]

        readings = [_filter_views(own, readout) for own, readout in zip(transmissions, settings, strict=True)]
        return Response(readings, derivative, transpose)

    def undo(self, readings: Sequence[np.ndarray]) -> Sinograms:
        """Apply the inverse filter, which hardly raises the noise."""
        return [_undo_filter(own, readout) for own, readout in zip(readings, self.readouts.settings, strict=True)]


def _lag_filter(lag: Sequence[tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerator and the denominator of (1 - Σ share) + Σ share · (1 / views) / (1 - (1 - 1 / views) z⁻¹)."""
    numerator = np.array([1 - sum(share for share, _ in lag)])
    denominator = np.ones(1)
    for share, views in lag:
        pole = [1, 1 / views - 1]
        numerator = np.convolve(numerator, pole) + share / views * np.append(denominator, 0)
        denominator = np.convolve(denominator, pole)
    return numerator, denominator


def _filter_views(values: np.ndarray, readout: Readout, air: float = 1.0, inverse: bool = False) -> np.ndarray:
    """Apply one channel's lag, or its `inverse`. `air` is the level of the flat field."""
    if not readout.lag:
        return values
    start = air if readout.lag_start == "air" else values[:1]
    coefficients = _lag_filter(readout.lag)
    numerator, denominator = coefficients[::-1] if inverse else coefficients
    departure = signal.lfilter(numerator, denominator, values.astype(float) - start, axis=0)
    return (departure + start).astype(values.dtype)


def _undo_filter(readings: np.ndarray, readout: Readout) -> np.ndarray:
    """Undo one channel's lag, in a few rows at a time, since the filter works in double precision."""
    if readings.ndim < 3 or not readout.lag:
        return _filter_views(readings, readout, inverse=True)
    rows_first = readings.swapaxes(0, 1).shape
    return compute_in_blocks(lambda rows: _filter_views(readings[:, rows], readout, inverse=True), rows_first, 1)


def _transpose_filter(values: np.ndarray, readout: Readout) -> np.ndarray:
    """Apply the transpose of one channel's lag, which is the same filter backwards in time."""
    if not readout.lag:
        return values
    backwards = signal.lfilter(*_lag_filter(readout.lag), values[::-1].astype(float), axis=0)[::-1]
    if readout.lag_start == "settled":  # the first view is also where all the h start
        backwards[0] += (values - backwards).sum(axis=0)
    return backwards.astype(values.dtype)


#: In the order in which a detector applies them. Blur comes first, since all that follow it are undone.
EFFECTS: list[type[Effect]] = [Blur, PileUp, Lag]
