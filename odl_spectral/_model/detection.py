"""The readout of all channels, as a map of their -ln transmissions."""

from collections.abc import Sequence

import numpy as np

from .._compute.blockwise import gathered
from .._errors import InputError
from .._physics.readout import Linear, PileUp, Readout, Sinograms, blurred, lag_transpose, lagged
from .._physics.transmission import EffectiveSpectrum
from .acquisition import Acquisition, RaySet

_WIDEST = 60.0  # -ln transmissions are held within this, so that their exponentials stay finite


def blur_widths(part: RaySet, blur: float) -> dict[int, float]:
    """In cells, for each axis of the detector. The slices of a stack are independent."""
    if not blur:
        return {}
    if part.rays is None:
        raise InputError("blur needs a geometry, but this channel has only a projector")
    axis = part.bin_axis % len(part.shape)
    places = {axis: part.rays.along_detector()} | dict(zip([3 - axis], part.rays.heights[2:], strict=False))
    return {axis: round(blur * (len(mm) - 1) / float(np.ptp(mm)), 6) for axis, mm in places.items() if len(mm) > 1}


class Detection:
    """Attributes
    ----------
    widths
        For each channel, its `blur_widths`.
    """

    def __init__(
        self, acquisition: Acquisition, readouts: Sequence[Readout], spectra: Sequence[EffectiveSpectrum]
    ) -> None:
        self._readouts = readouts
        self.widths = [
            blur_widths(acquisition.sets[n], r.blur) for n, r in zip(acquisition.set_of, readouts, strict=True)
        ]
        self._pile_up = PileUp(readouts, [spectrum.efficiency for spectrum in spectra], acquisition.grid.dtype)

    def __call__(self, ideal: Sequence[np.ndarray]) -> tuple[Sinograms, Linear, Linear]:
        """The readings, their derivative with respect to the `ideal` ones, and its transpose."""
        passed = [np.exp(-np.clip(g, -_WIDEST, _WIDEST)) for g in ideal]
        counted, piled, unpiled = self._pile_up(list(map(blurred, passed, self.widths)))
        seen = [np.maximum(lagged(part, readout), 1e-30) for part, readout in zip(counted, self._readouts, strict=True)]

        def derivative(changes: Sequence[np.ndarray]) -> Sinograms:
            spread = piled(list(map(blurred, map(np.multiply, passed, changes), self.widths)))
            return [
                lagged(part, readout, 0.0) / t for part, readout, t in zip(spread, self._readouts, seen, strict=True)
            ]

        def transpose(values: Sequence[np.ndarray]) -> Sinograms:
            back = unpiled(list(map(lag_transpose, map(np.divide, values, seen), self._readouts)))
            return list(map(np.multiply, passed, map(blurred, back, self.widths)))

        return [-np.log(part) for part in seen], derivative, transpose

    def undone(self, seen: Sequence[np.ndarray]) -> Sinograms:
        """The transmissions before pile-up and lag. Both have exact inverses, which hardly raise the noise."""

        def without_lag(part: np.ndarray, readout: Readout) -> np.ndarray:
            if part.ndim < 3 or not readout.lag:
                return lagged(part, readout, undo=True)
            return gathered(lambda rows: lagged(part[:, rows], readout, undo=True), part.swapaxes(0, 1).shape, 1)

        return self._pile_up.undone(list(map(without_lag, seen, self._readouts)))

    def blur_of(self, channel: int, g: np.ndarray) -> np.ndarray:
        """What the blur adds to these ideal readings."""
        return -np.log(blurred(np.exp(-(g := np.clip(g, -_WIDEST, _WIDEST))), self.widths[channel])) - g
