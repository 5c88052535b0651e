"""Calibrating on an object whose basis images are known."""

import numpy as np
from scipy import optimize

from ..._compute.arrays import ratio, rms
from ..._errors import InputError, context, warn
from ..._operators.model import SpectralModel, forward_of
from ..._operators.spaces import checked_element, leaves, stacked
from ..._physics.calibration import Calibration
from ..._types import PartsLike
from ..scan import Scan, channels_of
from .terms import Terms

_RAYS = 60_000  # a few terms need no more
_LEFT = 0.1  # of the data, beyond which the object is not the one that was scanned


def fit_known(scan: Scan, known_basis: PartsLike) -> list[Calibration]:
    model, forward = scan.model, forward_of(scan.model)
    basis = stacked(checked_element("known_basis", model.domain, known_basis, "materials"))
    if not np.isfinite(basis).all() or not basis.any():
        raise InputError("known_basis must be finite, and not zero everywhere")
    found = []
    for n, (paths, data) in enumerate(zip(forward.acquisition.paths(basis), leaves(scan.data), strict=True)):
        views = np.s_[:: max(1, data.size // _RAYS)]
        with context(f"channel {n + 1}"):
            found.append(_fit(model, n, paths[:, views].astype(float), data[views], channels_of(scan)[n].good[views]))
    return found


def _fit(model: SpectralModel, n: int, paths: np.ndarray, data: np.ndarray, good: np.ndarray) -> Calibration:
    acquisition, count = forward_of(model).acquisition, np.count_nonzero(good)
    if count < 20 or not paths[:, good].any():
        raise InputError("too few good rays cross known_basis")
    rays = acquisition.sets[acquisition.set_of[n]]
    terms = Terms(model.channels[n], rays.rays, model.materials)

    def residuals(values: np.ndarray) -> np.ndarray:
        calibration = terms.calibration(values)
        return (
            rays.transmission(rays.arranged(terms.spectrum(calibration)), model.materials, calibration)(paths) - data
        )[good]

    # Rays that graze the object depend on exactly where its edge is, so large residuals count less.
    values = terms.start
    for _ in range(2):
        scale = max(2 * float(np.median(np.abs(residuals(values)))), 1e-4)

        def robust(values: np.ndarray, scale: float = scale) -> np.ndarray:
            misfit = residuals(values)
            return np.concatenate([misfit / (1 + (misfit / scale) ** 2) ** 0.25 / count**0.5, terms.pulls(values)])

        values = optimize.least_squares(
            robust, values, bounds=(terms.low, terms.high), x_scale=terms.usual, gtol=1e-12, ftol=1e-5, max_nfev=40
        ).x
    if (left := ratio(rms(residuals(values)), rms(data[good]))) > _LEFT:
        warn(
            f"channel {n + 1}: the calibrated model still misses the data by {left:.0%}; check that known_basis "
            "has the object's place, orientation ([x, y]) and density"
        )
        return terms.calibration(values)
    return terms.finished(values, n + 1)
