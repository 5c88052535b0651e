"""The fit of each cell of one channel to its readings through slabs.

A cell's terms are those of `Calibration.cells`: hardening, tilt, air level, and for a counting window the shifts of its
two thresholds. All cells are fitted side by side, so arrays have the cells first.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._physics.calibration import CELL_TERMS, spectrum_shapes
from .._physics.detectors import jumps, sensitivity
from .._physics.effective_spectrum import EnergyNodes, effective_spectrum, energy_nodes
from .._physics.materials import CM_PER_MM, Material
from .._scan.scan import ArrayScan
from .._tomo.rays import Rays

# These three have an entry for each of the `CELL_TERMS`.
_USUAL = np.array([0.1, 1.0, np.inf, 4.0, 4.0])  # sizes, to which they are held where the slabs cannot tell them apart
_AMONG_CELLS = np.array([0.005, 0.05, np.inf, 2.0, 2.0])  # the same for how the cells of a counting window differ
_LONGEST_STEPS = np.array([0.5, 2.0, 1.0, 2.0, 2.0])
_DIFFERENCE = 0.01  # of those, for finite differences

_MOST_STEPS = 25
_SETTLED = 0.05  # the change of χ² at which to stop
_FIRST_DAMPING = 1.0  # times χ²; a K-edge in the slabs sends undamped steps astray
_LESS_DAMPING = 0.1  # after a step that gained
_MORE_DAMPING = 30.0  # after one that did not
_RIDGE = 1e-6  # for the air level of a cell that has no good reading

_LEAST_NOISE = 1e-4  # in -ln transmission
_DEEPEST = 200  # optical depth, which keeps every transmission above zero
_SLAB_ERROR = 0.002  # the share by which the slabs' thickness or density may be off
_CELLS_TOGETHER = 4096
_SAMPLE = 16  # cells that stand for all


@dataclass(frozen=True, eq=False)
class CellFit:
    """The `terms` ``[cell, term]`` of some cells, and for each the RMS of its `residuals` and its `chi_squared`."""

    terms: np.ndarray
    residuals: np.ndarray
    chi_squared: np.ndarray


@dataclass(frozen=True, eq=False)
class _Prior:
    """The `centre` ``[term]`` to which each cell's terms are held, and the `spread` that they may have about it."""

    centre: np.ndarray
    spread: np.ndarray


_AS_STATED = _Prior(np.zeros(len(CELL_TERMS)), _USUAL)


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some cells' `photons` ``[cell, node]``, the share of each that `passes` ``[cell, slab, node]``, and the `data`.

    `data` and `weights`, which are one over their errors, are ``[cell, slab]``.
    """

    photons: np.ndarray
    passes: np.ndarray
    data: np.ndarray
    weights: np.ndarray


class SlabCells:
    """The cells of one channel, behind slabs of some `materials` whose thicknesses are `mm` ``[slab, material]``.

    Attributes
    ----------
    shape
        That of the detector.
    energy
        The mean of the nominal effective spectrum, in keV.
    term_count
        How many of the `CELL_TERMS` apply.
    good
        ``[cell, slab]``: where the readings are good.
    """

    def __init__(self, scan: ArrayScan, number: int, materials: Sequence[Material], mm: np.ndarray) -> None:
        channel = scan.model.channels[number]
        readings = scan.readings[number]
        self._detector = channel.detector
        self._bin_axis = scan.model.acquisition.bin_axes[number]
        self.shape = np.moveaxis(readings.data, self._bin_axis, -1).shape[1:]
        self.term_count = len(CELL_TERMS) if channel.detector.window else CELL_TERMS.index("low_shift")
        self.good = self.by_cell(readings.good)

        nominal = effective_spectrum(channel.spectrum, channel.detector, materials)
        self.energy = nominal.mean_energy
        self._nodes = EnergyNodes(nominal.energies, nominal.weights, None)
        if channel.detector.window:  # each cell's thresholds then cut the source's spectrum
            edges = jumps(dataclasses.replace(channel.detector, window=None))
            nodes = energy_nodes(channel.spectrum, [*scan.model.materials, *materials], edges)
            kept = nodes.energies > channel.detector.window[0] / 2
            widths = None if nodes.widths is None else nodes.widths[kept]
            self._nodes = EnergyNodes(nodes.energies[kept], nodes.photons[..., kept], widths)
        energies = self._nodes.energies
        self._photons = np.broadcast_to(self._nodes.photons, (*self.shape, len(energies))).reshape(-1, len(energies))
        self._spectrum_shapes = spectrum_shapes(self.energy, energies)

        self._depths = CM_PER_MM * mm @ [material.attenuation(energies) for material in materials]
        self._obliquity = np.broadcast_to(_obliquity(scan.model.acquisition.rays[number]), self.shape).ravel()
        self._noise = _LEAST_NOISE
        if readings.photons is not None:
            self._noise = max(_LEAST_NOISE, float(np.median(readings.photons)) ** -0.5)

    def by_cell(self, sinogram: np.ndarray) -> np.ndarray:
        """Return the values of a sinogram as ``[cell, slab]``."""
        return np.moveaxis(sinogram, self._bin_axis, -1).reshape(len(sinogram), -1).T

    def fit_all(self, data: np.ndarray) -> CellFit:
        """Fit every cell to the `data` ``[cell, slab]``."""
        prior = self._prior_of_cells(data) if self._detector.window else _AS_STATED
        batches = np.array_split(np.arange(len(data)), -(-len(data) // _CELLS_TOGETHER))
        fits = [self._fit(self._batch(cells, data), prior) for cells in batches]
        return CellFit(
            terms=np.concatenate([fit.terms for fit in fits]),
            residuals=np.concatenate([fit.residuals for fit in fits]),
            chi_squared=np.concatenate([fit.chi_squared for fit in fits]),
        )

    def misfit(self, data: np.ndarray) -> float:
        """Return the χ² of a sample of the cells, for the `data` ``[cell, slab]``."""
        prior = self._prior_of_cells(data)
        fit = self._fit(self._batch(self._sample(), data), prior)
        return float(np.sum(fit.chi_squared) + np.sum((prior.centre / _USUAL) ** 2))

    def common_covariance(self, data: np.ndarray, fit: CellFit) -> np.ndarray:
        """Return the covariance of the error that the terms of all cells share. The rest averages out in a region.

        With a cell's information F, the prior's precision P and A = F + P, that is A⁻¹ (P + F / cells + b bᵀ) A⁻¹,
        where b is the pull of slabs that are not quite as stated. What the model misses raises F's share.
        """
        cells = self._sample()
        batch = self._batch(cells, data)
        terms = fit.terms[cells]
        expected = self._readings(batch, terms)
        slopes = self._weighted_slopes(batch, terms, expected)
        information = np.mean(slopes.swapaxes(1, 2) @ slopes, axis=0)
        pull = _SLAB_ERROR * np.einsum("csk,cs->k", slopes, expected * batch.weights) / len(cells)
        shared_misfit = np.mean(np.mean((expected - batch.data) * batch.weights, axis=0) ** 2)

        precision = np.diag(_USUAL[: self.term_count] ** -2.0)
        inverse = np.linalg.inv(information + precision + _RIDGE * np.eye(self.term_count))
        of_data = information * max(1 / len(data), shared_misfit)
        return inverse @ (precision + of_data + np.outer(pull, pull)) @ inverse

    def _sample(self) -> np.ndarray:
        """Return the numbers of a few cells that have good readings, from all over the detector."""
        usable = np.flatnonzero(self.good.any(axis=1))
        return usable[np.unique(np.linspace(0, len(usable) - 1, _SAMPLE).astype(int))]

    def _prior_of_cells(self, data: np.ndarray) -> _Prior:
        """Return the prior that holds each cell near the median of a sample."""
        centre = np.median(self._fit(self._batch(self._sample(), data), _AS_STATED).terms, axis=0)
        return _Prior(centre, _AMONG_CELLS if self._detector.window else _USUAL)

    def _batch(self, cells: np.ndarray, data: np.ndarray) -> _Batch:
        """Gather what the fit of these cells needs. The weights lie between equal ones and those of counts."""
        passes = np.exp(-np.minimum(self._obliquity[cells, None, None] * self._depths, _DEEPEST))
        weights = self.good[cells] * np.exp(-np.maximum(data[cells], 0) / 3) / self._noise
        return _Batch(self._photons[cells], passes, data[cells], weights)

    def _readings(self, batch: _Batch, terms: np.ndarray) -> np.ndarray:
        """Return the model's -ln transmission ``[cell, slab]`` for the `terms` ``[cell, term]``."""
        hardening_and_tilt, air_level, shifts = np.split(terms, [2, 3], axis=1)
        exponent = hardening_and_tilt @ self._spectrum_shapes
        q = batch.photons * np.exp(exponent - exponent.max(axis=1, keepdims=True))
        if self._detector.window:
            q = q * sensitivity(self._detector, self._nodes.energies, shifts.T, self._nodes.widths)[1] + 1e-200
        return air_level - np.log(np.einsum("csm,cm->cs", batch.passes, q) / q.sum(axis=1, keepdims=True))

    def _weighted_slopes(self, batch: _Batch, terms: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return the slopes ``[cell, slab, term]`` of the `expected` readings by the terms, times the weights."""
        steps = np.diag(_DIFFERENCE * _LONGEST_STEPS)[: self.term_count]
        slopes = [(self._readings(batch, terms + step) - expected) / step.sum() for step in steps]
        return np.stack(slopes, axis=2) * batch.weights[..., None]

    def _fit(self, batch: _Batch, prior: _Prior) -> CellFit:
        """Fit each cell of a batch by the Levenberg-Marquardt method."""
        free = slice(self.term_count)

        def cost(terms: np.ndarray, expected: np.ndarray) -> np.ndarray:
            """Return each cell's χ², with that of the prior."""
            of_data = np.sum(((expected - batch.data) * batch.weights) ** 2, axis=1)
            return of_data + np.sum(((terms - prior.centre) / prior.spread) ** 2, axis=1)

        terms = np.tile(prior.centre, (len(batch.data), 1))
        expected = self._readings(batch, terms)
        chi_squared = cost(terms, expected)
        damping = np.full(len(terms), _FIRST_DAMPING)
        for _ in range(_MOST_STEPS):
            slopes = self._weighted_slopes(batch, terms, expected)
            gradient = np.einsum("csk,cs->ck", slopes, (expected - batch.data) * batch.weights)
            gradient += ((terms - prior.centre) / prior.spread**2)[:, free]
            diagonal = (1 + damping * chi_squared)[:, None] / prior.spread[free] ** 2 + _RIDGE
            curvature = slopes.swapaxes(1, 2) @ slopes + diagonal[:, None] * np.eye(self.term_count)
            step = -np.linalg.solve(curvature, gradient[..., None])[..., 0]
            step /= np.maximum(np.abs(step / _LONGEST_STEPS[free]).max(axis=1, keepdims=True), 1)

            trial = terms.copy()
            trial[:, free] += step
            trial_readings = self._readings(batch, trial)
            gain = chi_squared - cost(trial, trial_readings)
            is_better = gain > 0
            terms[is_better] = trial[is_better]
            expected[is_better] = trial_readings[is_better]
            chi_squared[is_better] -= gain[is_better]
            damping *= np.where(is_better, _LESS_DAMPING, _MORE_DAMPING)
            if (np.abs(gain) < _SETTLED).all():
                break

        good = batch.weights > 0
        mean_squares = np.sum(good * (expected - batch.data) ** 2, axis=1) / np.maximum(good.sum(axis=1), 1)
        return CellFit(terms, np.sqrt(mean_squares), chi_squared)


def _obliquity(rays: Rays | None) -> np.ndarray:
    """Return each cell's path in mm through a slab that is 1 mm thick."""
    if rays is None or rays.parallel:
        return np.ones(())
    direction = rays.lines(slice(1)).direction[:, 0]
    central_ray = rays.reference[0] - rays.source[0]
    rise = rays.rows_above_source[:, None] if rays.is_cone else 0.0
    along_central_ray = central_ray @ direction / np.hypot(*central_ray)
    return np.hypot(np.hypot(*direction), rise) / along_central_ray
