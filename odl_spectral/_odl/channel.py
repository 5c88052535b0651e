"""A channel: one effective spectrum with its own rays."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields

import cloudpickle
import numpy as np
import odl
from odl.applications import tomo

from .._errors import InputError
from .._physics.calibration import Calibration, spectrum_factor
from .._physics.detectors import EFFECT_KEYS, Detector, Readout
from .._physics.effective_spectrum import effective_spectrum
from .._physics.spectra import Spectrum
from .._types import Geometry

_WINDOW_OVERLAP = 1.0  # keV, by which adjacent windows may overlap, as when both ends are given inclusively


@dataclass(frozen=True, eq=False)
class Channel:
    """One effective spectrum with its own rays: a tube voltage, a detector layer or a counting window.

    Parameters
    ----------
    geometry : odl.applications.tomo.Geometry or odl.Operator
        The rays, in mm: an ODL geometry such as from `fan_geometry`, or any linear operator that maps an image to its
        line integrals.
    spectrum : Spectrum
        The photons that leave the source.
    detector : Detector, optional
        What records them. The default is ideal and integrates energy.
    calibration : Calibration, optional
        Corrections to both, from `calibrate` or `load_calibration`.

    Examples
    --------
    In kVp switching, the two voltages take turns from view to view:

    >>> import odl_spectral as osp
    >>> channels = []
    >>> for kvp, angles in zip((80, 140), osp.scan_angles("switching", 60)):
    ...     rays = osp.fan_geometry(angles, source_to_axis=500, source_to_detector=1000, bins=64, bin_size=8.0)
    ...     channels.append(osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6.0})))
    >>> model = osp.SpectralModel(osp.image_space((32, 32), 8.0), ["water", "bone"], channels)
    >>> [sinogram.shape for sinogram in model.range]
    [(30, 64), (30, 64)]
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
        if not isinstance(self.spectrum, Spectrum):
            raise InputError(f"spectrum must be a Spectrum, not {type(self.spectrum).__name__}")
        if not isinstance(self.detector, Detector):
            raise InputError(f"detector must be a Detector, not {type(self.detector).__name__}")

    def detected_spectrum(self) -> Spectrum:
        """Return the effective spectrum q of the paper: source, detector and calibration together.

        Returns
        -------
        Spectrum
            Its `photons` are each energy's share of the signal in air, and add up to 1 in each cell.
        """
        effective = effective_spectrum(self.spectrum, self.detector, [], self.calibration)
        weights = effective.weights
        if self.calibration is not None:
            weights = weights * spectrum_factor(self.calibration, effective.energies)
        return Spectrum(effective.energies, weights / weights.sum(axis=-1, keepdims=True), widths=effective.widths)

    def __reduce__(self) -> tuple[object, ...]:
        # ODL's fan and cone geometries hold lambdas, which `pickle` alone refuses.
        return _unpickle, (cloudpickle.dumps({field.name: getattr(self, field.name) for field in fields(self)}),)


def _unpickle(state: bytes) -> Channel:
    """Rebuild a channel from its pickled fields."""
    return Channel(**cloudpickle.loads(state))


def geometry_of(channel: Channel) -> Geometry:
    """Return the channel's ODL geometry, or None if its own projector does not tell it."""
    if isinstance(channel.geometry, odl.Operator):
        return getattr(channel.geometry, "geometry", None)
    return channel.geometry


def readouts_of(channels: Sequence[Channel], set_of: Sequence[int]) -> list[Readout]:
    """Return the settings of each channel's detector effects. A calibration's count where the detector states none.

    `set_of` has the number of each channel's set of rays.
    """
    exposures = [_first_of_exposure(number, channels, set_of) for number in range(len(channels))]
    in_total = _channels_in_total(channels, exposures)
    readouts: list[Readout] = []
    for number, channel in enumerate(channels):
        settings = {}
        for key in EFFECT_KEYS:
            stated = getattr(channel.detector, key)
            settings[key] = stated or getattr(channel.calibration, key, None) or stated
        readouts.append(Readout(**settings, exposure=exposures[number], adds_to_total=number in in_total))
        if readouts[number].pile_up != readouts[exposures[number]].pile_up:
            raise InputError(
                f"channels {exposures[number] + 1} and {number + 1} count in the same cells, "
                "so they need the same pile_up"
            )
    return readouts


def _first_of_exposure(number: int, channels: Sequence[Channel], set_of: Sequence[int]) -> int:
    """Return the first channel that has this one's rays, its source spectrum and the same layer in front."""
    own = channels[number]
    for earlier, other in enumerate(channels[:number]):
        has_same_cells = set_of[earlier] == set_of[number] and other.detector.front == own.detector.front
        has_same_energies = np.array_equal(other.spectrum.energies, own.spectrum.energies)
        if has_same_cells and has_same_energies and np.array_equal(other.spectrum.photons, own.spectrum.photons):
            return earlier
    return number


def _channels_in_total(channels: Sequence[Channel], exposures: Sequence[int]) -> list[int]:
    """Return channels that between them count each photon of their exposure once.

    They are taken from the lowest threshold up, the widest window first, and any that overlaps one of those is nested.
    """
    windows = [channel.detector.window or (0.0, np.inf) for channel in channels]
    chosen: list[int] = []
    for number in sorted(range(len(channels)), key=lambda n: (windows[n][0], -windows[n][1])):
        low, high = windows[number]
        earlier_ends = [windows[other][1] for other in chosen if exposures[other] == exposures[number]]
        if all(end < high and end <= low + _WINDOW_OVERLAP for end in earlier_ends):
            chosen.append(number)
    return chosen
