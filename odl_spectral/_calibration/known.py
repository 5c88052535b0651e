"""Calibrating on an object whose basis images are known."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import optimize

from .._compute.arrays import ratio, rms
from .._errors import InputError, SpectralWarning, context
from .._findings import warn
from .._model.forward import ForwardModel
from .._physics.calibration import Calibration
from .._physics.detectors import Readout
from .._preprocess.readout import undo_effects
from .._scan.lazy import LazyScan
from .._scan.resampling import Selection
from .._scan.scan import ArrayScan
from .pile_up import best_pile_up, is_open
from .terms import Terms

_RAYS = 60_000  # a few terms need no more
_TRIAL_VIEWS = 8  # on which each pile-up is tried
_LEFT = 0.1  # of the data, beyond which the object is not the one that was scanned


class Known:
    """An object, and its `data` in as few views as will do. The others are not read, unless a lag is stated."""

    def __init__(self, scan: LazyScan, basis: np.ndarray) -> None:
        self._model = forward = scan.model
        views = [np.s_[:: max(1, math.prod(shape) // _RAYS)] for shape in forward.acquisition.shapes]
        self._paths = [
            part[:, own].astype(float) for part, own in zip(forward.acquisition.paths(basis), views, strict=True)
        ]
        selections = [Selection(own) for own in views]
        if any(readout.lag for readout in forward.readouts):
            whole = undo_effects(ArrayScan(forward, scan.source.read([Selection()] * len(views)))).readings
            channels = [selection.readings(one) for one, selection in zip(whole, selections, strict=True)]
        else:
            channels = list(undo_effects(ArrayScan(forward, scan.source.read(selections))).readings)
        self.data, self._good = [one.data for one in channels], [one.good for one in channels]

    def readings(self, model: ForwardModel) -> list[np.ndarray]:
        """What a calibrated model of this scan expects of the `data`, in which any stated pile-up is undone."""
        forward, is_fitted = model, is_open(self._model)
        readouts = [
            Readout(
                blur=one.blur,
                pile_up=one.pile_up if is_fitted else 0.0,
                exposure=one.exposure,
                adds_to_total=one.adds_to_total,
            )
            for one in forward.readouts
        ]
        return forward.with_readouts(readouts).readings(self._paths)

    def fit(self) -> list[Calibration]:
        def fits(data: Sequence[np.ndarray], thinning: int = 1) -> Iterator[tuple[Calibration, float]]:
            for n, (own, values, usable) in enumerate(zip(self._paths, data, self._good, strict=True)):
                with context(f"channel {n + 1}"):
                    yield _fit(self._model, n, own[:, ::thinning], values[::thinning], usable[::thinning])

        def misfit(data: Sequence[np.ndarray]) -> float:
            with warnings.catch_warnings(action="ignore", category=SpectralWarning):
                return sum(cost for _, cost in fits(data, max(1, len(data[0]) // _TRIAL_VIEWS)))

        forward = self._model
        lost, data = best_pile_up(forward, self.data, misfit) if is_open(forward) else (None, self.data)
        return [dataclasses.replace(one, pile_up=lost) for one, _ in fits(data)]


def _fit(
    model: ForwardModel, n: int, paths: np.ndarray, data: np.ndarray, good: np.ndarray
) -> tuple[Calibration, float]:
    """Also the misfit that is left."""
    acquisition, count = model.acquisition, np.count_nonzero(good)
    if count < 20 or not paths[:, good].any():
        raise InputError("too few good rays cross known_basis")
    rays = acquisition.sets[acquisition.set_of[n]]
    terms = Terms(model.channels[n], rays.rays, model.materials)

    def residuals(values: np.ndarray) -> np.ndarray:
        calibration = terms.calibration(values)
        return (
            rays.transmission(rays.arrange(terms.spectrum(calibration)), model.materials, calibration)(paths) - data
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
        return terms.calibration(values), left
    return terms.finished(values, n + 1), float(np.median(residuals(values) ** 2))
