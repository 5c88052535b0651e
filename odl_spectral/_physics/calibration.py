"""Corrections that make a nominal spectrum fit a real scanner."""

from dataclasses import dataclass

import numpy as np

from .._errors import finite, non_negative, positive


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """One channel's fitted corrections.

    With u = E / `energy`, the effective spectrum is multiplied by exp(-`hardening` / u³ + `tilt` ln u), which
    is smooth and positive. With T the transmission through that spectrum, the channel then measures
    -ln((1 - s) T + s) + `air_level`, where s = `scatter` / (1 + `scatter`).

    Parameters
    ----------
    energy
        Mean of the nominal effective spectrum, in keV.
    hardening
        Photoelectric optical depth at `energy` of the filtration that the nominal spectrum lacks.
    tilt
        A power law that covers other smooth errors, such as the detector's efficiency.
    scatter
        A constant signal, as a share of the primary signal in air.
    air_level
        What the channel reads in air, in units of -ln transmission.
    """

    energy: float
    hardening: float = 0.0
    tilt: float = 0.0
    scatter: float = 0.0
    air_level: float = 0.0

    def __post_init__(self) -> None:
        positive("energy", self.energy)
        non_negative("scatter", self.scatter)
        for name in ("hardening", "tilt", "air_level"):
            finite(name, getattr(self, name))


def spectrum_factor(calibration: Calibration, energies: np.ndarray) -> np.ndarray:
    # Held constant far below the mean, so that removing filtration cannot revive photons that never left
    # the tube.
    u = np.maximum(energies / calibration.energy, 0.3)
    exponent = -calibration.hardening / u**3 + calibration.tilt * np.log(u)
    return np.exp(exponent - exponent.max())
