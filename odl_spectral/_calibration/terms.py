"""The terms of a calibration as one vector to fit, with their limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._findings import warn
from .._model.channel import ChannelModel
from .._physics.calibration import Calibration
from .._physics.effective_spectrum import EffectiveSpectrum, effective_spectrum
from .._physics.materials import Material
from .._tomo.rays import Rays
from .pile_up import MOST


class _Term(NamedTuple):
    """`usual` is a change of ordinary size. `pull` holds the term near its start where one object cannot tell it."""

    start: float
    low: float
    high: float
    usual: float
    pull: float


# Scatter that follows the object is a sum of Gaussians, of these shares of the detector's width.
_SPREADS = {"near scatter": 0.006, "middle scatter": 0.05, "far scatter": 0.2}
_TERMS = {
    "hardening": _Term(0.0, -0.5, 5.0, 0.1, 3e-4),
    "tilt": _Term(0.0, -6.0, 6.0, 0.3, 2e-3),
    "scatter": _Term(1e-5, 0.0, 1.0, 0.01, 3e-3),
    "air_level": _Term(0.0, -1.0, 1.0, 0.01, 0.0),
    **dict.fromkeys(_SPREADS, _Term(1e-5, 0.0, 2.0, 0.02, 1e-3)),
    "reach": _Term(0.0, -1.2, 1.5, 0.3, 1e-4),  # the logarithm of a factor on the far scatter's width
    # A threshold that lies right on the edge of an energy bin has no slope, so the shifts start a little off.
    "low_shift": _Term(0.05, -6.0, 6.0, 2.0, 1e-4),
    "high_shift": _Term(0.05, -6.0, 6.0, 2.0, 1e-4),
}
PILE_UP = _Term(0.0, 0.0, MOST, 0.05, 1e-3)  # one for all channels
_WINDOW_PULL, _WIDTH_PULL = 10, 2e-3


class Terms:
    """Those of one channel that apply to it."""

    def __init__(self, channel: ChannelModel, rays: Rays | None, materials: Sequence[Material]) -> None:
        self._channel, self._materials = channel, materials
        self._nominal = effective_spectrum(channel.spectrum, channel.detector, materials)
        self._width = 0.0 if rays is None else float(np.ptp(rays.along_detector()))
        low, high = channel.detector.window or (0.0, np.inf)
        present = channel.spectrum.energies[
            channel.spectrum.photons.reshape(-1, channel.spectrum.energies.size).any(axis=0)
        ]
        applies = {"low_shift": low > present.min(), "high_shift": high < present.max() - 1}
        applies |= dict.fromkeys([*_SPREADS, "reach"], self._width > 0)
        self.names = [name for name in _TERMS if applies.get(name, True)]
        self.start, self.low, self.high, self.usual, self.pull = np.array([_TERMS[name] for name in self.names]).T
        for n in (n for n, name in enumerate(self.names) if name.endswith("shift")):
            self.high[n] = min(self.high[n], 0.45 * (high - low))  # the window must stay open
            self.low[n] = -self.high[n]
        if (
            channel.detector.window
        ):  # within one, the spectrum's shape hardly shows, and would stand in for its thresholds
            self.pull[:2] *= _WINDOW_PULL

    def calibration(self, values: np.ndarray) -> Calibration:
        named: dict[str, Any] = dict(zip(self.names, values.tolist(), strict=True))
        widths = self._width * np.array(list(_SPREADS.values())) * [1, 1, np.exp(named.pop("reach", 0))]
        spreads = [(named.pop(name, 0), float(mm)) for name, mm in zip(_SPREADS, widths, strict=True)]
        named["object_scatter"] = tuple(pair for pair in spreads if pair[0] > 0)
        return Calibration(energy=self._nominal.mean_energy, **named)

    def spectrum(self, calibration: Calibration) -> EffectiveSpectrum:
        if not (calibration.low_shift or calibration.high_shift):
            return self._nominal
        return effective_spectrum(self._channel.spectrum, self._channel.detector, self._materials, calibration)

    def pulls(self, values: np.ndarray) -> np.ndarray:
        away = self.pull * (values - self.start)
        if "low_shift" in self.names and "high_shift" in self.names:  # a window's width hardly shows, only its middle
            away[-2:] += _WIDTH_PULL * (values[-2:] - values[-2:].mean())
        return away

    def finished(self, values: np.ndarray, number: int) -> Calibration:
        """With a warning for a term that ended on a limit. No scatter at all is no such case."""
        near = 0.01 * self.usual
        for name, value, low, high, margin in zip(self.names, values, self.low, self.high, near, strict=True):
            if name != "reach" and (value > high - margin or (low < 0 and value < low + margin)):
                warn(
                    f"channel {number}: the fit ended on the limit of {name.replace('_', ' ')} ({value:.3g}), so it is "
                    "not to be trusted; check the stated spectrum, the materials and the units"
                )
        faint = np.array([name.endswith("scatter") for name in self.names]) & (values < 1e-3 * self.usual)
        return self.calibration(np.where(faint, 0, values))
