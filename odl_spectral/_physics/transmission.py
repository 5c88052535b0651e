"""The polychromatic model of a ray: g(p) = -ln Σ_m q_m exp(-Σ_k μ_mk p_k), for path lengths p."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute import simd, threads
from .._compute.simd import Lanes, kernel
from .._errors import InputError
from .calibration import Calibration, spectrum_factor
from .detectors import Detector, jumps, sensitivity
from .materials import Material, absorption_edges
from .spectra import Spectrum, split_at

_BLOCK_BYTES = 128  # rays evaluated together: enough registers to hide the latency of the series
_SOFT_TAIL = 1e-10
_UNTABULATED = 1e-4  # the share of a spectrum that may lie below the start of a material's table
_LOWEST_ENERGY = 1.0  # keV; softer photons do not leave a tube


@dataclass(frozen=True, eq=False)
class EffectiveSpectrum:
    """What one channel detects in air.

    Attributes
    ----------
    energies
        ``[node]``, keV, increasing.
    weights
        ``[..., node]``, the paper's q, adding up to 1. Any leading axes are the detector's.
    efficiency
        Photons recorded per photon that reaches the brightest bin.
    widths
        Of the nodes' energy bins, if the source's spectrum has any.
    """

    energies: np.ndarray
    weights: np.ndarray
    efficiency: np.ndarray
    widths: np.ndarray | None

    @property
    def mean_energy(self) -> float:
        return float(np.mean(self.weights @ self.energies))

    def by_bin_and_row(self) -> "EffectiveSpectrum":
        """For data in ODL's order ``[view, bin, row]``, where ours is ``[view, row, bin]``."""
        if self.weights.ndim == 1:
            return self
        weights = self.weights.reshape(-1, *self.weights.shape[-2:]).swapaxes(0, 1)
        return dataclasses.replace(self, weights=weights, efficiency=np.atleast_2d(self.efficiency).T)


def effective_spectrum(spectrum: Spectrum, detector: Detector, materials: Sequence[Material]) -> EffectiveSpectrum:
    """Combine source and detector, on a grid that resolves every edge and threshold."""
    edges = [edge for material in materials for edge in absorption_edges(material)]
    fine = split_at(spectrum, edges + jumps(detector))
    order = np.argsort(fine.energies, kind="stable")
    order = order[fine.energies[order] >= _LOWEST_ENERGY]
    energies, photons = fine.energies[order], fine.photons[..., order]
    chance, signal = sensitivity(detector, energies)
    weights = photons * signal
    total = weights.sum(axis=-1, keepdims=True)
    if not total.all():
        where = f" in the window {list(detector.window)}" if detector.window else ""
        raise InputError(
            f"the detector records nothing{where} of a spectrum from {energies[0]:g} to {energies[-1]:g} keV"
        )
    # The soft tail changes g by at most _SOFT_TAIL for any real object, but its huge attenuation would
    # rule the model at slightly negative paths. The hard tail stays: it is all that a thick object passes.
    largest = (weights / total).reshape(-1, energies.size).max(axis=0)
    keep = (largest > 0) & (np.cumsum(largest) > _SOFT_TAIL)
    tabulated = energies >= max((material.table[0][0] for material in materials if material.table), default=0)
    if largest[~tabulated].sum() < _UNTABULATED:
        keep &= tabulated
    if detector.matrix is not None and energies[keep][-1] > detector.matrix.incident[-1] + 1:
        raise InputError(
            f"the spectrum reaches {energies[keep][-1]:g} keV, but the response matrix ends at an incident "
            f"energy of {detector.matrix.incident[-1]:g} keV"
        )
    weights = weights[..., keep] / weights[..., keep].sum(axis=-1, keepdims=True)
    widths = None if fine.widths is None else fine.widths[order][keep]
    return EffectiveSpectrum(energies[keep], weights, photons @ chance / photons.sum(axis=-1).max(), widths)


class Transmission:
    """The model of all rays of one channel. Rays are ``[view, *detector_shape]``, paths are in mm."""

    def __init__(
        self,
        spectrum: EffectiveSpectrum,
        materials: Sequence[Material],
        calibration: Calibration | None,
        detector_shape: tuple[int, ...],
    ) -> None:
        weights = spectrum.weights
        mu = np.stack([0.1 * material.attenuation(spectrum.energies) for material in materials], axis=1)
        air_level = 0.0
        if calibration is not None:
            weights = weights * spectrum_factor(calibration, spectrum.energies)
            weights /= weights.sum(axis=-1, keepdims=True)
            air_level = calibration.air_level
        # Scatter is one more node, which nothing attenuates.
        if calibration is not None and calibration.scatter > 0:
            scatter = np.full((*weights.shape[:-1], 1), calibration.scatter)
            weights = np.concatenate([weights, scatter], axis=-1) / (1 + calibration.scatter)
            mu = np.vstack([mu, np.zeros(len(materials))])
        if weights.ndim > 1:
            weights = np.broadcast_to(weights, (*detector_shape, len(mu)))
        #: The paper's μ_sjk, the derivative at zero, ``[material, *detector_shape]`` or ``[material]``.
        self.mean_attenuation = np.moveaxis(weights @ mu, -1, 0)
        self.air_level = air_level
        self._mu = mu
        log_weights = np.log(np.maximum(weights.reshape(-1, len(mu)).T, 1e-300)) - air_level
        # Columns repeat past the detector's end, so that a block of rays may run on into the next view.
        self._period = log_weights.shape[1]
        self._log_weights = log_weights[:, np.arange(self._period + _BLOCK_BYTES) % self._period]

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """g for paths ``[material, *rays]``."""
        return self._evaluate(paths, np.empty((0, 0), paths.dtype))

    def linearise(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and its derivative with respect to each path, ``[material, *rays]``."""
        slopes = np.empty(paths.shape, paths.dtype)
        return self._evaluate(paths, slopes.reshape(len(paths), -1)), slopes

    def _evaluate(self, paths: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        flat = np.ascontiguousarray(paths).reshape(len(paths), -1)
        g = np.empty(flat.shape[1], paths.dtype)
        lanes = simd.lanes_of(_BLOCK_BYTES // paths.itemsize)
        tables = (np.ascontiguousarray(table, paths.dtype) for table in (self._log_weights, self._mu))
        blocks = -(-g.size // len(lanes))
        threads.run(_attenuate, blocks, g.size * len(self._mu), flat, *tables, self._period, g, slopes, lanes)
        return g.reshape(paths.shape[1:])


@kernel
def _attenuate(
    start: int,
    stop: int,
    paths: np.ndarray,
    log_weights: np.ndarray,
    mu: np.ndarray,
    period: int,
    g: np.ndarray,
    slopes: np.ndarray,
    lanes: Lanes,
) -> None:
    """Log-sum-exp over the energy nodes, shifted by its largest term so that it is finite for any paths."""
    nodes, materials = mu.shape
    width = len(lanes)
    block = np.zeros((materials, width), g.dtype)
    terms = np.empty((nodes, width), g.dtype)
    sums = np.empty((3, width), g.dtype)
    for first in range(start * width, stop * width, width):
        count = min(width, g.size - first)
        for k in range(materials):
            for n in range(count):
                block[k, n] = paths[k, first + n]
        column = first % period
        top = simd.splat(g, -np.inf, lanes)
        for m in range(nodes):
            exponent = simd.load(log_weights, m * log_weights.shape[1] + column, lanes)
            for k in range(materials):
                exponent = exponent - mu[m, k] * simd.load(block, k * width, lanes)
            simd.store(terms, m * width, exponent)
            top = simd.maximum(top, exponent)
        total = simd.splat(g, 0.0, lanes)
        for m in range(nodes):
            term = simd.exp(simd.load(terms, m * width, lanes) - top)
            simd.store(terms, m * width, term)
            total = total + term
        simd.store(sums, 0, top)
        simd.store(sums, width, total)
        for n in range(count):
            g[first + n] = -sums[0, n] - math.log(sums[1, n])
        for k in range(len(slopes)):
            moment = simd.splat(g, 0.0, lanes)
            for m in range(nodes):
                moment = moment + mu[m, k] * simd.load(terms, m * width, lanes)
            simd.store(sums, 2 * width, moment)
            for n in range(count):
                slopes[k, first + n] = sums[2, n] / sums[1, n]
