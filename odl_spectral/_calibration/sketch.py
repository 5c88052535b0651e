"""A small copy of one slice of a scan, whose two-step images are cheap to follow through a calibration."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._compute.arrays import fill_gaps, solve_each
from .._errors import InputError
from .._model.acquisition import RaySet
from .._model.equivalent import equivalent_paths, waterlike
from .._model.forward import ForwardModel
from .._physics.calibration import Calibration
from .._physics.effective_spectrum import EffectiveSpectrum
from .._physics.transmission import Transmission
from .._scan.readings import Readings
from .._tomo.fbp import fbp
from .._tomo.grid import Grid
from .._tomo.orbit import TURN, Orbit, orbit_of
from .pile_up import undone

_BINS, _VIEWS = 200, 180
_BLUR = 0.8  # pixels
_CLEAR = 0.02  # of the deepest shadow
_STEPS = 6
_RIDGE = 1e-7  # of a typical ray's curvature


class Sketch:
    """All channels on the same few rays, and an image that covers the scanned circle.

    Attributes
    ----------
    data
        ``[channel, view, bin]``.
    air
        The rays that pass clear of the object, and so have no paths.
    """

    def __init__(self, model: ForwardModel, channels: Sequence[Readings]) -> None:
        acquisition, self._model = model.acquisition, model
        orbits = [orbit_of(rays) for rays in acquisition.rays]
        first, rays = orbits[0], acquisition.rays[0]
        assert rays is not None
        if len(channels) < len(model.materials) or any(
            o.positions.shape != first.positions.shape or not np.allclose(o.positions, first.positions) for o in orbits
        ):
            raise InputError(
                "calibrating by names needs a channel for each material, all with the same detector; give known_basis"
            )
        self._row = rays.central_row() if rays.is_cone else None
        self._merged = -(-first.positions.size // _BINS)
        order = np.argsort(first.angles)
        views, stride = order[:: -(-len(order) // _VIEWS)], -(-len(order) // _VIEWS)
        flat = rays.of_views(views).from_above()
        self.rays = flat.with_bins(self._binned(flat.along_detector()))
        self._set = RaySet(self.rays, self.rays.shape)
        self.data = np.array(
            [
                self._sinogram(part, axis, orbit, first.angles[views], stride)
                for part, axis, orbit in zip(channels, acquisition.bin_axes, orbits, strict=True)
            ]
        )
        self._measured = self.data
        darkness = ndimage.uniform_filter(self.data.mean(axis=0), (3, 1))
        clear = darkness < min(np.quantile(darkness, 0.01), 0.1) + _CLEAR * np.ptp(darkness)
        self.air = ndimage.binary_erosion(clear, np.ones((1, 5)), border_value=1)
        side = 1.3 * float(np.median(np.abs(np.diff(self.rays.distances()))))
        count = int(2 * self.rays.scanned_radius / side)
        axes = tuple(centre + side * (np.arange(count) - (count - 1) / 2) for centre in rays.axis)
        self.grid = Grid(axes, np.full(2, side), np.dtype("float32"))
        self.inside = self.grid.distance_from(rays.axis) < self.rays.scanned_radius - 3 * side

    def _binned(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        values = np.moveaxis(values, axis, -1)
        if values.shape[-1] > 1:
            values = (
                values[..., : values.shape[-1] // self._merged * self._merged]
                .reshape(*values.shape[:-1], -1, self._merged)
                .mean(axis=-1)
            )
        return np.moveaxis(values, -1, axis)

    def _sinogram(self, channel: Readings, axis: int, orbit: Orbit, angles: np.ndarray, stride: int) -> np.ndarray:
        readings = channel.as_transmission()
        parts = (
            np.moveaxis(np.broadcast_to(part, channel.data.shape), axis, -1)
            for part in (readings.transmission, readings.good)
        )
        transmission, good = (part if self._row is None else part[:, self._row] for part in parts)
        distinct, steps, which = orbit.gaps()
        filled = transmission[None].astype(float)
        fill_gaps(filled, good)
        views = self._binned(filled[0][np.unique(which, return_index=True)[1]])
        views = ndimage.gaussian_filter1d(views, 0.3 * stride, axis=0, mode="wrap" if orbit.is_full() else "nearest")
        rows = np.interp(
            angles, np.r_[distinct[-1] - TURN, distinct, distinct[0] + TURN], np.arange(-1, len(distinct) + 1)
        )
        if np.abs(
            (angles - distinct[np.round(rows).astype(int) % len(distinct)] + np.pi) % TURN - np.pi
        ).max() > 3 * np.median(steps):
            raise InputError("calibrating by names needs all channels over the same arc; give known_basis")
        low, share = np.floor(rows).astype(int), (rows % 1)[:, None]
        return -np.log(np.maximum((1 - share) * views[low % len(views)] + share * views[(low + 1) % len(views)], 1e-7))

    def undo_pile_up(self, lost: float) -> np.ndarray:
        """Set `data` for this share of lost counts."""
        efficiencies = [self._of_cells(spectrum).efficiency for spectrum in self._model.spectra]
        self.data = np.array(undone(self._model.readouts, efficiencies, list(self._measured), lost))
        return self.data

    def transmission(self, spectrum: EffectiveSpectrum, calibration: Calibration) -> Transmission:
        return self._set.transmission(self._of_cells(spectrum), self._model.materials, calibration)

    def _of_cells(self, spectrum: EffectiveSpectrum) -> EffectiveSpectrum:
        weights, efficiency = spectrum.weights, spectrum.efficiency
        if weights.ndim == 3:
            weights, efficiency = (part[min(self._row or 0, len(part) - 1)] for part in (weights, efficiency))
        if weights.ndim == 2:
            weights, efficiency = self._binned(weights, 0), self._binned(efficiency)
        return dataclasses.replace(spectrum, weights=weights, efficiency=efficiency)

    def decompose(
        self, transmissions: Sequence[Transmission], start: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each ray's paths, the readings that they give, and the map ``[material, channel, *rays]`` from readings to
        paths.
        """
        count, water = len(self._model.materials), waterlike(self._model)
        paths = equivalent_paths(transmissions[-1], self.data[-1], water, count) if start is None else start
        paths = paths * ~self.air
        for _ in range(_STEPS * (1 + (start is None))):
            g, slopes = map(np.array, zip(*(part.linearise(paths) for part in transmissions), strict=True))
            normal = np.einsum("sk...,sl...->kl...", slopes, slopes)
            for k in range(count):
                normal[k, k] += _RIDGE * np.median(normal[k, k])
            inverse = solve_each(normal[:, :, None], slopes.swapaxes(0, 1).copy()) * ~self.air
            step = np.einsum("ks...,s...->k...", inverse, self.data - g)
            # No step may change the attenuation by more than about one, at any of the channels' mean energies.
            size = np.einsum("k,k...->...", np.abs(slopes).max(axis=0).reshape(count, -1).mean(axis=1), np.abs(step))
            paths = paths + step / np.maximum(size / 4, 1)
            if np.quantile(size, 0.99) < 1e-3:
                break
        return paths, np.array([part(paths) for part in transmissions]), inverse

    def images(self, paths: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(fbp(paths, self.rays, self.grid, None), _BLUR, axes=(1, 2))
