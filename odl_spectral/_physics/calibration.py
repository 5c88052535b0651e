"""Corrections that make a nominal spectrum fit a real scanner."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, finite, finite_array, non_negative, positive, size_text
from .detectors import checked_pile_up


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """One channel's fitted corrections.

    With u = E / `energy`, the effective spectrum is multiplied by exp(-`hardening` / u³ + `tilt` ln u), which
    is smooth and positive. With T the transmission through that spectrum, the channel then measures
    -ln((1 - s) T + s) + `air_level`, where s = `scatter` / (1 + `scatter`). Scatter that follows the object is
    added to that signal.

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
    object_scatter
        Pairs (share, width). For each, a ray sends out share · T · (-ln T) of its signal in air, which spreads as a
        Gaussian with a standard deviation of width mm on the detector.
    low_shift, high_shift
        By how many keV the two thresholds of a counting window lie above the stated ones.
    cells
        For each detector cell, what it adds to `hardening`, `tilt` and `air_level`: ``[3][bin]`` or ``[3][row][bin]``.
        Two more entries add to `low_shift` and `high_shift`.
    blur, pile_up
        As in `Detector`, where that states none. None means that the scan could not tell.
    deepest
        -ln transmission of the thickest slab, beyond which the fit is not known to hold.
    """

    energy: float
    hardening: float = 0.0
    tilt: float = 0.0
    scatter: float = 0.0
    air_level: float = 0.0
    object_scatter: tuple[tuple[float, float], ...] = ()
    low_shift: float = 0.0
    high_shift: float = 0.0
    cells: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False)
    blur: float | None = None
    pile_up: float | None = None
    deepest: float | None = None

    def __post_init__(self) -> None:
        positive("energy", self.energy)
        non_negative("scatter", self.scatter)
        for name in ("blur", "deepest"):
            non_negative(name, getattr(self, name) or 0)
        checked_pile_up(self.pile_up or 0)
        pairs = self.object_scatter
        if not isinstance(pairs, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
            raise InputError(f"object_scatter must be a list of pairs (share, width in mm), not {pairs!r}")
        checked = tuple((non_negative("a share of scatter", share), positive("its width", mm)) for share, mm in pairs)
        object.__setattr__(self, "object_scatter", checked)
        for name in ("hardening", "tilt", "air_level", "low_shift", "high_shift"):
            finite(name, getattr(self, name))
        if self.cells is not None:
            cells = finite_array("cells", self.cells)
            if len(cells) not in (3, 5) or cells.ndim not in (2, 3):
                raise InputError(f"cells must be 3 or 5 x bins, or x rows x bins, not {size_text(cells.shape)}")
            object.__setattr__(self, "cells", _nested(cells))


def _nested(values: np.ndarray) -> tuple[Any, ...]:
    return tuple(values.tolist() if values.ndim == 1 else map(_nested, values))


def cell_terms(calibration: Calibration) -> np.ndarray:
    """Hardening, tilt and air level, each a number or one for every cell."""
    common = np.array([calibration.hardening, calibration.tilt, calibration.air_level])
    return common if calibration.cells is None else (np.transpose(calibration.cells[:3]) + common).T


def threshold_shifts(calibration: Calibration) -> np.ndarray | None:
    """The low and the high one, each a number or one for every cell. None if there are none."""
    common = np.array([calibration.low_shift, calibration.high_shift])
    if calibration.cells is not None and len(calibration.cells) > 3:
        return (np.transpose(calibration.cells[3:]) + common).T
    return common if common.any() else None


def spectrum_shapes(energy: float, energies: np.ndarray) -> np.ndarray:
    """``[2, energy]``: what one unit of hardening and of tilt add to the spectrum's logarithm."""
    # Held constant far below the mean, so that removing filtration cannot revive photons that never left
    # the tube.
    u = np.maximum(energies / energy, 0.3)
    return np.array([-1 / u**3, np.log(u)])


def spectrum_factor(calibration: Calibration, energies: np.ndarray) -> np.ndarray:
    """``[*cell, energy]``."""
    exponent = np.moveaxis(cell_terms(calibration)[:2], 0, -1) @ spectrum_shapes(calibration.energy, energies)
    return np.exp(exponent - exponent.max(axis=-1, keepdims=True))
