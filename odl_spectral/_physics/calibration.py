"""The corrections that make a channel's nominal spectrum and detector fit a real scanner."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, finite, finite_array, non_negative, positive, size_text
from .detectors import check_pile_up
from .materials import CM_PER_MM, Material

#: The entries along the first axis of `Calibration.cells`, of which the last two may be absent.
CELL_TERMS = ("hardening", "tilt", "air_level", "low_shift", "high_shift")
_FIRST_SHIFT = CELL_TERMS.index("low_shift")

# The terms that can have an uncertainty: these fields, and the share of the object's scatter of any width.
_UNCERTAIN_FIELDS = (*CELL_TERMS, "voltage_shift", "aluminium", "scatter", "pile_up")
_OBJECT_SCATTER_TERM = re.compile(r"object_scatter at (\d+\.?\d*(?:e[+-]\d+)?) mm")

# Below this share of the mean energy the spectrum's factor is held constant, so that removing filtration cannot
# revive photons that never left the tube.
_LOWEST_RELATIVE_ENERGY = 0.3

_ROUNDING_OF_TIP = 2.0  # keV, which keeps the factor of a voltage's shift finite at the spectrum's highest energy
_MOST_REVIVAL = 12.0  # in ln photons: less aluminium cannot bring back photons that the spectrum hardly has
_BEYOND_TIP = 1e-5  # the share of a spectrum's photons that may lie above what counts as its highest energy


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The corrections that make one channel's model fit a real scanner.

    `calibrate` fits them, and a `Channel` takes them. The effective spectrum is multiplied by a smooth and positive
    factor, and normalised again::

        exp(−hardening / u³ + tilt · ln u),    u = max(E / energy, 0.3)

    With T the transmission through that spectrum, the channel then measures::

        −ln((1 − s) T + s) + air_level,    s = scatter / (1 + scatter)

    Scatter that follows the object is added to the signal inside the logarithm. All parameters are keywords, and
    each is also an attribute. Those that are left at their defaults correct nothing.

    Parameters
    ----------
    energy : float
        The mean energy of the nominal effective spectrum, in keV.
    hardening : float, optional
        The photoelectric optical depth at `energy` of the filtration that the nominal spectrum lacks. Default: 0.
    tilt : float, optional
        The exponent of a power law that covers other smooth errors, such as the detector's efficiency. Default: 0.
    scatter : float, optional
        A constant signal, as a share of the primary signal in air. Default: 0.
    air_level : float, optional
        What the channel reads in air, in units of −ln transmission. Default: 0.
    object_scatter : sequence of (float, float), optional
        Pairs ``(share, width)``. For each, a ray sends out share · T · (−ln T) of its signal in air, which spreads
        as a Gaussian with a standard deviation of width mm on the detector. Default: no pairs.
    low_shift, high_shift : float, optional
        By how many keV the two thresholds of a counting window lie above the stated ones. Default: 0.
    voltage_shift : float, optional
        By about how many kV the tube's voltage lies above the stated one. It multiplies the source's spectrum by
        exp(voltage_shift / (E_max + 2 keV − E)), where E_max is its highest energy. Default: 0.
    aluminium : float, optional
        The mm of aluminium that filter the source beyond what is stated. It is negative if there is less. Default: 0.
    cells : array_like, optional
        What each detector cell adds to `hardening`, `tilt` and `air_level`, as ``[3, bin]`` or ``[3, row, bin]``.
        Two more entries along the first axis add to `low_shift` and `high_shift`. It is kept as nested tuples.
        By default all cells are alike.
    blur : float, optional
        The blur in mm as in `Detector`, used where that states none. None, the default, means that the scan could
        not tell.
    pile_up : float, optional
        The share of counts that is lost as in `Detector`, used where that states none. None, the default, means
        that the scan could not tell.
    deepest : float, optional
        The −ln transmission of the thickest slab, beyond which the fit is not known to hold. Default: None.
    uncertainty : mapping from str to sequence of float, optional
        How far the terms may be off, for `measure`. Each term has one number for each of several independent errors
        of the fit: by how much that error moves it. All channels of one fit list the same errors, so these are rows
        of a square root of their joint covariance. A term is named as its field, or as ``"object_scatter at 30 mm"``.
        It is kept as pairs of a name and a tuple. None, the default, means that it is not known.

    Raises
    ------
    InputError
        If a value is not finite, lies outside its range, or has the wrong shape.

    See Also
    --------
    calibrate : Fit the corrections to a scan of a known object.
    save_calibration, load_calibration : Keep them for other scans.

    Examples
    --------
    A channel that reads 0.02 in air:

    >>> import odl_spectral as osp
    >>> calibration = osp.Calibration(energy=60.0, air_level=0.02)
    >>> geometry = osp.parallel_geometry([0.0, 1.0], bins=24, bin_size=1.0)
    >>> spectrum = osp.Spectrum([40.0, 60.0, 80.0], [1.0, 2.0, 1.0])
    >>> channel = osp.Channel(geometry, spectrum, calibration=calibration)
    >>> model = osp.SpectralModel(osp.image_space((16, 16), 1.0), ["water"], [channel])
    >>> in_air = model(model.domain.zero())[0]
    >>> round(float(in_air.data.mean()), 4)
    0.02
    """

    energy: float
    hardening: float = 0.0
    tilt: float = 0.0
    scatter: float = 0.0
    air_level: float = 0.0
    object_scatter: tuple[tuple[float, float], ...] = ()
    low_shift: float = 0.0
    high_shift: float = 0.0
    voltage_shift: float = 0.0
    aluminium: float = 0.0
    cells: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False)
    blur: float | None = None
    pile_up: float | None = None
    deepest: float | None = None
    uncertainty: tuple[tuple[str, tuple[float, ...]], ...] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Check the fields, and turn sequences into tuples, so that calibrations can be compared and hashed."""
        positive("energy", self.energy)
        non_negative("scatter", self.scatter)
        non_negative("blur", self.blur or 0)
        non_negative("deepest", self.deepest or 0)
        check_pile_up(self.pile_up or 0)
        object.__setattr__(self, "object_scatter", _as_scatter_pairs(self.object_scatter))
        for name in (*CELL_TERMS, "voltage_shift", "aluminium"):
            finite(name, getattr(self, name))
        if self.cells is not None:
            object.__setattr__(self, "cells", _as_cells(self.cells))
        if self.uncertainty is not None:
            object.__setattr__(self, "uncertainty", _as_uncertainty(self.uncertainty))


def object_scatter_term(width: float) -> str:
    """Return the name of the term that is the share of the object's scatter with this width in mm."""
    return f"object_scatter at {width:.3g} mm"


def _width_of_term(name: str) -> float | None:
    """Return the width in mm in the name of a term of the object's scatter, or None for any other name."""
    match = _OBJECT_SCATTER_TERM.fullmatch(name)
    return float(match[1]) if match else None


def add_to_term(calibration: Calibration, name: str, amount: float) -> Calibration:
    """Return the calibration with one term, named as in `Calibration.uncertainty`, raised by an amount."""
    width = _width_of_term(name)
    if width is None:
        change: dict[str, Any] = {name: (getattr(calibration, name) or 0.0) + amount}
        return dataclasses.replace(calibration, **change)
    if not amount:
        return calibration
    return dataclasses.replace(calibration, object_scatter=(*calibration.object_scatter, (amount, width)))


def _as_uncertainty(rows: Any) -> tuple[tuple[str, tuple[float, ...]], ...]:
    """Check a mapping, or pairs, of terms' names and their errors, and return it as tuples."""
    pairs = list(rows.items()) if isinstance(rows, Mapping) else rows
    if not isinstance(pairs, list | tuple) or not pairs or not all(_is_pair(pair) for pair in pairs):
        raise InputError("uncertainty must map the names of terms to lists of numbers")
    checked = []
    for name, errors in pairs:
        if not isinstance(name, str) or not (name in _UNCERTAIN_FIELDS or _width_of_term(name)):
            raise InputError(f"uncertainty names {name!r}, which is no term of a calibration")
        values = finite_array(f"the uncertainty of {name}", errors)
        if values.ndim != 1 or not values.size or values.shape != np.shape(pairs[0][1]):
            raise InputError("uncertainty must have a list of numbers for each term, all of one length")
        checked.append((name, tuple(values.tolist())))
    return tuple(checked)


def _as_scatter_pairs(pairs: object) -> tuple[tuple[float, float], ...]:
    """Check the pairs (share, width in mm) of the scatter that follows the object, and return them as tuples."""
    if not isinstance(pairs, list | tuple) or not all(_is_pair(pair) for pair in pairs):
        raise InputError(f"object_scatter must be a list of pairs (share, width in mm), not {pairs!r}")
    return tuple((non_negative("a share of scatter", share), positive("its width", width)) for share, width in pairs)


def _is_pair(value: object) -> bool:
    """Return whether a value is a list or tuple of two items."""
    return isinstance(value, list | tuple) and len(value) == 2


def _as_cells(cells: object) -> tuple[Any, ...]:
    """Check the cells' own terms ``[term, *cell]``, and return them as nested tuples."""
    terms = finite_array("cells", cells)
    if terms.ndim not in (2, 3) or len(terms) not in (_FIRST_SHIFT, len(CELL_TERMS)):
        raise InputError(f"cells must be 3 or 5 x bins, or x rows x bins, not {size_text(terms.shape)}")
    return _as_nested_tuples(terms)


def _as_nested_tuples(values: np.ndarray) -> tuple[Any, ...]:
    """Return an array as tuples of tuples of Python numbers."""
    if values.ndim == 1:
        return tuple(values.tolist())
    return tuple(_as_nested_tuples(part) for part in values)


def _add_cell_terms(common: np.ndarray, by_cell: tuple[Any, ...]) -> np.ndarray:
    """Return the sum ``[term, *cell]`` of the terms ``[term]`` that all cells share and each cell's own."""
    return (np.transpose(by_cell) + common).T


def _cell_terms(calibration: Calibration) -> np.ndarray:
    """Return the hardening, tilt and air level, as ``[3]`` if all cells are alike and else as ``[3, *cell]``."""
    common = np.array([calibration.hardening, calibration.tilt, calibration.air_level])
    if calibration.cells is None:
        return common
    return _add_cell_terms(common, calibration.cells[:_FIRST_SHIFT])


def air_levels(calibration: Calibration) -> np.ndarray:
    """Return what the channel reads in air, in −ln transmission, as one number or as ``[*cell]``."""
    return _cell_terms(calibration)[CELL_TERMS.index("air_level")]


def threshold_shifts(calibration: Calibration) -> np.ndarray | None:
    """Return the shifts in keV of the low and the high threshold, as ``[2]`` or ``[2, *cell]``, or None for none."""
    common = np.array([calibration.low_shift, calibration.high_shift])
    if calibration.cells is not None and len(calibration.cells) > _FIRST_SHIFT:
        return _add_cell_terms(common, calibration.cells[_FIRST_SHIFT:])
    return common if common.any() else None


def spectrum_shapes(energy: float, energies: np.ndarray) -> np.ndarray:
    """Return what one unit of hardening and one of tilt add to the spectrum's logarithm, as ``[2, energy]``.

    They add −1 / u³ and ln u, where u is `energies` over the nominal mean `energy`.
    """
    u = np.maximum(energies / energy, _LOWEST_RELATIVE_ENERGY)
    return np.array([-1 / u**3, np.log(u)])


def correct_source(calibration: Calibration, energies: np.ndarray, photons: np.ndarray) -> np.ndarray:
    """Return a source's `photons` ``[*cell, energy]`` under the calibration's `voltage_shift` and `aluminium`.

    By Kramers' law the photons at an energy are in proportion to its distance below the voltage. Their number is kept.
    """
    if not (calibration.voltage_shift or calibration.aluminium):
        return photons
    totals = photons.reshape(-1, len(energies)).sum(axis=0)
    tip = energies[np.searchsorted(np.cumsum(totals), (1 - _BEYOND_TIP) * totals.sum())]
    exponent = calibration.voltage_shift / (np.maximum(tip - energies, 0) + _ROUNDING_OF_TIP)
    exponent -= calibration.aluminium * CM_PER_MM * Material("aluminium").attenuation(energies)
    corrected = photons * np.exp(np.minimum(exponent, _MOST_REVIVAL))
    return corrected * (photons.sum() / corrected.sum())


def spectrum_factor(calibration: Calibration, energies: np.ndarray) -> np.ndarray:
    """Return the factor exp(−hardening / u³ + tilt · ln u) on the spectrum, as ``[*cell, energy]``.

    It is scaled to a largest value of 1 in each cell, so that it cannot overflow.
    """
    hardening_and_tilt = np.moveaxis(_cell_terms(calibration)[:2], 0, -1)
    exponent = hardening_and_tilt @ spectrum_shapes(calibration.energy, energies)
    return np.exp(exponent - exponent.max(axis=-1, keepdims=True))
