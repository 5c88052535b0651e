"""The effective spectrum q of the forward model: the source's spectrum times the detector's response, normalised.

The model sums over a set of energies, its *nodes*. They are those of the source's spectrum, whose bins are split
wherever an attenuation or the detector's response jumps.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .calibration import Calibration, correct_source, threshold_shifts
from .detectors import Detector, ResponseMatrix, jumps, matrix_start, sensitivity
from .materials import Material, absorption_edges
from .spectra import LOWEST_PHOTON_ENERGY, Spectrum, split_at

_SOFT_TAIL = 1e-10  # the share of the effective spectrum that is dropped at its soft end
_MOST_BELOW_TABLE = 1e-4  # the share of it that may lie below the start of a material's table
_MOST_BELOW_MATRIX = 1e-3  # the share of the photons that may lie below the start of a response matrix
_MOST_BEYOND_MATRIX = 1  # keV, by which the spectrum may reach beyond the end of a response matrix


@dataclass(frozen=True, eq=False)
class EffectiveSpectrum:
    """What one channel detects in air.

    Attributes
    ----------
    energies
        The increasing energies ``[node]`` in keV.
    weights
        The effective spectrum q, which adds up to 1 over the nodes. It is ``[node]``, or ``[*cell, node]`` if it
        varies over the detector.
    efficiency
        The photons that a cell records for each photon that reaches the brightest cell, as one number or ``[*cell]``.
    widths
        The widths ``[node]`` in keV of the nodes' energy bins, if the source's spectrum has any.
    is_counting
        Whether the detector counts photons, and does not weight them by their energy.
    """

    energies: np.ndarray
    weights: np.ndarray
    efficiency: np.ndarray
    widths: np.ndarray | None
    is_counting: bool

    @property
    def mean_energy(self) -> float:
        """Return Σ_m q_m E_m in keV, averaged over the cells."""
        return float(np.mean(self.weights @ self.energies))

    def by_bin_and_row(self) -> "EffectiveSpectrum":
        """Return this spectrum for data in ODL's order ``[view, bin, row]``, where ours is ``[view, row, bin]``."""
        if self.weights.ndim == 1:
            return self
        by_row_and_bin = self.weights.reshape(-1, *self.weights.shape[-2:])
        efficiency = np.atleast_2d(self.efficiency)
        return dataclasses.replace(self, weights=by_row_and_bin.swapaxes(0, 1), efficiency=efficiency.T)


class EnergyNodes(NamedTuple):
    """The nodes have increasing energies ``[node]`` in keV, photons ``[*cell, node]``, and perhaps widths in keV."""

    energies: np.ndarray
    photons: np.ndarray
    widths: np.ndarray | None


def energy_nodes(spectrum: Spectrum, materials: Sequence[Material], cuts: Sequence[float]) -> EnergyNodes:
    """Return the nodes of a spectrum whose bins are split at the materials' edges, and at the `cuts` in keV."""
    edges = [edge for material in materials for edge in absorption_edges(material)]
    fine = split_at(spectrum, [*edges, *cuts])
    order = np.argsort(fine.energies, kind="stable")
    order = order[fine.energies[order] >= LOWEST_PHOTON_ENERGY]
    widths = None if fine.widths is None else fine.widths[order]
    return EnergyNodes(fine.energies[order], fine.photons[..., order], widths)


def effective_spectrum(
    spectrum: Spectrum, detector: Detector, materials: Sequence[Material], calibration: Calibration | None = None
) -> EffectiveSpectrum:
    """Return q_m = N_m D_m / Σ N D, for the source's photons N and the detector's mean signal D from each.

    The nodes resolve the materials' absorption edges and the detector's thresholds. Of the calibration, only the
    source's voltage and filter and the shifts of the thresholds count here. `Transmission` applies the rest.
    """
    detector, shifts = _shift_thresholds(detector, calibration)
    if shifts is not None and shifts.ndim > 1:
        # Each cell has thresholds of its own, and no one set of nodes can resolve them all.
        nodes = energy_nodes(spectrum, materials, jumps(dataclasses.replace(detector, window=None)))
    else:
        nodes = energy_nodes(spectrum, materials, jumps(detector))
        if nodes.widths is not None and detector.matrix is None:
            shifts = None  # the bins are split at the thresholds, so that none counts only in part

    if calibration is not None:
        nodes = nodes._replace(photons=correct_source(calibration, nodes.energies, nodes.photons))

    chance_recorded, signal_per_photon = sensitivity(detector, nodes.energies, shifts, nodes.widths)
    signal = nodes.photons * signal_per_photon
    if detector.matrix is not None:
        _check_matrix_start(detector.matrix, detector.window, nodes)
    _check_some_signal(signal, detector, nodes.energies)

    keep = _select_nodes(signal, nodes.energies, materials)
    if detector.matrix is not None:
        _check_matrix_end(detector.matrix, nodes.energies[keep])

    recorded = np.sum(nodes.photons * chance_recorded, axis=-1)
    incident = nodes.photons.sum(axis=-1)
    return EffectiveSpectrum(
        energies=nodes.energies[keep],
        weights=normalise(signal[..., keep]),
        efficiency=recorded / incident.max(),
        widths=None if nodes.widths is None else nodes.widths[keep],
        is_counting=detector.response == "counting",
    )


def normalise(weights: np.ndarray) -> np.ndarray:
    """Scale the weights ``[..., node]`` so that they add up to 1 over the nodes."""
    return weights / weights.sum(axis=-1, keepdims=True)


def _shift_thresholds(detector: Detector, calibration: Calibration | None) -> tuple[Detector, np.ndarray | None]:
    """Return the detector with its calibrated window, and the shifts in keV that `sensitivity` must still add.

    Shifts ``[2]`` that all cells share move the window itself. They leave zeros and not None, which keeps the
    response continuous in them. Shifts ``[2, *cell]`` are left as they are.
    """
    if calibration is None or not detector.window:
        return detector, None
    shifts = threshold_shifts(calibration)
    if shifts is None or shifts.ndim > 1:
        return detector, shifts
    low, high = detector.window
    low_shift, high_shift = shifts
    window = (max(low + low_shift, 0), high + high_shift)
    return dataclasses.replace(detector, window=window), np.zeros(2)


def _select_nodes(signal: np.ndarray, energies: np.ndarray, materials: Sequence[Material]) -> np.ndarray:
    """Return a mask ``[node]`` of the nodes that the model needs, given the signal ``[*cell, node]`` in air."""
    largest_share = normalise(signal).reshape(-1, energies.size).max(axis=0)
    # The soft tail changes g by at most _SOFT_TAIL for any real object, but its huge attenuation would rule the model
    # at slightly negative paths. The hard tail stays: it is all that a thick object passes.
    keep = (largest_share > 0) & (np.cumsum(largest_share) > _SOFT_TAIL)

    # If more than a trace lies below a table, those nodes stay, and the material then refuses them by name.
    table_starts = [material.table[0][0] for material in materials if material.table]
    is_tabulated = energies >= max(table_starts, default=0)
    if largest_share[~is_tabulated].sum() < _MOST_BELOW_TABLE:
        keep &= is_tabulated
    return keep


def _check_some_signal(signal: np.ndarray, detector: Detector, energies: np.ndarray) -> None:
    """Raise `InputError` if any cell's signal ``[*cell, node]`` is zero at all energies."""
    if not signal.sum(axis=-1).all():
        where = f" in the window {list(detector.window)}" if detector.window else ""
        raise InputError(
            f"the detector records nothing{where} of a spectrum from {energies[0]:g} to {energies[-1]:g} keV"
        )


def _check_matrix_start(matrix: ResponseMatrix, window: tuple[float, float] | None, nodes: EnergyNodes) -> None:
    """Raise `InputError` if the channel would count photons that are softer than the response matrix knows.

    Photons below the matrix count as unrecorded. That is right unless the window reaches down to them.
    """
    threshold = window[0] if window else 0
    lowest_counted = max(threshold, matrix.detected.min())
    is_unknown = (nodes.energies >= lowest_counted) & (nodes.energies < matrix_start(matrix))
    unknown = nodes.photons[..., is_unknown].sum()
    total = nodes.photons.sum()
    if unknown > _MOST_BELOW_MATRIX * total:
        raise InputError(
            f"the response matrix starts at an incident energy of {matrix.incident[0]:g} keV, but the channel "
            f"also counts {unknown / total:.1%} of photons below that; extend the matrix, or start the window there"
        )


def _check_matrix_end(matrix: ResponseMatrix, energies: np.ndarray) -> None:
    """Raise `InputError` if the increasing energies reach beyond those that the response matrix knows."""
    if energies[-1] > matrix.incident[-1] + _MOST_BEYOND_MATRIX:
        raise InputError(
            f"the spectrum reaches {energies[-1]:g} keV, but the response matrix ends at an incident "
            f"energy of {matrix.incident[-1]:g} keV"
        )
