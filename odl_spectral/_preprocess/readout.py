"""Readings as an ideal detector would have given them."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .._compute.arrays import fill_gaps
from .._physics.effects import blur
from .._scan.readings import Readings
from .._scan.scan import ArrayScan

_DECONVOLUTION_STEPS = 24
_ADDED_PHOTONS = 3.0  # during the deconvolution, since a count of zero would stay zero
_ADDED_TRANSMISSION = 1e-6  # in their place, where the photons are not known
_DEEPEST = 10  # a negative reading may cancel all but one part in so many of what is added


def undo_effects(scan: ArrayScan) -> ArrayScan:
    """Return the scan with its detectors' effects undone, such as pile-up and lag. Only blur stays in the model."""
    detection = scan.model.detection
    if detection is None or detection.is_only_blur:
        return scan
    transmissions = detection.undo([_transmission_without_gaps(readings) for readings in scan.readings])
    pairs = zip(scan.readings, transmissions, strict=True)
    return ArrayScan(scan.model.with_blur_only(), [_with_transmission(*pair) for pair in pairs])


def deconvolve(scan: ArrayScan) -> Sequence[Readings]:
    """Return each channel's readings without their blur, for a method that takes each ray on its own."""
    if scan.model.detection is None:
        return scan.readings
    pairs = zip(scan.readings, scan.model.detection.widths, strict=True)
    return [_richardson_lucy(readings, widths) if widths else readings for readings, widths in pairs]


def _richardson_lucy(readings: Readings, widths: Mapping[int, float]) -> Readings:
    """Deconvolve by the iteration T ← T · K(t / K T), for the measured t and the blur K."""
    added = _ADDED_TRANSMISSION if readings.photons is None else _ADDED_PHOTONS / float(np.median(readings.photons))
    measured = np.maximum(_transmission_without_gaps(readings) + added, added / _DEEPEST)
    estimate = measured
    for _ in range(_DECONVOLUTION_STEPS):
        estimate = estimate * blur(measured / blur(estimate, widths), widths)
    return _with_transmission(readings, estimate - added)


def _transmission_without_gaps(readings: Readings) -> np.ndarray:
    """Return the transmission, interpolated where it is masked, since each reading reaches its neighbours."""
    transmission = readings.as_transmission().transmission
    if readings.mask is not None and transmission.ndim > 1:
        fill_gaps(transmission[None], readings.good)
    return transmission


def _with_transmission(readings: Readings, transmission: np.ndarray) -> Readings:
    """Return the readings with other values, as -ln transmission with a floor of half the darkest old one."""
    floor = float(np.exp(-readings.data.max())) / 2
    return dataclasses.replace(readings, values=transmission, is_log=False).as_log(floor)
