"""The terms of all channels' calibrations, as one vector θ."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._findings import warn
from .._model.channel import ChannelModel
from .._model.forward import ForwardModel
from .._physics.calibration import Calibration, add_to_term, object_scatter_term
from .._tomo.rays import Rays
from .pile_up import MOST_LOST, can_fit_pile_up

#: The scatter that follows the object is a sum of Gaussians, as wide as these shares of the detector.
SCATTER_WIDTHS = {"near scatter": 0.03, "middle scatter": 0.07, "wide scatter": 0.15, "far scatter": 0.33}

_MOST_SHIFT = 0.4  # of a window's width, so that it stays open
_NARROWEST_TAIL = 1.0  # keV of the spectrum that must lie above a threshold, for that to count
_AT_LIMIT = 1e-3  # of a term's longest step: a term that is so near its limit has ended on it
_RIDGE = 1e-12  # keeps a covariance positive definite against rounding
_DIGITS = 5  # of the errors in a calibration's uncertainty


@dataclass(frozen=True)
class Range:
    """The `low` and the `high` limit of a term, and the `longest_step` over which the model is about linear in it."""

    low: float
    high: float
    longest_step: float


_RANGES = {
    "hardening": Range(-0.5, 5.0, 0.3),
    "tilt": Range(-6.0, 6.0, 0.7),
    "voltage_shift": Range(-15.0, 15.0, 3.0),
    "aluminium": Range(-10.0, 30.0, 1.5),
    "scatter": Range(0.0, 1.0, 0.03),
    "air_level": Range(-1.0, 1.0, 2.0),
    **dict.fromkeys(SCATTER_WIDTHS, Range(0.0, 2.0, 0.1)),
    "low_shift": Range(-6.0, 6.0, 1.5),
    "high_shift": Range(-6.0, 6.0, 1.5),
    "pile_up": Range(0.0, MOST_LOST, 0.1),
}


@dataclass(frozen=True)
class Term:
    """One number of the calibrations.

    Attributes
    ----------
    kind
        A field of `Calibration`, or one of the `SCATTER_WIDTHS`.
    name
        What `Calibration.uncertainty` calls it.
    channels
        The numbers of the channels that it belongs to. Only pile-up belongs to more than one.
    """

    kind: str
    name: str
    channels: tuple[int, ...]
    range: Range


class Terms(Sequence[Term]):
    """The terms that apply to a scan. At θ = 0 the scanner is as described.

    Attributes
    ----------
    low, high, longest_steps
        ``[term]``: their ranges.
    """

    def __init__(self, model: ForwardModel) -> None:
        """List the terms of an uncalibrated model."""
        self._energies = [spectrum.mean_energy for spectrum in model.spectra]
        self._terms: list[Term] = []
        for number, channel in enumerate(model.channels):
            self._terms += _terms_of_channel(number, channel, model.acquisition.rays[number])
        if can_fit_pile_up(model):
            self._terms.append(Term("pile_up", "pile_up", tuple(range(len(model.channels))), _RANGES["pile_up"]))
        self.low = np.array([term.range.low for term in self._terms])
        self.high = np.array([term.range.high for term in self._terms])
        self.longest_steps = np.array([term.range.longest_step for term in self._terms])

    def __len__(self) -> int:
        """Return the number of terms."""
        return len(self._terms)

    def __getitem__(self, index: int) -> Term:  # type: ignore[override]
        """Return one term."""
        return self._terms[index]

    def of_channel(self, channel: int) -> list[int]:
        """Return the places in θ of one channel's terms."""
        return [index for index, term in enumerate(self._terms) if channel in term.channels]

    def names_by_channel(self) -> list[list[str]]:
        """Return the names of each channel's terms, in the order of `of_channel`."""
        channels = range(len(self._energies))
        return [[self._terms[index].name for index in self.of_channel(channel)] for channel in channels]

    def calibrations(self, values: np.ndarray) -> list[Calibration]:
        """Return each channel's calibration for the values θ."""
        calibrations = [Calibration(energy=energy) for energy in self._energies]
        for term, value in zip(self._terms, values.tolist(), strict=True):
            for channel in term.channels:
                calibrations[channel] = add_to_term(calibrations[channel], term.name, value)
        return calibrations

    def calibrations_with_uncertainty(self, values: np.ndarray, covariance: np.ndarray) -> list[Calibration]:
        """Return each channel's calibration for θ, with its rows of a square root of θ's covariance."""
        root = covariance_root(covariance)
        calibrations = []
        for channel, calibration in enumerate(self.calibrations(values)):
            rows = tuple((self._terms[index].name, tuple(root[index])) for index in self.of_channel(channel))
            calibrations.append(dataclasses.replace(calibration, uncertainty=rows))
        return calibrations

    def warn_of_limits(self, values: np.ndarray) -> None:
        """Warn of each term that has ended on a limit. A limit of zero is natural, as when there is no scatter."""
        for term, value in zip(self._terms, values, strict=True):
            limits = [limit for limit in (term.range.low, term.range.high) if limit]
            if any(abs(value - limit) < _AT_LIMIT * term.range.longest_step for limit in limits):
                warn(
                    f"channel {term.channels[0] + 1}: the fit ended on the limit of {term.kind.replace('_', ' ')} "
                    f"({value:.3g}), so it is not to be trusted; check the stated spectrum, the materials and the units"
                )


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix L ``[term, error]`` with L Lᵀ = `covariance`, rounded so that it is short in a file."""
    root = np.linalg.cholesky(covariance + _RIDGE * np.diag(np.diag(covariance)))
    return np.array([[float(f"{value:.{_DIGITS}g}") for value in row] for row in root])


def _terms_of_channel(number: int, channel: ChannelModel, rays: Rays | None) -> list[Term]:
    """Return the terms that only this channel has."""
    kinds = ("hardening", "tilt", "voltage_shift", "aluminium", "scatter", "air_level")
    terms = [Term(kind, kind, (number,), _RANGES[kind]) for kind in kinds]
    detector_width = 0.0 if rays is None else float(np.ptp(rays.along_detector()))
    if detector_width > 0:
        for kind, share in SCATTER_WIDTHS.items():
            terms.append(Term(kind, object_scatter_term(share * detector_width), (number,), _RANGES[kind]))
    for kind in _thresholds_in_spectrum(channel):
        assert channel.detector.window is not None
        most = min(_RANGES[kind].high, _MOST_SHIFT * float(np.ptp(channel.detector.window)))
        terms.append(Term(kind, kind, (number,), dataclasses.replace(_RANGES[kind], low=-most, high=most)))
    return terms


def _thresholds_in_spectrum(channel: ChannelModel) -> list[str]:
    """Name the shifts of those of a window's thresholds that cut the source's spectrum."""
    if channel.detector.window is None:
        return []
    low, high = channel.detector.window
    spectrum = channel.spectrum
    emitted = spectrum.energies[spectrum.photons.reshape(-1, spectrum.energies.size).any(axis=0)]
    kinds = []
    if low > emitted.min():
        kinds.append("low_shift")
    if high < emitted.max() - _NARROWEST_TAIL:
        kinds.append("high_shift")
    return kinds
