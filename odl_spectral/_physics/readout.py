"""What a detector makes of the transmissions T that reach it: first blur, then pile-up, then lag.

Each is a map of all channels' sinograms, with its derivative and the transpose of that.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import ndimage, optimize, signal

from .._compute.blockwise import elementwise

Sinograms: TypeAlias = list[np.ndarray]
Linear: TypeAlias = Callable[[Sequence[np.ndarray]], Sinograms]
_REACH = 4.0  # standard deviations
_LEAST_LIVE = 0.05  # of the time; a reading that asks for less is no count


@dataclass(frozen=True)
class Readout:
    """One channel's. See `Detector`.

    Attributes
    ----------
    exposure
        Channels with the same number count the same beam in the same cells, and so share their dead time.
    share
        Whether this channel's counts are part of that beam's total, which those of a nested window are not.
    """

    blur: float = 0.0
    pile_up: float = 0.0
    lag: tuple[tuple[float, float], ...] = ()
    starts_in_air: bool = False
    exposure: int = 0
    share: bool = True

    def __bool__(self) -> bool:
        return bool(self.blur or self.pile_up or self.lag)


@functools.cache
def _taps(cells: float) -> np.ndarray:
    """A sampled Gaussian with this standard deviation. Below one cell, that takes a slightly wider curve."""
    places = np.arange(-(reach := max(round(_REACH * cells), 2)), reach + 1)

    def curve(width: float) -> np.ndarray:
        return (values := np.exp(-((places / width) ** 2) / 2)) / values.sum()

    return curve(cells if cells > 0.75 else optimize.brentq(lambda w: curve(w) @ places**2 - cells**2, 0.02, 1))


def blurred(values: np.ndarray, widths: Mapping[int, float]) -> np.ndarray:
    """By `widths` in cells along each axis. The ends reflect, which keeps air flat and the map symmetric."""
    for axis, cells in widths.items():
        values = ndimage.correlate1d(values, _taps(cells), axis, mode="reflect")
    return values


def _live_share(loads: Sequence[np.ndarray], in_air: np.ndarray, *seen: np.ndarray) -> np.ndarray:
    """Of the time, over that in air."""
    return np.maximum(1 - sum(map(np.multiply, loads, seen)), _LEAST_LIVE) * in_air


class PileUp:
    """Non-paralysable: a cell keeps 1 / (1 + load) of its counts, and the load is in proportion to their total."""

    def __init__(self, readouts: Sequence[Readout], efficiencies: Sequence[np.ndarray], dtype: np.dtype) -> None:
        self._groups: list[tuple[list[int], dict[int, np.ndarray], np.ndarray]] = []
        for exposure in {readout.exposure for readout in readouts if readout.pile_up}:
            members = [n for n, readout in enumerate(readouts) if readout.exposure == exposure and readout.pile_up]
            counted, lost = [n for n in members if readouts[n].share], readouts[members[0]].pile_up
            scale = lost / (1 - lost) / np.max(sum(efficiencies[n] for n in counted))
            loads = {n: np.asarray(scale * efficiencies[n], dtype) for n in counted}
            self._groups.append((members, loads, np.asarray(1 + sum(loads.values()))))

    def __call__(self, passed: Sequence[np.ndarray]) -> tuple[Sinograms, Linear, Linear]:
        """The readings over those of the flat field, the derivative, and its transpose."""
        seen, parts = list(passed), []
        for members, loads, in_air in self._groups:
            live = 1 / (1 + sum(load * passed[n] for n, load in loads.items()))
            for n in members:
                seen[n] = passed[n] * live * in_air
            parts.append((members, loads, live * in_air, live))

        def derivative(changes: Sequence[np.ndarray]) -> Sinograms:
            out = list(changes)
            for members, loads, gain, live in parts:
                more = live * sum(load * changes[n] for n, load in loads.items())
                for n in members:
                    out[n] = gain * changes[n] - seen[n] * more
            return out

        def transpose(values: Sequence[np.ndarray]) -> Sinograms:
            out = list(values)
            for members, loads, gain, live in parts:
                common = live * sum(seen[n] * values[n] for n in members)
                for n in members:
                    out[n] = gain * values[n] - loads.get(n, 0) * common
            return out

        return seen, derivative, transpose

    def undone(self, seen: Sequence[np.ndarray]) -> Sinograms:
        passed = list(seen)
        for members, loads, in_air in self._groups:
            scaled = [load / in_air for load in loads.values()]
            live = elementwise(functools.partial(_live_share, scaled, in_air), *(seen[n] for n in loads))
            for n in members:
                passed[n] = elementwise(np.divide, seen[n], live)
        return passed


def _lag_filter(lag: Sequence[tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
    """Numerator and denominator of (1 - Σ share) + Σ share · (1 / views) / (1 - (1 - 1 / views) z⁻¹)."""
    top, bottom = np.array([1 - sum(share for share, _ in lag)]), np.ones(1)
    for share, views in lag:
        pole = [1, 1 / views - 1]
        top, bottom = np.convolve(top, pole) + share / views * np.r_[bottom, 0], np.convolve(bottom, pole)
    return top, bottom


def lagged(values: np.ndarray, readout: Readout, air: float = 1.0, undo: bool = False) -> np.ndarray:
    """Along the views. It is linear if the level of `air` is 0."""
    if not readout.lag:
        return values
    start, (top, bottom) = air if readout.starts_in_air else values[:1], _lag_filter(readout.lag)
    filtered = signal.lfilter(*((bottom, top) if undo else (top, bottom)), values.astype(float) - start, axis=0)
    return (filtered + start).astype(values.dtype)


def lag_transpose(values: np.ndarray, readout: Readout) -> np.ndarray:
    if not readout.lag:
        return values
    back = signal.lfilter(*_lag_filter(readout.lag), values[::-1].astype(float), axis=0)[::-1]
    if not readout.starts_in_air:
        back[0] += (values - back).sum(axis=0)
    return back.astype(values.dtype)
