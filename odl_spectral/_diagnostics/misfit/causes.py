"""The ways in which a scanner may differ from its description, each with what it would do to the readings.

To add one, write a function that yields its changes of g for one unit of each of its amounts, and list it in `CAUSES`.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from ..._physics.calibration import Calibration
from ..._physics.transmission import Transmission
from ..._tomo.orbit import TURN
from ..._tomo.rays import Rays
from .coarse import Coarse, Sample, Sinograms

Changes = Callable[[Coarse], Iterator[Sinograms]]
Limits = tuple[float, float]
ANY = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
NEGATIVE = (-np.inf, 0.0)

_SPECTRUM_CHANGES = ((0.05, 0.0), (1.0, 0.0), (0.0, 0.5))  # hardening and tilt: a little filter, a lot, and a slope
_LAGS = (3, 12, 50)  # time constants in views
_LAG_FROM_AIR = 12  # that of a lag which begins with the flat field's signal
_DARKEST = 1e-4  # transmission
_MOTION_WAVES = 4  # half periods in the scan, up to which the object may move


@dataclass(frozen=True)
class Cause:
    """One way to differ.

    Attributes
    ----------
    kind, text
        Those of its finding.
    changes
        What yields the change of all channels' readings for each of its amounts.
    limits
        Between which each amount is physical.
    is_per_channel
        Whether each channel has amounts of its own.
    describe
        What says how large it is, from its amounts. Few causes are so nearly linear that those can be trusted.
    special_case
        The kind of a cause that is a part of this one. If that does as well, this one is not named.
    """

    kind: str
    text: str
    changes: Changes
    limits: Sequence[Limits]
    is_per_channel: bool = False
    describe: Callable[[np.ndarray], str] | None = None
    special_case: str | None = None


def _in_each_channel(*functions: Callable[[Sample], np.ndarray]) -> Changes:
    """Return the changes that each of these functions gives for every sample."""
    return lambda coarse: ([function(sample) for sample in coarse.samples] for function in functions)


def _time(sample: Sample) -> np.ndarray:
    """Return the time of each view, which runs from -1 to 1."""
    return np.linspace(-1, 1, len(sample.views))[:, None, None]


def _shift_detector(sample: Sample) -> np.ndarray:
    """Return the change of g if the detector lies 1 mm further along itself."""
    return np.gradient(sample.g, sample.rays.along_detector(), axis=2)


def _bend_fan(sample: Sample) -> np.ndarray:
    """Return what an axis beside the central ray does, beyond a shift of the detector."""
    return _shift_detector(sample) * sample.rays.along_detector() ** 2


def _turn_detector(coarse: Coarse) -> Iterator[Sinograms]:
    """Yield a shift of a detector that has rows, and its turn in its own plane."""

    def turn(sample: Sample) -> np.ndarray:
        """Return the change of g for one radian."""
        rows = sample.rays.row_positions
        along_rows = np.gradient(sample.g, rows, axis=1)
        return _shift_detector(sample) * rows[:, None] - along_rows * sample.rays.along_detector()

    if all(sample.g.shape[1] > 1 for sample in coarse.samples):
        yield from _in_each_channel(_shift_detector, turn)(coarse)


def _move_object(coarse: Coarse) -> Iterator[Sinograms]:
    """Yield shifts of the object along x and along y, by a few slow waves in time."""
    for waves in range(1, _MOTION_WAVES + 1):
        for axis in range(2):
            changes = []
            for sample in coarse.samples:
                along_detector = sample.rays.rotation[:, axis, 0, None, None]
                wave = np.cos(waves * np.pi * (_time(sample) + 1) / 2)
                changes.append(_shift_detector(sample) * along_detector * wave)
            yield changes


def _dim_tube(sample: Sample) -> np.ndarray:
    """Return the change of g if air reads 1 more."""
    return np.ones_like(sample.g)


def _add_floor(sample: Sample) -> np.ndarray:
    """Return the change of g if the signal in air is added to all readings, and to the flat field."""
    return 1 - np.exp(sample.g)


def _take_from_views(sample: Sample) -> np.ndarray:
    """Return the change of g if the signal in air is taken from the readings, but not from the flat field."""
    return np.exp(sample.g)


def _take_more_and_more(sample: Sample) -> np.ndarray:
    """Return the same for an amount that grows through the scan."""
    return _take_from_views(sample) * _time(sample)


def _change_spectrum(coarse: Coarse) -> Iterator[Sinograms]:
    """Yield what each of `_SPECTRUM_CHANGES` does, for the mean spectrum of each channel's cells."""
    model = coarse.problem.scan.model
    for hardening, tilt in _SPECTRUM_CHANGES:
        changes = []
        for spectrum, sample in zip(model.spectra, coarse.samples, strict=True):
            weights = spectrum.weights.reshape(-1, spectrum.energies.size).mean(axis=0)
            mean = dataclasses.replace(spectrum, weights=weights)
            calibration = Calibration(energy=mean.mean_energy, hardening=hardening, tilt=tilt)
            paths = coarse.likelihood.move_towards_water(sample.paths)
            before = Transmission(mean, model.materials, None, ())(paths)
            changes.append(Transmission(mean, model.materials, calibration, ())(paths) - before)
        yield changes


def _pile_up(coarse: Coarse) -> Iterator[Sinograms]:
    """Yield the change of g for a load of 1 in air, if all channels count photons."""
    model = coarse.problem.scan.model
    if not all(spectrum.is_counting for spectrum in model.spectra):
        return
    in_air = np.array([np.mean(spectrum.efficiency) for spectrum in model.spectra])
    changes = []
    for ray_set in model.acquisition.set_of:
        channels = model.acquisition.channels_of(ray_set)
        rate = sum(in_air[channel] * np.exp(-coarse.samples[channel].g) for channel in channels)
        changes.append(rate / in_air[channels].sum() - 1)
    yield changes


def _lag(coarse: Coarse) -> Iterator[Sinograms]:
    """Yield the change of g if all of the signal comes late, for each of `_LAGS` and then for `_LAG_FROM_AIR`."""

    def change(sample: Sample, views: float, starts_in_air: bool) -> np.ndarray:
        """Return that of one sample, for a time constant of so many views."""
        transmission = np.exp(-sample.g_in_all_views)
        before = np.ones_like(transmission[:1]) if starts_in_air else transmission[:1]
        kept = 1 - 1 / views
        held, _ = signal.lfilter([1 - kept], [1, -kept], transmission, axis=0, zi=kept * before)
        return (1 - held / np.maximum(transmission, _DARKEST))[sample.views]

    for views in _LAGS:
        yield [change(sample, views, starts_in_air=False) for sample in coarse.samples]
    yield [change(sample, _LAG_FROM_AIR, starts_in_air=True) for sample in coarse.samples]


def _describe_pile_up(load: np.ndarray) -> str:
    """Return the line of a scan file that states a pile-up. The load l₀ in air loses l₀ / (1 + l₀) of the counts."""
    return f"pile_up = {load[0] / (1 + load[0]):.2g}"


CAUSES = (
    Cause(
        "offset",
        'the detector\'s offset is wrong; set offset = "auto" under [detector]',
        _in_each_channel(_shift_detector),
        limits=[ANY],
    ),
    Cause(
        "axis offset",
        "the axis lies beside the central ray; give axis_offset under [geometry]",
        _in_each_channel(_shift_detector, _bend_fan),
        limits=[ANY, ANY],
        special_case="offset",
    ),
    Cause(
        "tilt",
        'the detector is turned in its plane; set tilt = "auto" under [detector]',
        _turn_detector,
        limits=[ANY, ANY],
        special_case="offset",
    ),
    Cause(
        "air level",
        "the flat field has another level than the scan; check air",
        _in_each_channel(_dim_tube),
        limits=[ANY],
        is_per_channel=True,
    ),
    Cause(
        "pile-up",
        "the detector loses counts by pile-up; state pile_up under [detector], or calibrate",
        _pile_up,
        limits=[POSITIVE],
        describe=_describe_pile_up,
    ),
    Cause(
        "floor",
        "the readings have a floor, from scatter or a wrong dark level; check dark, or calibrate",
        _in_each_channel(_add_floor),
        limits=[POSITIVE],
        is_per_channel=True,
    ),
    Cause(
        "spectrum",
        "the spectrum is not the stated one; check its filters, or see odl-spectral calibrate",
        _change_spectrum,
        limits=[(-2, 20), (0, 3), (-2, 2)],
        is_per_channel=True,
    ),
    Cause(
        "dark drift",
        "the dark level changed during the scan; give dark for each view",
        _in_each_channel(_add_floor, _take_more_and_more, _take_from_views),
        limits=[POSITIVE, ANY, NEGATIVE],
        is_per_channel=True,
        special_case="floor",
    ),
    Cause(
        "lag",
        "the detector lags; state lag under [detector]",
        _lag,
        limits=[POSITIVE] * (len(_LAGS) + 1),
    ),
    Cause("motion", "the object moved during the scan", _move_object, limits=[ANY] * 2 * _MOTION_WAVES),
)


@dataclass(frozen=True, eq=False)
class OtherHelix:
    """A helix that a scan file may have meant: the `kind` and the `text` of its finding, and each channel's `rays`."""

    kind: str
    text: str
    rays: list[Rays]


def other_helices(all_rays: Sequence[Rays]) -> Iterator[OtherHelix]:
    """Yield the helix that runs the other way, and the one whose angles count on past a turn if that differs."""
    if not all(rays.is_helical for rays in all_rays):
        return
    mirrored = [_at_heights(rays, -rays.source_heights) for rays in all_rays]
    yield OtherHelix("pitch", "the helix runs the other way; negate pitch", mirrored)

    unwound = [_unwind(rays) for rays in all_rays]
    pairs = zip(unwound, all_rays, strict=True)
    if not all(np.allclose(np.diff(new.source_heights), np.diff(old.source_heights)) for new, old in pairs):
        text = "the angles of a helix must count on past 360°, since they set its height"
        yield OtherHelix("helix angles", text, unwound)


def _at_heights(rays: Rays, heights: np.ndarray) -> Rays:
    """Return a cone beam with its source at other heights, and the detector moved along."""
    detector_heights = rays.detector_heights - rays.source_heights + heights
    return dataclasses.replace(rays, heights=(heights, detector_heights, rays.row_positions))


def _unwind(rays: Rays) -> Rays:
    """Return a helix that climbs at its usual pitch throughout, about the height zero."""
    x, y = rays.source.T
    angles = np.unwrap(np.arctan2(y, x))
    pitch = TURN * np.median(np.diff(rays.source_heights) / np.diff(angles))
    middle = (angles.min() + angles.max()) / 2
    return _at_heights(rays, pitch * (angles - middle) / TURN)
