"""The forward model of a ray: the polychromatic Beer–Lambert law, and its derivative.

A ray with the path lengths p_k through the basis materials k measures

    g(p) = −ln Σ_m q_m exp(−Σ_k μ_mk p_k),

where q is the effective spectrum at the energy nodes m, and μ_mk is the attenuation of material k at node m.
The derivative by a path is the mean of that material's attenuation over the spectrum behind the object:

    ∂g/∂p_k = Σ_m t_m μ_mk / Σ_m t_m,    t_m = q_m exp(−Σ_k μ_mk p_k).
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._compute import simd, threads
from .._compute.arrays import broadcasts
from .._compute.simd import Lanes, Native, inlined, kernel
from .._errors import InputError, size_text
from .calibration import Calibration, air_levels, spectrum_factor
from .effective_spectrum import EffectiveSpectrum, normalise
from .materials import CM_PER_MM, Material
from .scatter import Scatter, ScatterTangent, build_scatter

_BLOCK_BYTES = 128  # of the rays that are evaluated together: enough registers to hide the latency of exp's series
_SMALLEST_WEIGHT = 1e-300  # keeps ln q finite in a cell that detects nothing at a node


class TransmissionDerivative(NamedTuple):
    """The readings of a channel's rays at some paths, and the two factors of their derivative.

    Attributes
    ----------
    g
        The readings ``[*rays]`` in −ln transmission, with all scatter.
    slopes
        ∂g/∂p ``[material, *rays]`` in 1/mm, before the scatter that follows the object.
    scatter
        What that scatter makes of a change in the primary, or None if there is no such scatter.
    """

    g: np.ndarray
    slopes: np.ndarray
    scatter: ScatterTangent | None


class Transmission:
    """The forward model g(p) of all rays of one channel, with the corrections of its calibration.

    Rays are ``[view, *detector_shape]``, and their paths are ``[material, *rays]`` in mm. `places` gives the
    positions of the detector's cells as `build_scatter` takes them, which only scatter that follows the object needs.

    Attributes
    ----------
    mean_attenuation
        The paper's μ_sjk = Σ_m q_sjm μ_mk in 1/mm, which is ∂g/∂p at zero. It is ``[material]``, or
        ``[material, *detector_shape]`` if the spectrum varies over the detector.
    air_level
        What the channel reads in air, as a number or as one for each cell.
    scatter
        The model of the scatter that follows the object, or None.
    """

    def __init__(
        self,
        spectrum: EffectiveSpectrum,
        materials: Sequence[Material],
        calibration: Calibration | None,
        detector_shape: tuple[int, ...],
        places: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        """Tabulate μ ``[node, material]`` in 1/mm, and the calibrated spectrum q of each cell."""
        mu = np.stack([CM_PER_MM * material.attenuation(spectrum.energies) for material in materials], axis=1)
        weights = spectrum.weights
        air_level = np.zeros(())
        if calibration is not None:
            air_level = air_levels(calibration)
            _check_calibrated_cells(air_level.shape, detector_shape)
            weights = normalise(weights * spectrum_factor(calibration, spectrum.energies))
            if calibration.scatter > 0:
                weights, mu = _append_scatter_node(weights, mu, calibration.scatter)
        if weights.ndim > 1:
            weights = np.broadcast_to(weights, (*detector_shape, len(mu)))

        self.mean_attenuation = np.moveaxis(weights @ mu, -1, 0)
        self.air_level = air_level if air_level.ndim else float(air_level)
        self.scatter = build_scatter(calibration, places or {}, spectrum.efficiency)
        self._mu = mu
        self._cells = math.prod(weights.shape[:-1])
        self._log_weights = _tabulate_log_weights(weights, air_level)

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """Return the readings g ``[*rays]`` in −ln transmission."""
        no_slopes = np.empty((0, 0), paths.dtype)
        primary = self._evaluate_primary(paths, no_slopes)
        if self.scatter is None:
            return primary
        return self._add_scatter(self.scatter, primary).g

    def derivative(self, paths: np.ndarray) -> TransmissionDerivative:
        """Return the readings with their exact derivative, in which scatter couples the rays of a view."""
        slopes = np.empty(paths.shape, paths.dtype)
        primary = self._evaluate_primary(paths, slopes.reshape(len(paths), -1))
        if self.scatter is None:
            return TransmissionDerivative(primary, slopes, None)
        scatter = self._add_scatter(self.scatter, primary)
        return TransmissionDerivative(scatter.g, slopes, scatter)

    def linearise(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return g, and its derivative ``[material, *rays]`` by each ray's own paths with the scatter held fixed."""
        derivative = self.derivative(paths)
        if derivative.scatter is None:
            return derivative.g, derivative.slopes
        return derivative.g, derivative.slopes * derivative.scatter.direct

    def _add_scatter(self, scatter: Scatter, primary: np.ndarray) -> ScatterTangent:
        """Add the scatter that follows the object to the primary's readings. The air level scatters nothing."""
        air_level = np.asarray(self.air_level, primary.dtype)
        tangent = scatter.linearise(primary - air_level)
        return dataclasses.replace(tangent, g=tangent.g + air_level)

    def _evaluate_primary(self, paths: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return g without the scatter that follows the object, and fill `slopes` ``[material, ray]`` unless empty."""
        flat_paths = np.ascontiguousarray(paths).reshape(len(paths), -1)
        g = np.empty(flat_paths.shape[1], paths.dtype)
        rays_per_block = _BLOCK_BYTES // paths.itemsize
        tables = _KernelTables(
            log_weights=np.ascontiguousarray(self._log_weights, paths.dtype),
            mu=np.ascontiguousarray(self._mu, paths.dtype),
            cells=self._cells,
            lanes=simd.lanes_of(rays_per_block),
        )
        blocks = math.ceil(g.size / rays_per_block)
        work = g.size * len(self._mu)
        threads.run(_evaluate_blocks, blocks, work, tables, _KernelRays(flat_paths, g, slopes))
        return g.reshape(paths.shape[1:])


def _check_calibrated_cells(calibrated_shape: tuple[int, ...], detector_shape: tuple[int, ...]) -> None:
    """Raise `InputError` if a calibration is for other cells than the detector has."""
    if not broadcasts(calibrated_shape, detector_shape):
        raise InputError(
            f"the calibration is for {size_text(calibrated_shape)} cells, but there are {size_text(detector_shape)}"
        )


def _append_scatter_node(weights: np.ndarray, mu: np.ndarray, scatter: float) -> tuple[np.ndarray, np.ndarray]:
    """Return q ``[*cell, node]`` and μ ``[node, material]`` with constant scatter as a node that nothing attenuates."""
    scatter_weight = np.full((*weights.shape[:-1], 1), scatter)
    weights = np.concatenate([weights, scatter_weight], axis=-1) / (1 + scatter)
    mu = np.vstack([mu, np.zeros(mu.shape[1])])
    return weights, mu


def _tabulate_log_weights(weights: np.ndarray, air_level: np.ndarray) -> np.ndarray:
    """Return ln q − air level as ``[node, column]``, for q ``[*cell, node]``. That adds the air level to g.

    There is a column for each cell. The columns then repeat past the detector's end, so that a block of rays may run
    on into the next view.
    """
    by_node = weights.reshape(-1, weights.shape[-1]).T
    cell_levels = np.broadcast_to(air_level, weights.shape[:-1]).ravel()
    log_weights = np.log(np.maximum(by_node, _SMALLEST_WEIGHT)) - cell_levels
    cells = len(cell_levels)
    return log_weights[:, np.arange(cells + _BLOCK_BYTES) % cells]


# The kernel works on blocks of neighbouring rays, with one ray in each lane of a SIMD vector. `simd.load` and
# `simd.store` take flat indices, so row i of an array [row, lane] starts at i * width.


class _KernelTables(NamedTuple):
    """The kernel reads these tables, which have the precision of the paths.

    Attributes
    ----------
    log_weights
        ln q ``[node, column]``, from `_tabulate_log_weights`.
    mu
        μ ``[node, material]`` in 1/mm.
    cells
        The number of columns after which `log_weights` repeats. It is 1 if all cells have the same spectrum.
    lanes
        A tuple whose length is the number of rays in a block.
    """

    log_weights: np.ndarray
    mu: np.ndarray
    cells: int
    lanes: Lanes


class _KernelRays(NamedTuple):
    """The kernel reads `paths` ``[material, ray]``, and fills `g` ``[ray]`` and `slopes`, which may have no rows."""

    paths: np.ndarray
    g: np.ndarray
    slopes: np.ndarray


@kernel
def _evaluate_blocks(start: int, stop: int, tables: _KernelTables, rays: _KernelRays) -> None:
    """Compute g and its slopes for the blocks of rays from `start` to `stop`.

    With the exponents e_m = ln q_m − Σ_k μ_mk p_k and the largest of them e*, the log-sum-exp is finite for any paths:

        t_m = exp(e_m − e*),    g = −e* − ln Σ_m t_m,    ∂g/∂p_k = Σ_m t_m μ_mk / Σ_m t_m.
    """
    nodes, materials = tables.mu.shape
    width = len(tables.lanes)
    dtype = rays.g.dtype
    block_paths = np.zeros((materials, width), dtype)
    terms = np.empty((nodes, width), dtype)  # first the exponents e_m, and then the terms t_m
    # A single lane can be read only from memory, so the vectors are stored in these.
    largest = np.empty(width, dtype)
    total = np.empty(width, dtype)
    moment = np.empty(width, dtype)

    for first in range(start * width, stop * width, width):
        count = min(width, rays.g.size - first)  # the last block may not be full
        for k in range(materials):
            for lane in range(count):
                block_paths[k, lane] = rays.paths[k, first + lane]

        largest_exponent = _fill_exponents(terms, tables, block_paths, first % tables.cells)
        sum_of_terms = _exponentiate(terms, largest_exponent, tables.lanes)
        simd.store(largest, 0, largest_exponent)
        simd.store(total, 0, sum_of_terms)
        for lane in range(count):
            rays.g[first + lane] = -largest[lane] - math.log(total[lane])

        for k in range(len(rays.slopes)):
            simd.store(moment, 0, _sum_attenuation(terms, tables, k))
            for lane in range(count):
                rays.slopes[k, first + lane] = moment[lane] / total[lane]


@inlined
def _fill_exponents(exponents: np.ndarray, tables: _KernelTables, paths: np.ndarray, first_cell: int) -> Native:
    """Fill `exponents` ``[node, lane]`` with e_m for `paths` ``[material, lane]``, and return the vector of e*."""
    nodes, materials = tables.mu.shape
    columns = tables.log_weights.shape[1]
    lanes = tables.lanes
    width = len(lanes)
    largest = simd.splat(exponents, -np.inf, lanes)
    for m in range(nodes):
        exponent = simd.load(tables.log_weights, m * columns + first_cell, lanes)
        for k in range(materials):
            exponent = exponent - tables.mu[m, k] * simd.load(paths, k * width, lanes)
        simd.store(exponents, m * width, exponent)
        largest = simd.maximum(largest, exponent)
    return largest


@inlined
def _exponentiate(terms: np.ndarray, largest: Native, lanes: Lanes) -> Native:
    """Replace the exponents e_m in `terms` ``[node, lane]`` by t_m = exp(e_m − e*), and return the vector Σ_m t_m."""
    width = len(lanes)
    total = simd.splat(terms, 0.0, lanes)
    for m in range(len(terms)):
        term = simd.exp(simd.load(terms, m * width, lanes) - largest)
        simd.store(terms, m * width, term)
        total = total + term
    return total


@inlined
def _sum_attenuation(terms: np.ndarray, tables: _KernelTables, k: int) -> Native:
    """Return the vector Σ_m t_m μ_mk for the material k, from the `terms` ``[node, lane]``."""
    lanes = tables.lanes
    width = len(lanes)
    moment = simd.splat(terms, 0.0, lanes)
    for m in range(len(terms)):
        moment = moment + tables.mu[m, k] * simd.load(terms, m * width, lanes)
    return moment
