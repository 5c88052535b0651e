"""A channel: one effective spectrum with its own rays."""

from dataclasses import KW_ONLY, dataclass, fields

import cloudpickle
import odl
from odl.applications import tomo

from .._errors import InputError
from .._physics.calibration import Calibration, spectrum_factor
from .._physics.detectors import Detector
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
