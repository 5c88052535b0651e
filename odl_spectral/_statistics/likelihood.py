"""What a ray's readings say about its path lengths: the score and the Fisher information of their noise."""

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._compute import threads
from .._compute.arrays import combine, mix
from .._compute.simd import kernel
from .._model.acquisition import Acquisition, over_blocks
from .._model.equivalent import equivalent_paths, waterlike
from .._model.forward import ForwardModel
from .._scan.readings import Noise, Readings
from .._scan.resampling import Selection
from .._scan.scan import ArrayScan
from .._types import Views
from .noise import estimate_noise

# Below about this many photons the residual is the plain difference of counts, and above it that of logarithms.
_CROSSOVER = 12.0
_READ_CROSSOVER = 6.0  # standard deviations of read noise that are added, so that the logarithm's argument is positive
CANCELLATION = 1e-4  # of a channel's counts: the least that a difference of nested channels can resolve in float32
_LONGEST_STEP = 4.0  # in -ln transmission, that one reading may ask for; it acts where a few photons are unexpected
_THINNEST = 1e-3  # in -ln transmission: the object that an empty scan is credited with


class Likelihood:
    """The readings of all channels under their `Noise`.

    A channel expects the transmission T = exp(-g), and has the variance v. With J = ∂g/∂p, the score of a ray is
    Σ J T (T - t) / v over its channels, and the information Σ J Jᵀ T² / v. For Poisson counts these are exact,
    and no reading needs a logarithm.
    """

    def __init__(self, scan: ArrayScan) -> None:
        """Estimate the noise of the scan's readings."""
        model = scan.model
        readings = scan.as_transmission().readings
        #: With its readings as transmissions, and with their noise.
        self.scan = ArrayScan(model, readings, estimate_noise(model, readings))
        self._water = waterlike(model)
        energies = np.unique(np.concatenate([spectrum.energies for spectrum in model.spectra]))
        mu = np.array([material.attenuation(energies) for material in model.materials])
        ratios, others = mu / mu[self._water], np.arange(len(mu)) != self._water
        #: ``[channel, material]``, in air.
        self.mean_attenuations = np.array(
            [t.mean_attenuation.reshape(len(mu), -1).mean(axis=1) for t in model.transmissions]
        )
        self._mean_ratios = self.mean_attenuations.mean(axis=0) / self.mean_attenuations[:, self._water].mean()
        #: ``[energy, material]``: attenuations over water's, where each is greatest and least. Others lie between.
        self.extreme_ratios = ratios[
            :, np.unique([0, energies.size - 1, *ratios[others].argmax(axis=1), *ratios[others].argmin(axis=1)])
        ].T

    @property
    def model(self) -> ForwardModel:
        """The scan's model."""
        return self.scan.model

    @property
    def readings(self) -> Sequence[Readings]:
        """Each channel's readings, as transmissions."""
        return self.scan.readings

    @property
    def noises(self) -> Sequence[Noise]:
        """Each channel's noise."""
        assert self.scan.noises is not None
        return self.scan.noises

    def for_scan(self, scan: ArrayScan) -> "Likelihood":
        """Return the likelihood of a scan that is made from this one's `scan`, and so already knows its noise."""
        other = copy.copy(self)
        other.scan = scan.as_transmission()
        return other

    def of(self, readings: Sequence[Readings]) -> "Likelihood":  # ALIAS
        return self.for_scan(self.scan.with_readings(readings))  # ALIAS

    def as_one_set(self, orders: Sequence[np.ndarray]) -> "Likelihood":
        """With each channel's views in the given order, after which all channels must have the same rays."""
        model, acquisition = self.model, self.model.acquisition
        if len(acquisition.sets) == 1 and all((order == np.arange(len(order))).all() for order in orders):
            return self
        one_set = Acquisition(model.grid, [acquisition.set_of_channel(0)], [0] * len(orders))
        readings = [Selection(order).readings(part) for part, order in zip(self.readings, orders, strict=True)]
        return Likelihood(ArrayScan(ForwardModel(one_set, model.materials, model.channels), readings))

    def water_equivalent(self) -> list[np.ndarray]:
        """`water_paths` of all rays."""
        sets, dtype = self.model.acquisition.sets, self.readings[0].transmission.dtype
        points = [np.empty((len(self.model.materials), *rays.shape), dtype) for rays in sets]
        over_blocks(lambda n, views: np.copyto(points[n][:, views], self.water_paths(n, views)), sets)
        return points

    def water_paths(self, ray_set: int, views: slice) -> np.ndarray:
        """Paths through water alone that about explain the readings of these views."""
        shape, total, weights = self.model.acquisition.sets[ray_set].shape, np.zeros(()), np.zeros(())
        for n in self.model.acquisition.channels_of(ray_set):
            part, noise = self.readings[n], self.noises[n]
            measured = part.transmission[views]
            read, shot, good = (
                np.broadcast_to(values, shape)[views].astype(measured.dtype)
                for values in (noise.read, noise.shot, part.good)
            )
            floor = np.minimum(shot / 2 + np.sqrt(read), 0.5)
            paths = equivalent_paths(
                self.model.transmissions[n],
                -np.log(np.maximum(measured, floor)),
                self._water,
                len(self.model.materials),
            )
            # A starved channel says only that the path is long, and so has no say beside the others.
            weight = np.maximum(measured - 3 * floor, 1e-3 * floor) / shot * good
            total, weights = total + weight * paths, weights + weight
        return (total / np.maximum(weights, 1e-30)).astype(measured.dtype)

    def water_lengths(self, paths: np.ndarray) -> np.ndarray:
        """The paths through water that attenuate as much."""
        return mix(self._mean_ratios, paths)

    def plausibility(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse covariance of paths that are known only to attenuate no more than the object does."""
        longest = max(
            float(np.quantile(self.water_lengths(part.reshape(len(part), -1)[:, ::7]), 0.95)) for part in points
        )
        return np.diag(
            (self._mean_ratios / max(longest, _THINNEST / self.mean_attenuations[:, self._water].mean())) ** 2
        )

    def physical(self, paths: np.ndarray) -> np.ndarray:
        """The paths, moved just so far towards water of equal attenuation that no energy is amplified.

        A negative path amplifies soft photons exponentially, so that the tangent there would be useless.
        """
        water, least = np.maximum(self.water_lengths(paths), 0), mix(self.extreme_ratios, paths).min(axis=0)
        kept = np.divide(water, water - least, out=np.ones_like(water), where=least < 0)
        moved = paths * kept
        moved[self._water] += (1 - kept) * water
        return moved

    def predicted(self, channel: int, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reading and its slopes, on the tangent at the `physical` paths, which is what the solvers fit."""
        g, slopes = self.model.transmissions[channel].linearise(point := self.physical(paths))
        g += combine(slopes, paths - point)
        return g if self.model.detection is None else g + self.model.detection.blur_of(channel, g), slopes

    def expand(
        self, ray_set: int, paths: np.ndarray, views: Views, beyond: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score ``[material, ray]`` and the information ``[material, material, ray]`` at `paths` of `views`.

        If the object's paths are known to lie so far `beyond` those, the blur that they get is taken off the readings.
        """
        shape, count, dtype = self.model.acquisition.sets[ray_set].shape, len(paths), paths.dtype
        score, information = np.zeros((count, paths[0].size)), np.zeros((count, count, paths[0].size))

        def flat(values: ArrayLike) -> np.ndarray:
            return np.array(np.broadcast_to(values, shape)[views], dtype).ravel()

        @functools.lru_cache(maxsize=2)
        def channel(n: int) -> tuple[np.ndarray, ...]:
            g, slopes = self.model.transmissions[n].linearise(paths)
            expected, part = np.exp(-np.minimum(g.ravel(), 40)), self.readings[n]
            measured = flat(part.transmission)
            if beyond is not None and self.model.detection is not None:
                blur = self.model.detection.blur_of(n, g + combine(slopes, beyond))
                measured *= np.exp(np.clip(blur, -_LONGEST_STEP, _LONGEST_STEP)).ravel()
            good = flat(part.good)
            return expected, slopes.reshape(count, -1) * expected, measured, good

        for n in self.model.acquisition.channels_of(ray_set):
            noise, (expected, slopes, measured, good) = self.noises[n], channel(n)
            shot, read = flat(noise.shot), flat(noise.read)
            if noise.inner is not None and noise.inner_share is not None:
                inner = channel(noise.inner)
                share = flat(noise.inner_share) * inner[3]
                read = read + shot * CANCELLATION * expected + share**2 * flat(self.noises[noise.inner].read)
                expected, slopes, measured = (
                    a - share * b for a, b in zip((expected, slopes, measured), inner, strict=False)
                )
            threads.run(
                _accumulate, len(good), 20 * good.size, expected, slopes, measured, good, shot, read, score, information
            )
        return score, information


@kernel
def _accumulate(
    start: int,
    stop: int,
    expected: np.ndarray,
    slopes: np.ndarray,
    measured: np.ndarray,
    good: np.ndarray,
    shot: np.ndarray,
    read: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> None:
    """Add one channel. `slopes` are -∂T/∂p.

    The residual T - t is taken as (T + c) ln((T + c) / (t + c)), less its mean under the noise. The two agree
    where t is within the noise of T. Far from there, the logarithm keeps a Gauss-Newton step from overshooting.
    """
    weights, pulls = np.empty(stop - start), np.empty(stop - start)
    for i in range(stop - start):
        n = start + i
        level = max(np.float64(expected[n]), 1e-30)
        variance = shot[n] * level + read[n]
        offset = _CROSSOVER * shot[n] + _READ_CROSSOVER * math.sqrt(read[n])
        lifted = level + offset
        residual = lifted * math.log(lifted / max(measured[n] + offset, 0.1 * offset)) - variance / (2 * lifted)
        pulls[i] = good[n] * residual / variance
        weights[i] = good[n] / variance * max(1, -residual / (_LONGEST_STEP * level))
    for k in range(len(slopes)):
        row, total = slopes[k, start:stop], score[k, start:stop]
        for i in range(stop - start):
            total[i] += row[i] * pulls[i]
        for j in range(len(slopes)):
            other, total = slopes[j, start:stop], information[k, j, start:stop]
            for i in range(stop - start):
                total[i] += weights[i] * row[i] * other[i]
