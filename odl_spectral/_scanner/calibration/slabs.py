"""Calibrating each detector cell on slabs of known thickness."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..._compute.arrays import rms
from ..._errors import InputError, context, finite_array, warn
from ..._operators.model import forward_of
from ..._operators.spaces import leaves
from ..._physics.calibration import Calibration, spectrum_shapes
from ..._physics.materials import Material, checked_materials
from ..._physics.transmission import effective_spectrum
from ..._tomo.rays import Rays
from ..scan import Scan, channels_of

_STEPS = 12
_PULL = np.array([1e-3, 1e-4, 0.0])  # on hardening, tilt and air level, where the slabs cannot tell the first two apart
_LONGEST = np.array([0.5, 2.0, 1.0])  # steps in each
_CELLS = 4096  # fitted together


def fit_slabs(scan: Scan, slabs: Mapping[Material | str, ArrayLike]) -> list[Calibration]:
    """Each view of `scan` is one exposure through flat slabs that lie square to the central ray."""
    if not isinstance(slabs, Mapping) or not slabs:
        raise InputError(
            'slabs must map materials to mm in each view, such as {"acrylic": [0, 20, 40], "Al": [0, 0, 2]}'
        )
    materials, model = checked_materials(list(slabs)), forward_of(scan.model)
    columns = [finite_array(f"the thickness of {m.name}", mm) for m, mm in zip(materials, slabs.values(), strict=True)]
    found = []
    for n, (channel, data) in enumerate(zip(scan.model.channels, leaves(scan.data), strict=True)):
        with context(f"channel {n + 1}"):
            if any(column.shape != (len(data),) or column.min() < 0 for column in columns):
                raise InputError(f"each material needs {len(data)} thicknesses of zero or more, one for each view")
            if len(np.unique(np.transpose(columns), axis=0)) < 4:
                raise InputError("three terms for each cell need at least four different slabs")
            rays, axis = model.acquisition.rays[n], model.acquisition.bin_axes[n]
            values, good = (np.moveaxis(part, axis, -1) for part in (data, channels_of(scan)[n].good))
            spectrum, cells = effective_spectrum(channel.spectrum, channel.detector, materials), values.shape[1:]
            depths = 0.1 * np.transpose(columns) @ [material.attenuation(spectrum.energies) for material in materials]
            flat = [
                np.broadcast_to(part, (*cells, *part.shape[len(part.shape) - extra :])).reshape(
                    -1, *part.shape[len(part.shape) - extra :]
                )
                for part, extra in ((spectrum.weights, 1), (_obliquity(rays), 0))
            ]
            table = values.reshape(len(data), -1).T.astype(float), good.reshape(len(data), -1).T
            shapes = spectrum_shapes(spectrum.mean_energy, spectrum.energies)
            parts = [
                _fit(depths, shapes, *(array[first : first + _CELLS] for array in (*flat, *table)))
                for first in range(0, len(flat[0]), _CELLS)
            ]
            terms, left = (np.concatenate(part) for part in zip(*parts, strict=True))
        if np.median(left) > 0.02 * rms(values[good]):
            warn(
                f"channel {n + 1}: the fit explains the slabs poorly (residual {np.median(left):.2g}); check their "
                "materials and order"
            )
        found.append(Calibration(energy=spectrum.mean_energy, cells=tuple(terms.T.reshape(3, *cells))))
    return found


def _obliquity(rays: Rays | None) -> np.ndarray:
    """Each cell's path through a slab 1 mm thick."""
    if rays is None or rays.parallel:
        return np.ones(())
    direction, central = rays.lines(slice(1))[1][:, 0], rays.reference[0] - rays.source[0]
    rise = (rays.heights[1][0] + rays.heights[2] - rays.heights[0][0])[:, None] if rays.heights else 0.0
    return np.hypot(np.hypot(*direction), rise) / (central @ direction / np.hypot(*central))


def _fit(
    depths: np.ndarray,
    shapes: np.ndarray,
    weights: np.ndarray,
    obliquity: np.ndarray,
    data: np.ndarray,
    good: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton for the terms ``[cell, 3]``, and each cell's RMS residual. `depths` is ``[slab, energy]``."""
    passed, terms = np.exp(-np.minimum(obliquity[:, None, None] * depths, 200)), np.zeros((len(data), 3))
    trust = good * np.exp(-np.maximum(data, 0) / 4)  # between equal weights and those of counts
    for _ in range(_STEPS):
        exponent = terms[:, :2] @ shapes
        q = weights * np.exp(exponent - exponent.max(axis=1, keepdims=True))
        q /= q.sum(axis=1, keepdims=True)
        behind = passed * q[:, None]
        total = behind.sum(axis=2)
        residual = terms[:, 2:] - np.log(total) - data
        slopes = np.concatenate(
            [(q @ shapes.T)[:, None] - behind @ shapes.T / total[..., None], np.ones((*total.shape, 1))], axis=2
        )
        weighted = slopes * trust[..., None] ** 2
        normal = weighted.swapaxes(1, 2) @ slopes + np.diag(_PULL**2 + 1e-12)
        step = np.linalg.solve(normal, (np.einsum("csk,cs->ck", weighted, residual) + _PULL**2 * terms)[..., None])[
            ..., 0
        ]
        terms -= step / np.maximum(np.abs(step / _LONGEST).max(axis=1, keepdims=True), 1)
    return terms, np.sqrt(np.sum(good * residual**2, axis=1) / np.maximum(good.sum(axis=1), 1))
