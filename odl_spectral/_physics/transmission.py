"""The polychromatic model of a ray: g(p) = -ln Σ_m q_m exp(-Σ_k μ_mk p_k), for path lengths p."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._compute import simd, threads
from .._compute.arrays import broadcasts
from .._compute.simd import Lanes, kernel
from .._errors import InputError, size_text
from .calibration import Calibration, cell_terms, spectrum_factor, threshold_shifts
from .detectors import Detector, jumps, matrix_start, sensitivity
from .materials import Material, absorption_edges
from .scatter import Scatter, ScatterTangent, scatter_of
from .spectra import Spectrum, split_at

_BLOCK_BYTES = 128  # rays evaluated together: enough registers to hide the latency of the series
_SOFT_TAIL = 1e-10
_UNTABULATED = 1e-4  # the share of a spectrum that may lie below the start of a material's table
_UNRECORDED = 1e-3  # and the share that may lie below the start of a response matrix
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
    is_counting: bool

    @property
    def mean_energy(self) -> float:
        return float(np.mean(self.weights @ self.energies))

    def by_bin_and_row(self) -> "EffectiveSpectrum":
        """For data in ODL's order ``[view, bin, row]``, where ours is ``[view, row, bin]``."""
        if self.weights.ndim == 1:
            return self
        weights = self.weights.reshape(-1, *self.weights.shape[-2:]).swapaxes(0, 1)
        return dataclasses.replace(self, weights=weights, efficiency=np.atleast_2d(self.efficiency).T)


def energy_nodes(
    spectrum: Spectrum, materials: Sequence[Material], cuts: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Increasing energies, their photons and their bins' widths. Bins are split at the `cuts` and at every edge."""
    fine = split_at(spectrum, [*(edge for material in materials for edge in absorption_edges(material)), *cuts])
    order = np.argsort(fine.energies, kind="stable")
    order = order[fine.energies[order] >= _LOWEST_ENERGY]
    return fine.energies[order], fine.photons[..., order], None if fine.widths is None else fine.widths[order]


def effective_spectrum(
    spectrum: Spectrum, detector: Detector, materials: Sequence[Material], calibration: Calibration | None = None
) -> EffectiveSpectrum:
    """Combine source and detector, on a grid that resolves every edge and threshold.

    Of the calibration, only the shifts of the thresholds count here.
    """
    shifts = None if calibration is None or not detector.window else threshold_shifts(calibration)
    if shifts is not None and shifts.ndim == 1 and detector.window:
        window = max(detector.window[0] + shifts[0], 0), detector.window[1] + shifts[1]
        detector, shifts = dataclasses.replace(detector, window=window), np.zeros(2)
    cut = detector if shifts is None or shifts.ndim == 1 else dataclasses.replace(detector, window=None)
    energies, photons, widths = energy_nodes(spectrum, materials, jumps(cut))
    is_exact = cut is detector and widths is not None and detector.matrix is None
    chance, signal = sensitivity(detector, energies, None if is_exact else shifts, widths)
    if (matrix := detector.matrix) is not None:
        # Photons below the matrix count as unrecorded. That is right unless the window reaches down to them.
        lowest = max((detector.window or (0,))[0], matrix.detected.min())
        unknown = (energies < matrix_start(matrix)) & (energies >= lowest)
        if photons[..., unknown].sum() > _UNRECORDED * photons.sum():
            raise InputError(
                f"the response matrix starts at an incident energy of {matrix.incident[0]:g} keV, but the channel "
                "also counts "
                f"{photons[..., unknown].sum() / photons.sum():.1%} of photons below that; extend the matrix, or "
                "start the window there"
            )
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
    widths = None if widths is None else widths[keep]
    efficiency = np.sum(photons * chance, axis=-1) / photons.sum(axis=-1).max()
    return EffectiveSpectrum(energies[keep], weights, efficiency, widths, detector.response == "counting")


class Transmission:
    """The model of all rays of one channel. Rays are ``[view, *detector_shape]``, paths are in mm."""

    def __init__(
        self,
        spectrum: EffectiveSpectrum,
        materials: Sequence[Material],
        calibration: Calibration | None,
        detector_shape: tuple[int, ...],
        places: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        """`places` is for `scatter_of`."""
        weights = spectrum.weights
        mu = np.stack([0.1 * material.attenuation(spectrum.energies) for material in materials], axis=1)
        air_level = np.zeros(())
        if calibration is not None:
            air_level = cell_terms(calibration)[2]
            if not broadcasts(air_level.shape, detector_shape):
                raise InputError(
                    f"the calibration is for {size_text(air_level.shape)} cells, but there are "
                    f"{size_text(detector_shape)}"
                )
            weights = weights * spectrum_factor(calibration, spectrum.energies)
            weights /= weights.sum(axis=-1, keepdims=True)
        # Scatter is one more node, which nothing attenuates.
        if calibration is not None and calibration.scatter > 0:
            scatter = np.full((*weights.shape[:-1], 1), calibration.scatter)
            weights = np.concatenate([weights, scatter], axis=-1) / (1 + calibration.scatter)
            mu = np.vstack([mu, np.zeros(len(materials))])
        if weights.ndim > 1:
            weights = np.broadcast_to(weights, (*detector_shape, len(mu)))
        #: The paper's μ_sjk, the derivative at zero, ``[material, *detector_shape]`` or ``[material]``.
        self.mean_attenuation = np.moveaxis(weights @ mu, -1, 0)
        #: What the channel reads in air: a number, or one for each cell.
        self.air_level = air_level if air_level.ndim else float(air_level)
        self.scatter = scatter_of(calibration, places or {}, spectrum.efficiency)
        self._mu = mu
        log_weights = (
            np.log(np.maximum(weights.reshape(-1, len(mu)).T, 1e-300))
            - np.broadcast_to(air_level, weights.shape[:-1]).ravel()
        )
        # Columns repeat past the detector's end, so that a block of rays may run on into the next view.
        self._period = log_weights.shape[1]
        self._log_weights = log_weights[:, np.arange(self._period + _BLOCK_BYTES) % self._period]

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """g for paths ``[material, *rays]``."""
        g = self._evaluate(paths, np.empty((0, 0), paths.dtype))
        return g if self.scatter is None else self._with_scatter(self.scatter, g).g

    def linearise(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and its derivative with respect to each ray's own paths, ``[material, *rays]``, with scatter held fixed."""
        g, slopes, scatter = self.derivative(paths)
        return (g, slopes) if scatter is None else (g, slopes * scatter.own)

    def derivative(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, ScatterTangent | None]:
        """g, the slopes of its primary part, and what scatter makes of a change in that."""
        slopes = np.empty(paths.shape, paths.dtype)
        g = self._evaluate(paths, slopes.reshape(len(paths), -1))
        scatter = None if self.scatter is None else self._with_scatter(self.scatter, g)
        return g if scatter is None else scatter.g, slopes, scatter

    def _with_scatter(self, scatter: Scatter, g: np.ndarray) -> ScatterTangent:
        level = np.asarray(self.air_level, g.dtype)
        tangent = scatter.linearise(g - level)
        return dataclasses.replace(tangent, g=tangent.g + level)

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
