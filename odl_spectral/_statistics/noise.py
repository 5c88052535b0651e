"""The noise model, estimated from a scan's own readings.

A reading whose expected signal is S has the variance a · S + b. The gain a gives the quantum noise, and is 1 for counts
of photons. b is the variance of the electronic noise, or read noise. To find them, the readings are sorted into classes
of brightness, and each class's variance is taken from the differences between neighbours.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._compute import threads
from .._compute.arrays import rms
from .._compute.blockwise import elementwise
from .._model.forward import ForwardModel
from .._scan.readings import Noise, Readings
from .air import cells_in_air
from .cell_blur import estimate_blur_factor
from .high_pass import (
    FEWEST_READINGS,
    brightness_classes,
    high_pass,
    robust_variance,
    sample_rows,
    usable_differences,
)
from .nested_thresholds import mark_nested_channels

_CLASS_SIZE = 3 * FEWEST_READINGS  # the fewest readings in a class of brightness
_BRIGHTNESS_VIEWS = 9  # a reading's brightness is the mean over so many views
_HARDENING = 1.35  # the most by which a hardened beam raises an integrating detector's gain
_DARK = 0.1  # of the brightest class's signal: only below this is read noise told from the object
_STRONG_NOISE = 0.1  # of a class's signal: only above this is its noise told from the object
_LEAST_QUANTUM_SHARE = 0.1  # of a class's variance, which is left to quantum noise whatever the read noise
_FLAT = 1e-6  # of the median gain: a class with less has been clipped flat, as air may be
_QUIETEST = 1e-4  # of the RMS of -ln transmission: the noise that noiseless data are credited with
_FAINTEST_OBJECT = 1e-2  # the RMS of -ln transmission that an empty scan is credited with
_DARKEST = 1e-6  # transmission, to which lower ones are raised before their logarithm is taken
_WORK_PER_READING = 10  # steps, by which the number of threads is chosen


class _Classes(NamedTuple):
    """The mean signal and the variance ``[class]`` of classes of readings, of which the first is the darkest."""

    signals: np.ndarray
    variances: np.ndarray


def estimate_noise(model: ForwardModel, readings: Sequence[Readings]) -> list[Noise]:
    """Estimate each channel's noise from its `readings`, which are transmissions."""
    noises = threads.each(
        lambda channel: _estimate_channel_noise(model, channel, readings[channel]),
        range(len(readings)),
        work=_WORK_PER_READING * readings[0].transmission.size,
    )
    return mark_nested_channels(model, readings, noises)


def _estimate_channel_noise(model: ForwardModel, channel: int, readings: Readings) -> Noise:
    """Estimate one channel's noise. With the signal S₀ in air, a transmission T has the variance a/S₀ · T + b/S₀²."""
    ray_set = model.acquisition.set_of_channel(channel)
    if ray_set.trust is not None:  # extrapolated readings have no noise
        readings = dataclasses.replace(readings, mask=(ray_set.trust == 1) & readings.good)
    # Data without counts still tell how the signal in air varies between cells. The gain then takes up its scale.
    air = np.asarray(model.spectra[channel].efficiency if readings.photons is None else readings.photons, float)

    gain, read_variance = _estimate_gain_and_read_variance(readings, air, ray_set.bin_axis)
    least_shot = _least_variance(readings, ray_set.bin_axis)
    shot = elementwise(lambda in_air: np.maximum(gain / in_air, least_shot), air)
    read = elementwise(lambda in_air: read_variance / in_air**2, air) if read_variance else np.zeros(())
    return Noise(shot, read)


def _least_variance(readings: Readings, bin_axis: int) -> float:
    """Return the variance in air that noiseless readings are credited with, so that their weights stay finite."""
    transmission = sample_rows(readings.transmission, readings.shape, bin_axis)
    attenuation = rms(np.log(np.maximum(transmission, _DARKEST)))
    return (_QUIETEST * max(attenuation, _FAINTEST_OBJECT)) ** 2


def _estimate_gain_and_read_variance(readings: Readings, air: np.ndarray, bin_axis: int) -> tuple[float, float]:
    """Estimate a and b in variance = a · signal + b, where the signal is the transmission times that in `air`.

    Both are 0 if there are too few good readings.
    """
    transmission = sample_rows(readings.transmission, readings.shape, bin_axis)
    good = sample_rows(readings.good, readings.shape, bin_axis) > 0
    air = sample_rows(air, readings.shape, bin_axis)
    usable = usable_differences(good)
    if usable.sum() < FEWEST_READINGS:
        return 0.0, 0.0

    # Classes are chosen by a wider mean, which has little of the differences' own noise.
    brightness = ndimage.uniform_filter(transmission * good, (_BRIGHTNESS_VIEWS, 1, 1), mode="nearest") * air
    members = brightness_classes(brightness[usable], _CLASS_SIZE)
    in_air = np.flatnonzero((cells_in_air(transmission) & usable)[usable])
    if in_air.size >= FEWEST_READINGS:
        members.append(in_air)
    signal = (transmission * air)[usable]
    differences = (high_pass(transmission) * air)[usable]
    classes = _measure_classes(members, signal, differences)

    read_variance = readings.dark_variance
    if read_variance is None:
        read_variance = _estimate_read_variance(classes)
    quantum_variances = np.maximum(classes.variances - read_variance, _LEAST_QUANTUM_SHARE * classes.variances)
    gains = quantum_variances / classes.signals

    # The object only adds to a class's variance, so the least of the gains is the nearest to the truth.
    least_gain = float(gains[gains >= _FLAT * np.median(gains)].min())
    if _are_photon_counts(readings, signal, least_gain):
        return 1.0, 0.0
    gain = min(float(np.median(gains)), _HARDENING * least_gain)
    return gain * estimate_blur_factor(transmission, good, brightness), read_variance


def _measure_classes(members: Sequence[np.ndarray], signal: np.ndarray, differences: np.ndarray) -> _Classes:
    """Measure each class, whose `members` are indices into the readings' `signal` and high-pass `differences`."""
    signals = np.array([max(signal[own].mean(), 1e-30) for own in members])
    variances = [robust_variance(differences[own], mean) for own, mean in zip(members, signals, strict=True)]
    return _Classes(signals, np.array(variances))


def _estimate_read_variance(classes: _Classes) -> float:
    """Estimate b as the variance of the darkest class beyond its quantum noise, or 0 if that could be the object's."""
    usual_gain = float(np.median(classes.variances / classes.signals))
    signal = classes.signals[0]
    variance = classes.variances[0]

    is_dark = signal < _DARK * classes.signals.max()
    exceeds_quantum_noise = variance > _HARDENING * usual_gain * signal
    is_strong = variance > (_STRONG_NOISE * signal) ** 2
    if is_dark and exceeds_quantum_noise and is_strong:
        return float(variance - usual_gain * signal)
    return 0.0


def _are_photon_counts(readings: Readings, signal: np.ndarray, gain: float) -> bool:
    """Tell whether a sample's `signal` counts photons: whole numbers, none negative, with about Poisson's variance."""
    if readings.photons is None or readings.dark_variance:
        return False
    are_whole = np.allclose(signal, np.round(signal), rtol=1e-5, atol=1e-3)
    return bool(are_whole and signal.min() > -0.5 and abs(gain - 1) < _HARDENING - 1)
