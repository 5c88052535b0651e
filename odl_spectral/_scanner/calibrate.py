"""Fitting each channel to a scan of a known object."""

import dataclasses
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from .._errors import InputError, context, warn
from .._operators.model import SpectralModel, forward_of
from .._operators.spaces import checked_element, leaves, stacked
from .._physics.calibration import Calibration
from .._physics.transmission import Transmission
from .scan import Scan, good_rays, with_model

_RAYS = 60_000  # four parameters need no more
_BOUNDS = [-0.5, -6.0, 0.0, -1.0], [5.0, 6.0, 1.0, 1.0]  # hardening, tilt, scatter, air level
# One object cannot tell all spectra apart. A faint pull keeps the shape near the nominal one where it cannot.
_PULL = 3e-4


def calibrate(scan: Scan, known_basis: Any) -> Scan:
    """The scan with a model whose spectra, scatter and air levels are fitted to a known object.

    `known_basis` is that object: an element of ``scan.model.domain``, or one array per material. Each channel
    of the returned model has a `Calibration`. The fit holds best for objects of similar size and make.
    """
    model = scan.model
    basis = stacked(checked_element("known_basis", model.domain, known_basis, "materials"))
    if not np.isfinite(basis).all() or not basis.any():
        raise InputError("known_basis must be finite, and not zero everywhere")
    channels = []
    for n, (paths, data) in enumerate(zip(forward_of(model).acquisition.paths(basis), leaves(scan.data), strict=True)):
        views = np.s_[:: max(1, data.size // _RAYS)]
        good = good_rays(scan, n)[views]
        with context(f"channel {n + 1}"):
            fitted = _fit(model, n, paths[:, views].astype(float), data[views], good)
        channels.append(dataclasses.replace(model.channels[n], calibration=fitted))
    return with_model(scan, SpectralModel(model.space, model.materials, channels, backend=model.backend))


def _fit(model: SpectralModel, n: int, paths: np.ndarray, data: np.ndarray, good: np.ndarray) -> Calibration:
    spectrum, count = forward_of(model).spectra[n], np.count_nonzero(good)
    if count < 20 or not paths[:, good].any():
        raise InputError("too few good rays cross known_basis")

    def calibration(values: np.ndarray) -> Calibration:
        names = ("hardening", "tilt", "scatter", "air_level")
        return Calibration(energy=spectrum.mean_energy, **dict(zip(names, values.tolist(), strict=True)))

    def residuals(values: np.ndarray) -> np.ndarray:
        return (Transmission(spectrum, model.materials, calibration(values), data.shape[1:])(paths) - data)[good]

    # Rays that graze the object depend on exactly where its edge is, so large residuals count less.
    values = np.array([0.0, 0.0, 1e-3, 0.0])
    for _ in range(2):
        scale = max(2 * float(np.median(np.abs(residuals(values)))), 1e-4)

        def robust(values: np.ndarray, scale: float = scale) -> np.ndarray:
            misfit = residuals(values)
            softened = misfit / (1 + (misfit / scale) ** 2) ** 0.25
            return np.concatenate([softened / count**0.5, _PULL * values[:2]])

        values = least_squares(robust, values, bounds=_BOUNDS, x_scale=[0.1, 1, 0.01, 0.01], gtol=1e-12, max_nfev=60).x
    left = float(np.sqrt(np.mean(residuals(values) ** 2) / np.mean(data[good] ** 2)))
    if left > 0.1:
        warn(
            f"channel {n + 1}: the calibrated model still misses the data by {left:.0%}; check that known_basis "
            "has the object's place, orientation ([x, y]) and density"
        )
    return calibration(values)
