"""Calibrating each detector cell on slabs of known thickness."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._compute.arrays import rms
from .._errors import InputError, context, finite_array
from .._findings import warn
from .._physics.calibration import Calibration, spectrum_shapes
from .._physics.detectors import jumps, sensitivity
from .._physics.effective_spectrum import effective_spectrum, energy_nodes
from .._physics.materials import Material, as_materials, is_contrast_agent
from .._scan.scan import ArrayScan
from .._tomo.rays import Rays

_STEPS, _SETTLED = 25, 0.05  # at most, and the change of χ² at which to stop
_DAMPING = 1.0  # at first, times χ²; a K-edge in the slabs sends undamped steps astray
# The terms are hardening, tilt, air level, and the shifts of the two thresholds.
_USUAL = np.array([0.1, 1.0, np.inf, 4.0, 4.0])  # sizes, to which they are held where the slabs cannot tell them apart
_AMONG_CELLS = np.array([0.005, 0.05, np.inf, 2.0, 2.0])  # the same for how the cells of a counting window differ
_LONGEST = np.array([0.5, 2.0, 1.0, 2.0, 2.0])  # steps
_LEAST_NOISE = 1e-4
_CELLS, _SAMPLE = 4096, 16  # that are fitted together, and that stand for all


class Slabs:
    """Each view of `scan` is one exposure through flat slabs that lie square to the central ray."""

    def __init__(self, scan: ArrayScan, slabs: Mapping[Material | str, ArrayLike]) -> None:
        if not isinstance(slabs, Mapping) or not slabs:
            raise InputError(
                'slabs must map materials to mm in each view, such as {"acrylic": [0, 20, 40], "Al": [0, 0, 2]}'
            )
        materials = as_materials(list(slabs))
        pairs = zip(materials, slabs.values(), strict=True)
        columns = [finite_array(f"the thickness of {material.name}", mm) for material, mm in pairs]
        self._channels = []
        for n, shape in enumerate(scan.model.acquisition.shapes):
            with context(f"channel {n + 1}"):
                if any(column.shape != shape[:1] or column.min() < 0 for column in columns):
                    raise InputError(f"each material needs {shape[0]} thicknesses of zero or more, one for each view")
                if len(np.unique(np.transpose(columns), axis=0)) < 4:
                    raise InputError("the terms of each cell need at least four different slabs")
                self._channels.append(_Cells(scan, n, materials, np.transpose(columns)))
        agents = [material.name for material in scan.model.materials if is_contrast_agent(material)]
        has_windows = any(channel.detector.window for channel in scan.model.channels)
        if agents and has_windows and not any(map(is_contrast_agent, materials)):
            warn(
                "slabs with no K-edge hardly tell a shifted threshold from a harder spectrum, which can leave "
                f"{' and '.join(agents)} 15 % off, beyond any error bar; add a foil or a solution with such an edge"
            )

    def misfit(self, data: Sequence[np.ndarray]) -> float:
        """χ² of some of the cells."""
        return sum(cells.typical(part)[1] for cells, part in zip(self._channels, data, strict=True))

    def fit(self, data: Sequence[np.ndarray]) -> list[Calibration]:
        return [
            cells.calibration(part, n + 1) for n, (cells, part) in enumerate(zip(self._channels, data, strict=True))
        ]


class _Cells:
    """Those of one channel. Arrays have the cells first."""

    def __init__(self, scan: ArrayScan, n: int, materials: Sequence[Material], mm: np.ndarray) -> None:
        channel, acquisition, readings = (
            scan.model.channels[n],
            scan.model.acquisition,
            scan.readings[n],
        )
        self._detector, self._axis = channel.detector, acquisition.bin_axes[n]
        self._shape = np.moveaxis(readings.data, self._axis, -1).shape[1:]
        nominal, window = effective_spectrum(channel.spectrum, channel.detector, materials), channel.detector.window
        self._energy, energies, photons, self._widths = nominal.mean_energy, nominal.energies, nominal.weights, None
        if window:
            edges = jumps(dataclasses.replace(channel.detector, window=None))
            energies, photons, self._widths = energy_nodes(channel.spectrum, [*scan.model.materials, *materials], edges)
            energies, photons = energies[kept := energies > window[0] / 2], photons[..., kept]
            self._widths = None if self._widths is None else self._widths[kept]
        self._energies, self._photons = (
            energies,
            np.broadcast_to(photons, (*self._shape, len(energies))).reshape(-1, len(energies)),
        )
        self._depths = 0.1 * mm @ [material.attenuation(energies) for material in materials]
        self._obliquity = np.broadcast_to(_obliquity(acquisition.rays[n]), self._shape).ravel()
        self._good, self._shapes = self._by_cell(readings.good), spectrum_shapes(self._energy, energies)
        self._noise = max(_LEAST_NOISE, 0 if readings.photons is None else float(np.median(readings.photons)) ** -0.5)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, self._axis, -1).reshape(len(values), -1).T

    def typical(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        """The median terms of a sample of cells, and their χ² with each held near those."""
        usable = np.flatnonzero(self._good.any(axis=1))
        cells = usable[np.unique(np.linspace(0, len(usable) - 1, _SAMPLE).astype(int))]
        values = self._by_cell(data)[cells]
        centre = np.median(self._fit(cells, values, np.zeros(5), _USUAL)[0], axis=0)
        spread = _AMONG_CELLS if self._detector.window else _USUAL
        return centre, float(np.sum(self._fit(cells, values, centre, spread)[2]) + np.sum((centre / _USUAL) ** 2))

    def calibration(self, data: np.ndarray, number: int) -> Calibration:
        values, window = self._by_cell(data), self._detector.window
        centre, spread = (self.typical(data)[0], _AMONG_CELLS) if window else (np.zeros(5), _USUAL)
        groups = np.array_split(np.arange(len(values)), -(-len(values) // _CELLS))
        terms, left, _ = map(
            np.concatenate, zip(*(self._fit(c, values[c], centre, spread) for c in groups), strict=True)
        )
        if np.median(left) > 0.02 * rms(values[self._good]):
            warn(
                f"channel {number}: the fit explains the slabs poorly (residual {np.median(left):.2g}); check their "
                "materials and order"
            )
        deepest = float(np.max(np.median(values[self._good.any(axis=1)], axis=0)))
        cells = tuple(terms.T.reshape(5, *self._shape)[: 5 if window else 3])
        return Calibration(energy=self._energy, cells=cells, deepest=deepest)

    def _readings(self, cells: np.ndarray, passed: np.ndarray, terms: np.ndarray) -> np.ndarray:
        exponent = terms[:, :2] @ self._shapes
        q = self._photons[cells] * np.exp(exponent - exponent.max(axis=1, keepdims=True))
        if self._detector.window:
            q = q * sensitivity(self._detector, self._energies, terms.T[3:], self._widths)[1] + 1e-200
        return terms[:, 2:3] - np.log(np.einsum("csm,cm->cs", passed, q) / q.sum(axis=1, keepdims=True))

    def _fit(
        self, cells: np.ndarray, data: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Levenberg-Marquardt for the terms ``[cell, 5]``. Also each cell's RMS residual, and its χ²."""
        passed, good = np.exp(-np.minimum(self._obliquity[cells, None, None] * self._depths, 200)), self._good[cells]
        trust = good * np.exp(-np.maximum(data, 0) / 3) / self._noise  # between equal weights and those of counts
        terms, free = np.tile(centre, (len(cells), 1)), 5 if self._detector.window else 3

        def cost(terms: np.ndarray, g: np.ndarray) -> np.ndarray:
            return np.sum(((g - data) * trust) ** 2, axis=1) + np.sum(((terms - centre) / spread) ** 2, axis=1)

        squares, damping = cost(terms, g := self._readings(cells, passed, terms)), np.full(len(cells), _DAMPING)
        for _ in range(_STEPS):
            steps = np.diag(0.01 * _LONGEST)[:free]
            slopes = np.stack([(self._readings(cells, passed, terms + h) - g) / h.sum() * trust for h in steps], axis=2)
            pull = np.einsum("csk,cs->ck", slopes, (g - data) * trust) + ((terms - centre) / spread**2)[:, :free]
            stiffness = (1 + damping * squares)[:, None] / spread[:free] ** 2 + 1e-6
            normal = slopes.swapaxes(1, 2) @ slopes + stiffness[:, None] * np.eye(free)
            step = np.linalg.solve(normal, pull[..., None])[..., 0]
            trial = terms.copy()
            trial[:, :free] -= step / np.maximum(np.abs(step / _LONGEST[:free]).max(axis=1, keepdims=True), 1)
            gain = squares - cost(trial, moved := self._readings(cells, passed, trial))
            terms[gain > 0], g[gain > 0], squares = trial[gain > 0], moved[gain > 0], squares - np.maximum(gain, 0)
            damping *= np.where(gain > 0, 0.1, 30)
            if (np.abs(gain) < _SETTLED).all():
                break
        return terms, np.sqrt(np.sum(good * (g - data) ** 2, axis=1) / np.maximum(good.sum(axis=1), 1)), squares


def _obliquity(rays: Rays | None) -> np.ndarray:
    """Each cell's path through a slab 1 mm thick."""
    if rays is None or rays.parallel:
        return np.ones(())
    direction, central = rays.lines(slice(1))[1][:, 0], rays.reference[0] - rays.source[0]
    rise = rays.rows_above_source[:, None] if rays.is_cone else 0.0
    return np.hypot(np.hypot(*direction), rise) / (central @ direction / np.hypot(*central))
