"""The noise model, estimated from a scan's own readings.

A reading whose expected signal is S has the variance a · S + b. The gain a gives the quantum noise, and is 1 for counts
of photons. b is the variance of the electronic noise, or read noise. To find them, the readings are sorted into classes
of brightness, and each class's variance is taken from the differences between neighbours. Where the classes hold
nothing but noise, as on most real scans, a line is fitted through them. Otherwise the quietest ones are the guide.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from .._compute import threads
from .._compute.arrays import rms
from .._compute.blockwise import elementwise
from .._model.forward import ForwardModel
from .._scan.readings import Noise, Readings
from .air import cells_in_air
from .cell_blur import estimate_blur_factor, estimate_row_factor
from .high_pass import (
    FEWEST_READINGS,
    band_pass,
    brightness_classes,
    high_pass,
    robust_variance,
    sample_block,
    sample_rows,
    usable_differences,
)
from .nested_thresholds import mark_nested_channels

_CLASS_SIZE = 3 * FEWEST_READINGS  # the fewest readings in a class of brightness
_BRIGHTNESS_VIEWS = 9  # a reading's brightness is the mean over so many views
_WHITE = 0.15  # by which the variance of mere noise may differ between the middle and the high frequencies
_GAUSSIAN = 0.06  # by which its plain variance may exceed its robust one
_PURE_SHARE = 0.6  # of the classes, that must be mere noise for a line to be fitted
_LEAST_READ_SHARE = 0.15  # of the darkest class's variance: less read noise is within the error of that line
_HARDENING = 1.35  # the most by which a hardened beam raises an integrating detector's gain
_DARK = 0.1  # of the brightest class's signal: only below this is read noise told from the object
_STRONG_NOISE = 0.1  # of a class's signal: only above this is its noise told from the object
_LEAST_QUANTUM_SHARE = 0.1  # of a class's variance, which is left to quantum noise whatever the read noise
_QUANTUM_LIMITED = 2  # times the read noise's variance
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

    brightness = _smooth_along_views(transmission * good) * air
    members = brightness_classes(brightness[usable], _CLASS_SIZE)
    in_air = np.flatnonzero((cells_in_air(transmission) & usable)[usable])
    if in_air.size >= FEWEST_READINGS:
        members.append(in_air)
    signal = (transmission * air)[usable]
    differences = (high_pass(transmission) * air)[usable]
    classes = _measure_classes(members, signal, differences)

    read_variance = readings.dark_variance
    if read_variance is None:
        is_pure = _find_pure_classes(members, classes, differences, (band_pass(transmission) * air)[usable])
        if is_pure.size > 2 and is_pure.mean() >= _PURE_SHARE:
            read_variance = _fit_read_variance(_Classes(classes.signals[is_pure], classes.variances[is_pure]))
        else:
            read_variance = _estimate_read_variance(classes)
    quantum_variances = np.maximum(classes.variances - read_variance, _LEAST_QUANTUM_SHARE * classes.variances)
    gains = quantum_variances / classes.signals

    # The object only adds to a class's variance, so the least of the gains is the nearest to the truth.
    least_gain = float(gains[gains >= _FLAT * np.median(gains)].min())
    # Read noise is each cell's own, so the correlation of the quantum noise shows only where that is the larger one.
    is_bright = least_gain * brightness >= min(_QUANTUM_LIMITED * read_variance, least_gain * np.median(brightness))
    hidden = estimate_blur_factor(transmission, good & is_bright, brightness)
    hidden *= _estimate_row_factor(readings, bin_axis)
    if _are_photon_counts(readings, signal, least_gain * hidden):
        return 1.0, 0.0
    gain = min(float(np.median(gains)), _HARDENING * least_gain)
    return gain * hidden, read_variance


def _estimate_row_factor(readings: Readings, bin_axis: int) -> float:
    """Estimate how many times the variance within one row is raised by its correlation with the others."""
    if len(readings.shape) < 3:
        return 1.0
    transmission = sample_block(readings.transmission, readings.shape, bin_axis)
    good = sample_block(readings.good, readings.shape, bin_axis) > 0
    return estimate_row_factor(transmission, good, _smooth_along_views(transmission * good))


def _smooth_along_views(sample: np.ndarray) -> np.ndarray:
    """Return a mean over several views. Classes are chosen by it, since it has little of the differences' noise."""
    return ndimage.uniform_filter(sample, (_BRIGHTNESS_VIEWS, 1, 1), mode="nearest")


def _measure_classes(members: Sequence[np.ndarray], signal: np.ndarray, differences: np.ndarray) -> _Classes:
    """Measure each class, whose `members` are indices into the readings' `signal` and high-pass `differences`."""
    signals = np.array([max(signal[own].mean(), 1e-30) for own in members])
    variances = [robust_variance(differences[own], mean) for own, mean in zip(members, signals, strict=True)]
    return _Classes(signals, np.array(variances))


def _find_pure_classes(
    members: Sequence[np.ndarray], classes: _Classes, differences: np.ndarray, slower_differences: np.ndarray
) -> np.ndarray:
    """Return the mask of the classes whose differences are mere noise: Gaussian, and white along the views.

    An object's traces are neither. They sit on a few edges, and change slowly from view to view.
    """
    variances = classes.variances + 1e-30
    plain = np.array([np.mean(differences[own] ** 2) for own in members])
    slower = np.array([np.mean(slower_differences[own] ** 2) for own in members])
    return (plain / variances < 1 + _GAUSSIAN) & (np.abs(slower / variances - 1) < _WHITE)


def _fit_read_variance(pure: _Classes) -> float:
    """Return b of the line a · S + b through classes of mere noise, or 0 if it is too small to be sure of."""
    relative = np.column_stack([pure.signals, np.ones(len(pure.signals))]) / pure.variances[:, None]
    sizes = relative.max(axis=0)
    read_variance = optimize.nnls(relative / sizes, np.ones(len(relative)))[0][1] / sizes[1]
    return float(read_variance) if read_variance > _LEAST_READ_SHARE * pure.variances.min() else 0.0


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
