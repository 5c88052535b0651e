"""The noise of a scan's readings, estimated from the readings themselves."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .._compute import threads
from .._compute.arrays import rms
from .._compute.blockwise import elementwise
from .._model.forward import ForwardModel
from .._scan.readings import Noise, Readings
from .air import cells_in_air

_SAMPLE = 120_000  # readings, from which a channel's noise is estimated
_CLASSES = 10  # of brightness
_CLIP = 3.0  # standard deviations, beyond which a difference is taken for an edge
_CLIPPED_VARIANCE = 0.9733  # of a Gaussian that is cut there
_MEDIAN_SQUARE = 0.455  # of a standard Gaussian
_HARDENING = 1.35  # the most by which a hardened beam raises an integrating detector's gain
_SHARING = 3  # cells
_MOST_SHARING = 100.0  # by which that hides the noise
_LEAST_SAMPLE = 100
_DARK = 0.1  # read noise is told from the object only below this share of the brightest, and above this of the signal
_FEW = 15  # photons, below which differences are too far from Gaussian to be clipped
_QUIETEST = 1e-4  # of the signal: the noise that noiseless data are credited with
_ALONG_VIEWS, _ALONG_BINS = np.array([1, -4, 6, -4, 1]) / 70**0.5, np.array([1, -2, 1]) / 6**0.5


def estimate_noise(model: ForwardModel, readings: Sequence[Readings]) -> list[Noise]:
    def of_channel(n: int) -> Noise:
        part, axis = readings[n], model.acquisition.bin_axes[n]
        if (trust := model.acquisition.sets[model.acquisition.set_of[n]].trust) is not None:  # guesses have no noise
            part = dataclasses.replace(part, mask=(trust == 1) & part.good)
        air = np.asarray(model.spectra[n].efficiency if part.photons is None else part.photons, float)
        gain, read = _gain_and_read_noise(part, air, axis)
        signal = rms(np.log(np.maximum(_sample(part.transmission, part.transmission.shape, axis), 1e-6)))
        shot = elementwise(lambda level: np.maximum(gain / level, (_QUIETEST * max(signal, 1e-2)) ** 2), air)
        return Noise(shot, elementwise(lambda level: read / level**2, air) if read else np.zeros(()))

    noises = threads.each(of_channel, range(len(readings)), 10 * readings[0].transmission.size)
    return _with_nesting(model, readings, noises)


def _sample(values: ArrayLike, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """``[view, row, bin]``, with as few rows as give enough readings."""
    full = np.moveaxis(np.broadcast_to(values, shape), axis, -1)
    full = full.reshape(1, 1, -1) if full.ndim == 1 else full[:, None] if full.ndim == 2 else full
    stride = min(max(1, full.size // _SAMPLE), full.shape[1])
    return full[:, stride // 2 :: stride].astype(float)


def _stencils(shape: tuple[int, ...]) -> list[tuple[int, np.ndarray]]:
    return [(axis, taps) for axis, taps in ((0, _ALONG_VIEWS), (2, _ALONG_BINS)) if shape[axis] > 2 * len(taps)]


def _roughness(values: np.ndarray, power: int = 1) -> np.ndarray:
    """Differences that keep white noise as it is and leave little of an object, or with `power` 2 local means."""
    for axis, taps in _stencils(values.shape):
        values = ndimage.correlate1d(values, taps**power, axis, mode="nearest")
    return values


def _whole(good: np.ndarray) -> np.ndarray:
    """Where `_roughness` rests on good readings alone."""
    for axis, taps in _stencils(good.shape):
        good = ndimage.minimum_filter1d(good, len(taps), axis, mode="constant")
    return good


def _variance(differences: np.ndarray, level: float) -> float:
    squares = differences**2
    variance = float(squares.mean())
    if level**2 < _FEW * variance:
        return variance
    variance = float(np.median(squares)) / _MEDIAN_SQUARE
    for _ in range(3):
        variance = float(squares[squares <= _CLIP**2 * variance].mean()) / _CLIPPED_VARIANCE
    return variance


def _gain_and_read_noise(part: Readings, air: np.ndarray, axis: int) -> tuple[float, float]:
    """a and b in variance = a · signal + b, in the units of `air`."""
    shape = part.transmission.shape
    good, scale = _sample(part.good, shape, axis) > 0, _sample(air, shape, axis)
    transmission = _sample(part.transmission, shape, axis)
    fine, usable = _roughness(transmission), _whole(good)
    if usable.sum() < _LEAST_SAMPLE:
        return 0.0, 0.0
    # Classes are chosen by a wider mean, which has little of the differences' own noise.
    brightness = ndimage.uniform_filter(transmission * good, (9, 1, 1), mode="nearest") * scale
    rough, signal, level = (fine * scale)[usable], (transmission * scale)[usable], brightness[usable]
    classes = np.array_split(np.argsort(level), int(np.clip(rough.size // (3 * _LEAST_SAMPLE), 1, _CLASSES)))
    if (in_air := np.flatnonzero((cells_in_air(transmission) & usable)[usable])).size >= _LEAST_SAMPLE:
        classes.append(in_air)
    levels = np.array([max(signal[members].mean(), 1e-30) for members in classes])
    variances = np.array([_variance(rough[members], mean) for members, mean in zip(classes, levels, strict=True)])
    # The object only adds to a class's variance, so the least tells the gain. Air may have been clipped flat.
    usual = float(np.median(variances / levels))
    read = part.dark_variance
    if read is None:
        is_dark = levels[0] < _DARK * levels.max() and variances[0] > max(
            _HARDENING * usual * levels[0], (_DARK * levels[0]) ** 2
        )
        read = float(variances[0] - usual * levels[0]) if is_dark else 0.0
    gains = np.maximum(variances - read, 0.1 * variances) / levels
    least = float(gains[gains >= 1e-6 * np.median(gains)].min())
    is_whole = part.photons is not None and np.allclose(signal, np.round(signal), rtol=1e-5, atol=1e-3)
    if is_whole and abs(least - 1) < _HARDENING - 1 and not part.dark_variance and signal.min() > -0.5:
        return 1.0, 0.0  # whole numbers with about Poisson's variance are counts of photons
    return min(float(np.median(gains)), _HARDENING * least) * _blur_factor(transmission, good, brightness), read


def _blur_factor(transmission: np.ndarray, good: np.ndarray, level: np.ndarray) -> float:
    """A scintillator shares each photon among neighbouring cells, so noise is stronger in a mean over a few than it
    seems. That levels off with the width of the mean, where an object's traces go on growing.
    """
    usable = _whole(good) & ndimage.minimum_filter1d(good, 4 * _SHARING + 1, 2, mode="constant")
    if usable.sum() < 10 * _LEAST_SAMPLE or len(_stencils(good.shape)) < 2:
        return 1.0
    changes = ndimage.correlate1d(transmission, _ALONG_VIEWS, 0)
    means = (ndimage.correlate1d(changes, np.repeat([1, -1], n) / (2 * n) ** 0.5, 2) for n in (_SHARING, 2 * _SHARING))
    squares = np.array([part[usable] for part in (_roughness(transmission), *means)]) ** 2
    classes = np.array_split(np.argsort(level[usable]), min(_CLASSES, usable.sum() // (10 * _LEAST_SAMPLE)))
    fine, wide, wider = np.transpose([np.median(squares[:, members], axis=1) for members in classes])
    if not (fine > 0).all():
        return 1.0
    quietest = np.argmin(wide / fine)
    factor = float(wide[quietest] / fine[quietest])
    growth = float(wider[quietest] / wide[quietest]) if factor > _HARDENING else np.inf
    return min(factor * max(growth, 1), _MOST_SHARING) if growth < 2 else 1.0


def _with_nesting(model: ForwardModel, readings: Sequence[Readings], noises: list[Noise]) -> list[Noise]:
    """Find channels that count another's photons too: subtracting that one then lowers their noise."""
    acquisition = model.acquisition
    for ray_set in range(len(acquisition.sets)):
        channels = sorted(acquisition.channels_of(ray_set), key=lambda n: model.spectra[n].mean_energy)
        for pair in itertools.pairwise(channels):
            for outer, inner in (pair, pair[::-1]):
                share = _nested_share(model, readings, outer, inner)
                if share is not None and noises[outer].inner is None and noises[inner].inner != outer:
                    noises[outer] = dataclasses.replace(noises[outer], inner=inner, inner_share=share)
    return noises


def _nested_share(model: ForwardModel, readings: Sequence[Readings], outer: int, inner: int) -> np.ndarray | None:
    wide, narrow, first, second = model.spectra[outer], model.spectra[inner], readings[outer], readings[inner]
    if narrow.energies[0] < wide.energies[0] - 1 or narrow.energies[-1] > wide.energies[-1] + 1:
        return None
    # Far from its threshold the narrow channel counts all that the wide one does, which gives its share.
    far = (narrow.energies - narrow.mean_energy) * (narrow.mean_energy - wide.mean_energy) >= 0
    same = (wide.energies >= narrow.energies[far][0] - 1e-6) & (wide.energies <= narrow.energies[far][-1] + 1e-6)
    share = wide.weights[..., same].sum(axis=-1) / narrow.weights[..., far].sum(axis=-1)
    is_likely = False
    if (
        first.photons is not None
        and second.photons is not None
        and np.allclose(second.photons / first.photons, share, rtol=0.3)
    ):
        share, is_likely = second.photons / first.photons, True
    if not 0 < np.mean(share) < 0.999:
        return None
    is_likely |= narrow.energies[0] > wide.energies[0] + 1
    shape, axis = first.transmission.shape, model.acquisition.bin_axes[outer]
    good = np.all([_sample(r.good, shape, axis) for r in (first, second)], axis=0)
    transmission = _sample(first.transmission, shape, axis)
    usable = _whole(good)
    # The object's own traces agree between channels too, so they are no evidence by themselves.
    if (in_air := usable & cells_in_air(transmission)).sum() >= _LEAST_SAMPLE:
        usable = in_air
    elif usable.sum() < _LEAST_SAMPLE or not (narrow.is_counting and is_likely):
        return None
    own, part = _roughness(transmission), _roughness(_sample(second.transmission * share, shape, axis))
    root = np.sqrt(np.maximum(_roughness(transmission, 2)[usable], 1e-3))
    together, apart, alone = (_variance(values[usable] / root, math.inf) for values in (own + part, own - part, part))
    # Their covariance is a quarter of this difference. It is zero for independent noise, and `alone` for nested.
    return np.asarray(share) if (together - apart) / 4 > alone / 2 > 0 else None


def noise_correlation(first: Readings, second: Readings, axis: int) -> float:
    """Between two channels of the same rays, in the cells that only ever see air. It is 0 if there are too few."""
    shape = first.transmission.shape
    good = np.all([_sample(part.good, shape, axis) for part in (first, second)], axis=0)
    samples = [_sample(part.transmission, shape, axis) for part in (first, second)]
    (one, other), usable = map(_roughness, samples), _whole(good) & cells_in_air(samples[0])
    if usable.sum() < 2 * _LEAST_SAMPLE or min(np.median(np.abs(part[usable])) for part in (one, other)) < 1e-6:
        return 0.0
    together, apart = (
        _variance(one[usable] / one[usable].std() + sign * other[usable] / other[usable].std(), math.inf)
        for sign in (1, -1)
    )
    return (together - apart) / (together + apart)
