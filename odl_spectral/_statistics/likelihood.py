"""What a ray's readings say about its path lengths, and the paths at which it is safe to ask.

Paths are ``[material, *rays]``, in mm. *Water* stands for the basis material that is most like it.
"""

import copy
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._compute.arrays import combine, mix
from .._model.acquisition import over_blocks
from .._model.equivalent import equivalent_paths, waterlike
from .._model.forward import ForwardModel
from .._scan.readings import Noise, Readings
from .._scan.scan import ArrayScan
from .._types import Views
from .noise import estimate_noise
from .score import LONGEST_STEP, LinearisedChannel, add_channel, subtract_inner

_DARKEST = 40  # in -ln transmission: a darker ray is expected to be this dark, so that its transmission stays above 0
_BRIGHTEST = -10  # and a brighter one this bright, since rounding in very long paths can amplify soft photons
_HIGHEST_FLOOR = 0.5  # transmission: the most to which a starved reading is raised, however noisy its channel
_STARVED = 3  # times its floor: a reading below this is starved of photons
_STARVED_WEIGHT = 1e-3  # of its floor: the transmission by which a starved reading is weighted


class Likelihood:
    """The readings of all channels under the noise model, which is estimated from them.

    Attributes
    ----------
    scan
        The scan, with its readings as transmissions, and with their noise.
    water
        The number of the material that is most like water.
    mean_attenuations
        ``[channel, material]``: the attenuation coefficients in 1/mm, in the mean over each channel's spectrum in air.
    ratios_to_water
        ``[material]``: the mm of water that attenuate as 1 mm of each material does, in the mean over the channels.
    """

    def __init__(self, scan: ArrayScan) -> None:
        """Estimate the noise of the scan's readings."""
        model = scan.model
        readings = scan.as_transmission().readings
        self.scan = ArrayScan(model, readings, estimate_noise(model, readings))
        self.water = waterlike(model)
        self.mean_attenuations = _mean_attenuations(model)
        self.ratios_to_water = self.mean_attenuations.mean(axis=0) / self.water_attenuation
        self._extreme_ratios = _extreme_ratios_to_water(model, self.water)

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

    @property
    def water_attenuation(self) -> float:
        """Water's attenuation coefficient in 1/mm, in the mean over all channels."""
        return self.mean_attenuations[:, self.water].mean()

    def for_scan(self, scan: ArrayScan) -> "Likelihood":
        """Return the likelihood of a scan that is made from this one's `scan`, and so already knows its noise."""
        other = copy.copy(self)
        other.scan = scan.as_transmission()
        return other

    def score_and_information(
        self, ray_set: int, paths: np.ndarray, views: Views, offset: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the score s and the Fisher information F of some `views` of a set of rays, at their `paths`.

        s is ``[material, ray]`` and F is ``[material, material, ray]``. The module `score` has their formulas.

        If the object's paths are known to be `paths` + `offset`, what a detector's blur does to those is taken off the
        readings.
        """
        materials = len(paths)
        ray_count = paths[0].size
        score = np.zeros((materials, ray_count))
        information = np.zeros((materials, materials, ray_count))

        @functools.lru_cache(maxsize=2)
        def linearise(channel: int) -> LinearisedChannel:
            """Linearise a channel. Nested ones are needed twice in a row, so the last two are kept."""
            return self._linearise_channel(channel, paths, views, offset)

        for channel in self.model.acquisition.channels_of(ray_set):
            linearised = linearise(channel)
            noise = self.noises[channel]
            if noise.inner is not None and noise.inner_share is not None:
                share = self._of_views(noise.inner_share, channel, views, paths.dtype).ravel()
                linearised = subtract_inner(linearised, linearise(noise.inner), share)
            add_channel(linearised, score, information)
        return score, information

    def _linearise_channel(
        self, channel: int, paths: np.ndarray, views: Views, offset: np.ndarray | None
    ) -> LinearisedChannel:
        """Return a channel's readings of these `views` and its model at their `paths`, with the rays along one axis."""
        readings = self.readings[channel]
        noise = self.noises[channel]
        g, slopes = self.model.transmissions[channel].linearise(paths)
        expected = np.exp(-np.clip(g.ravel(), _BRIGHTEST, _DARKEST))

        measured = self._of_views(readings.transmission, channel, views, paths.dtype).ravel()
        if offset is not None and self.model.detection is not None:
            blur = self.model.detection.blur_of(channel, g + combine(slopes, offset))
            measured *= np.exp(np.clip(blur, -LONGEST_STEP, LONGEST_STEP)).ravel()

        return LinearisedChannel(
            expected=expected,
            measured=measured,
            slopes=slopes.reshape(len(paths), -1) * expected,
            good=self._of_views(readings.good, channel, views, paths.dtype).ravel(),
            shot=self._of_views(noise.shot, channel, views, paths.dtype).ravel(),
            read=self._of_views(noise.read, channel, views, paths.dtype).ravel(),
        )

    def _of_views(self, values: ArrayLike, channel: int, views: Views, dtype: DTypeLike) -> np.ndarray:
        """Return a copy of some views of an array that broadcasts against a channel's sinogram."""
        shape = self.model.acquisition.shapes[channel]
        return np.array(np.broadcast_to(values, shape)[views], dtype)

    def move_towards_water(self, paths: np.ndarray) -> np.ndarray:
        """Return the paths, moved towards water of equal attenuation just so far that no photon energy is amplified.

        A negative path amplifies soft photons exponentially, so that the tangent there would be useless.

        Let w be the length of that water, and m the least length of water that the paths equal at any one energy. If m
        is negative, the share w / (w - m) of the paths is kept and the rest becomes water, which raises m to 0.
        """
        water_length = np.maximum(self.water_lengths(paths), 0)
        least_length = mix(self._extreme_ratios, paths).min(axis=0)
        kept = np.ones_like(water_length)
        np.divide(water_length, water_length - least_length, out=kept, where=least_length < 0)
        moved = paths * kept
        moved[self.water] += (1 - kept) * water_length
        return moved

    def predict(self, channel: int, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a channel's -ln transmission at `paths` as the solvers fit it, and its slopes by the paths.

        That is the tangent at the paths after `move_towards_water`, with the effect of any blur added.
        """
        point = self.move_towards_water(paths)
        g, slopes = self.model.transmissions[channel].linearise(point)
        g += combine(slopes, paths - point)
        if self.model.detection is not None:
            g = g + self.model.detection.blur_of(channel, g)
        return g, slopes

    def water_lengths(self, paths: np.ndarray) -> np.ndarray:
        """Return the lengths ``[*rays]`` of water, in mm, that attenuate as much as these paths."""
        return mix(self.ratios_to_water, paths)

    def water_paths(self, ray_set: int, views: slice) -> np.ndarray:
        """Return the paths through water alone that about explain the readings of some views of a set of rays.

        Each channel gives paths of its own, and their mean is weighted by the channels' counts.
        """
        weighted_sum = np.zeros(())
        total_weight = np.zeros(())
        for channel in self.model.acquisition.channels_of(ray_set):
            measured = self.readings[channel].transmission[views]
            dtype = measured.dtype
            good = self._of_views(self.readings[channel].good, channel, views, dtype)
            shot = self._of_views(self.noises[channel].shot, channel, views, dtype)
            read = self._of_views(self.noises[channel].read, channel, views, dtype)

            # The floor is half a photon and one standard deviation of the read noise.
            floor = np.minimum(shot / 2 + np.sqrt(read), _HIGHEST_FLOOR)
            data = -np.log(np.maximum(measured, floor))
            paths = equivalent_paths(self.model.transmissions[channel], data, self.water, len(self.model.materials))

            # A starved channel says only that the path is long, and so has no say beside the others.
            weight = np.maximum(measured - _STARVED * floor, _STARVED_WEIGHT * floor) / shot * good
            weighted_sum = weighted_sum + weight * paths
            total_weight = total_weight + weight
        return (weighted_sum / np.maximum(total_weight, 1e-30)).astype(dtype)

    def all_water_paths(self) -> list[np.ndarray]:
        """Return the `water_paths` of all views, with one array for each set of rays."""
        sets = self.model.acquisition.sets
        dtype = self.readings[0].transmission.dtype
        paths = [np.empty((len(self.model.materials), *ray_set.shape), dtype) for ray_set in sets]

        def fill(ray_set: int, views: slice) -> None:
            """Fill in the paths of these views."""
            paths[ray_set][:, views] = self.water_paths(ray_set, views)

        over_blocks(fill, sets)
        return paths


def _mean_attenuations(model: ForwardModel) -> np.ndarray:
    """Return the attenuation coefficients ``[channel, material]`` in air, in the mean over the detector's cells."""
    materials = len(model.materials)
    of_cells = [transmission.mean_attenuation.reshape(materials, -1) for transmission in model.transmissions]
    return np.array([mu.mean(axis=1) for mu in of_cells])


def _extreme_ratios_to_water(model: ForwardModel, water: int) -> np.ndarray:
    """Return the materials' attenuations over water's, ``[energy, material]``, at the energies that bound the others.

    Those are the ends of the spectra, and the energies at which a material's ratio is greatest or least.
    """
    energies = np.unique(np.concatenate([spectrum.energies for spectrum in model.spectra]))
    mu = np.array([material.attenuation(energies) for material in model.materials])
    ratios = mu / mu[water]
    of_others = np.delete(ratios, water, axis=0)
    extremes = np.unique([0, energies.size - 1, *of_others.argmax(axis=1), *of_others.argmin(axis=1)])
    return ratios[:, extremes].T
