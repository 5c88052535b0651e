"""The causes that are tried. Each gives the changes of the readings that it would make, of any size."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from ..._physics.calibration import Calibration
from ..._physics.transmission import Transmission
from ..._tomo.orbit import TURN
from ..._tomo.rays import Rays
from .coarse import Coarse, Sample

Sinograms = list[np.ndarray]
ANY, POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
_LAGS = (3, 12, 50)  # views


@dataclass(frozen=True)
class Cause:
    """`changes` yields sinograms for all channels. With `is_per_channel`, each channel has its own amount of them."""

    kind: str
    text: str
    changes: Callable[[Coarse], Iterator[Sinograms]]
    is_per_channel: bool = False
    limits: tuple[tuple[float, float], ...] = (ANY,)  # of the amounts that are physical: for all changes, or for each


def _of_each(*functions: Callable[[Sample], np.ndarray]) -> Callable[[Coarse], Iterator[Sinograms]]:
    return lambda coarse: ([function(sample) for sample in coarse.samples] for function in functions)


def _sideways(sample: Sample) -> np.ndarray:
    return np.gradient(sample.g, sample.rays.along_detector(), axis=2)


def _time(sample: Sample) -> np.ndarray:
    return np.linspace(-1, 1, len(sample.views))[:, None, None]


def _spectrum(coarse: Coarse) -> Iterator[Sinograms]:
    """More or less filtration, a little and a lot."""
    model = coarse.problem.scan.model
    for hardening, tilt in ((0.05, 0), (1, 0), (0, 0.5)):
        changes = []
        for spectrum, sample in zip(model.spectra, coarse.samples, strict=True):
            mean = dataclasses.replace(
                spectrum, weights=spectrum.weights.reshape(-1, spectrum.energies.size).mean(axis=0)
            )
            before, after = (
                Transmission(mean, model.materials, calibration, ())(coarse.physical(sample.paths))
                for calibration in (None, Calibration(energy=mean.mean_energy, hardening=hardening, tilt=tilt))
            )
            changes.append(after - before)
        yield changes


def _pile_up(coarse: Coarse) -> Iterator[Sinograms]:
    if all(spectrum.is_counting for spectrum in coarse.problem.scan.model.spectra):
        acquisition, spectra = coarse.problem.scan.model.acquisition, coarse.problem.scan.model.spectra
        rates = [np.mean(s.efficiency) * np.exp(-sample.g) for s, sample in zip(spectra, coarse.samples, strict=True)]
        totals = [sum(rates[m] for m in acquisition.channels_of(n)) for n in acquisition.set_of]
        yield [total - np.max(total) for total in totals]


def _lag(coarse: Coarse) -> Iterator[Sinograms]:
    passed = [np.exp(-g) for g in coarse.predicted]
    for views, from_air in [*((views, False) for views in _LAGS), (_LAGS[1], True)]:
        changes = []
        for sample, values in zip(coarse.samples, passed, strict=True):
            start = (1 - 1 / views) * (np.ones_like(values[:1]) if from_air else values[:1])
            held = signal.lfilter([1 / views], [1, 1 / views - 1], values, axis=0, zi=start)[0]
            changes.append((1 - held / np.maximum(values, 1e-4))[sample.views])
        yield changes


def _tilt(coarse: Coarse) -> Iterator[Sinograms]:
    if all(sample.g.shape[1] > 1 for sample in coarse.samples):
        yield [_sideways(sample) for sample in coarse.samples]
        yield [
            _sideways(s) * s.rays.row_positions[:, None]
            - np.gradient(s.g, s.rays.row_positions, axis=1) * s.rays.along_detector()
            for s in coarse.samples
        ]


def _motion(coarse: Coarse) -> Iterator[Sinograms]:
    """A shift in the plane, by a few slow waves in time."""
    for waves in range(1, 5):
        for axis in range(2):
            yield [
                _sideways(s) * s.rays.rotation[:, axis, 0, None, None] * np.cos(waves * np.pi * (_time(s) + 1) / 2)
                for s in coarse.samples
            ]


def _dark(sample: Sample) -> np.ndarray:
    """What a constant signal adds."""
    return 1 - np.exp(sample.g)


CAUSES = (
    Cause("offset", 'the detector\'s offset is wrong; set offset = "auto" under [detector]', _of_each(_sideways)),
    Cause(
        "axis offset",
        "the axis lies beside the central ray; give axis_offset under [geometry]",
        _of_each(_sideways, lambda sample: _sideways(sample) * sample.rays.along_detector() ** 2),
    ),
    Cause("tilt", 'the detector is turned in its plane; set tilt = "auto" under [detector]', _tilt),
    Cause(
        "air level", "the flat field has another level than the scan; check air", _of_each(lambda s: s.g * 0 + 1), True
    ),
    Cause(
        "pile-up",
        "the detector loses counts by pile-up; state pile_up under [detector], or calibrate",
        _pile_up,
        limits=(POSITIVE,),
    ),
    Cause(
        "floor",
        "the readings have a floor, from scatter or a wrong dark level; check dark, or calibrate",
        _of_each(_dark),
        True,
        (POSITIVE,),
    ),
    Cause(
        "spectrum",
        "the spectrum is not the stated one; check its filters, or see odl-spectral calibrate",
        _spectrum,
        True,
        ((-2, 20), (0, 3), (-2, 2)),
    ),
    Cause(
        "dark drift",
        "the dark level changed during the scan; give dark for each view",
        _of_each(_dark, lambda s: np.exp(s.g) * _time(s), lambda s: np.exp(s.g)),
        True,
        (POSITIVE, ANY, (-np.inf, 0.0)),
    ),
    Cause("lag", "the detector lags; state lag under [detector]", _lag, limits=(POSITIVE,)),
    Cause("motion", "the object moved during the scan", _motion),
)
# A cause is not named if this part of it does as well.
SPECIAL_CASES = {"axis offset": "offset", "tilt": "offset", "dark drift": "floor", "tube current": "air level"}


def helices(all_rays: Sequence[Rays]) -> Iterator[tuple[str, str, list[Rays]]]:
    """The kind, the text and the rays of each other helix that a scan file may have meant."""
    if not all(rays.is_helical for rays in all_rays):
        return

    def at(rays: Rays, z: np.ndarray) -> Rays:
        source, detector, rows = rays.heights
        return dataclasses.replace(rays, heights=(z, detector - source + z, rows))

    yield "pitch", "the helix runs the other way; negate pitch", [at(rays, -rays.source_heights) for rays in all_rays]
    unwound = []
    for rays in all_rays:
        angles, steps = np.unwrap(np.arctan2(*rays.source.T[::-1])), np.diff(rays.source_heights)
        pitch = TURN * np.median(steps / np.diff(angles))
        unwound.append(at(rays, pitch * (angles - (angles.min() + angles.max()) / 2) / TURN))
    if not all(
        np.allclose(np.diff(a.source_heights), np.diff(b.source_heights))
        for a, b in zip(unwound, all_rays, strict=True)
    ):
        yield "helix angles", "the angles of a helix must count on past 360°, since they set its height", unwound
