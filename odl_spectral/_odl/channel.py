"""A channel: one effective spectrum with its own rays."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields

import cloudpickle
import numpy as np
import odl
from odl.applications import tomo

from .._errors import InputError
from .._physics.calibration import Calibration, spectrum_factor
from .._physics.detectors import Detector
from .._physics.readout import Readout
from .._physics.spectra import Spectrum
from .._physics.transmission import effective_spectrum
from .._types import Geometry


@dataclass(frozen=True, eq=False)
class Channel:
    """A tube voltage, a detector layer or a counting window.

    Parameters
    ----------
    geometry
        An ODL geometry, or any linear ODL operator that maps an image to its line integrals in mm.
    spectrum
        The photons that leave the source.
    detector
        By default an ideal energy-integrating one.
    calibration
        Corrections from `calibrate`.
    """

    geometry: Geometry | odl.Operator
    spectrum: Spectrum
    detector: Detector = Detector()
    _: KW_ONLY
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        if isinstance(self.geometry, odl.Operator):
            if not self.geometry.is_linear:
                raise InputError("a channel's projector must be a linear operator")
        elif not isinstance(self.geometry, tomo.Geometry):
            raise InputError(
                f"a channel needs an ODL geometry or a linear operator, not {type(self.geometry).__name__}"
            )
        for name, kind in (("spectrum", Spectrum), ("detector", Detector)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be a {kind.__name__}, not {type(getattr(self, name)).__name__}")

    def detected_spectrum(self) -> Spectrum:
        """Each energy's share of the signal in air, the paper's q: source, detector and calibration together."""
        detected = effective_spectrum(self.spectrum, self.detector, [], self.calibration)
        weights = detected.weights * (
            1 if self.calibration is None else spectrum_factor(self.calibration, detected.energies)
        )
        return Spectrum(detected.energies, weights / weights.sum(axis=-1, keepdims=True), widths=detected.widths)

    def __reduce__(self) -> tuple[object, ...]:
        # ODL's fan and cone geometries hold lambdas, which `pickle` alone refuses.
        return _unpickle, (cloudpickle.dumps({field.name: getattr(self, field.name) for field in fields(self)}),)


def _unpickle(state: bytes) -> Channel:
    return Channel(**cloudpickle.loads(state))


def geometry_of(channel: Channel) -> Geometry:
    """The channel's ODL geometry, or None if its projector does not tell."""
    if isinstance(channel.geometry, odl.Operator):
        return getattr(channel.geometry, "geometry", None)
    return channel.geometry


def exposures_of(channels: Sequence[Channel], set_of: Sequence[int]) -> list[int]:
    """For each channel, the first one that has its rays, its source spectrum and the same layer in front."""

    def is_same(n: int, m: int) -> bool:
        a, b = channels[n].spectrum, channels[m].spectrum
        alike = set_of[n] == set_of[m] and channels[n].detector.front == channels[m].detector.front
        return alike and np.array_equal(a.energies, b.energies) and np.array_equal(a.photons, b.photons)

    return [next(m for m in range(n + 1) if is_same(n, m)) for n in range(len(channels))]


def readouts_of(channels: Sequence[Channel], set_of: Sequence[int]) -> list[Readout]:
    """A calibration's blur and pile-up count where the detector states none."""
    exposures, readouts = exposures_of(channels, set_of), list[Readout]()
    windows = [channel.detector.window or (0.0, np.inf) for channel in channels]
    counted: list[int] = []
    for n in sorted(range(len(channels)), key=lambda n: (windows[n][0], -windows[n][1])):
        if all(
            exposures[m] != exposures[n] or windows[m][1] < windows[n][1] and windows[m][1] <= windows[n][0] + 1
            for m in counted
        ):
            counted.append(n)
    for n, channel in enumerate(channels):
        detector = channel.detector
        blur, pile_up = (
            getattr(detector, key) or getattr(channel.calibration, key, 0) or 0.0 for key in ("blur", "pile_up")
        )
        readouts.append(
            Readout(blur, pile_up, tuple(detector.lag), detector.lag_start == "air", exposures[n], n in counted)
        )
        if pile_up != readouts[exposures[n]].pile_up:
            raise InputError(
                f"channels {exposures[n] + 1} and {n + 1} count in the same cells, so they need the same pile_up"
            )
    return readouts
