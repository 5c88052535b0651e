"""What stands for the object: the path through one material that would explain a reading, and a typical spectrum."""

from collections.abc import Sequence

import numpy as np

from .._compute.arrays import mix, sample_slice
from .._physics.calibration import spectrum_factor
from .._physics.materials import Material, attenuations, is_contrast_agent
from .._physics.transmission import Transmission
from .channel import ChannelModel
from .forward import ForwardModel

# With scatter no path explains the darkest readings, and the slope there goes to zero. These two bound the search.
_MOST_HARDENING = 8  # a path is at most this many times as long as it would be without beam hardening
_FLATTEST = 0.01  # of the slope in air: the least that a Newton step divides by

_SOFT_ENERGY = 30.0  # keV, where photoelectric absorption sets the materials apart
_HARD_ENERGY = 100.0  # keV, where Compton scattering rules in all of them
_CENTRAL = 0.9  # the quantile of a view's attenuation above which rays cross the middle of the object
_CM_PER_MM = 0.1


def waterlike(model: ForwardModel) -> int:
    """Return the number of the material whose attenuation changes least with energy, and is no contrast agent."""
    steepness = attenuations(model.materials, _SOFT_ENERGY) / attenuations(model.materials, _HARD_ENERGY)
    is_agent = [is_contrast_agent(material) for material in model.materials]
    return int(np.lexsort((steepness, is_agent))[0])


def equivalent_paths(
    transmission: Transmission, data: np.ndarray, material: int, count: int, steps: int = 2
) -> np.ndarray:
    """Return paths ``[material, *rays]`` through one of `count` materials alone that about explain the `data`.

    They come from so many `steps` of Newton's method, which start at the paths that ignore beam hardening.
    """
    paths = np.zeros((count, *data.shape), data.dtype)
    slope_in_air = transmission.mean_attenuation[material].astype(data.dtype)
    path = paths[material]
    path[...] = np.maximum(data - transmission.air_level, 0) / slope_in_air
    longest = _MOST_HARDENING * path
    for _ in range(steps):
        predicted, slopes = transmission.linearise(paths)
        slope = np.maximum(slopes[material], _FLATTEST * slope_in_air)
        path[...] = np.clip(path + (data - predicted) / slope, 0, longest)
    return paths


def spectra_behind(model: ForwardModel, paths: Sequence[np.ndarray]) -> np.ndarray:
    """Return what the channels detect behind the middle of an object that has these paths in each of them.

    The first row has the energies in keV. Each further row has one channel's share of its signal at those.
    """
    energies = np.unique(np.concatenate([spectrum.energies for spectrum in model.spectra]))
    rows = [energies]
    for channel, own_paths in zip(model.channels, paths, strict=True):
        own_energies = channel.effective.energies
        mu = _CM_PER_MM * np.array([material.attenuation(own_energies) for material in model.materials])
        shares = _transmitted_shares(channel, mu, _central_paths(channel, mu, own_paths))
        rows.append(np.bincount(np.searchsorted(energies, own_energies), shares, len(energies)))
    return np.array(rows)


def mean_attenuation(materials: Sequence[Material], spectra: np.ndarray) -> np.ndarray:
    """Return each material's attenuation ``[channel, material]`` in 1/cm, under the `spectra` of `spectra_behind`."""
    energies = spectra[0]
    shares = spectra[1:]
    return shares @ np.transpose([material.attenuation(energies) for material in materials])


def _central_paths(channel: ChannelModel, mu: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return each material's mean path along the darkest rays of some views. `mu` is ``[material, energy]``."""
    sample = paths[:, sample_slice(paths.shape[1:])]
    sample = sample.reshape(*sample.shape[:2], -1) if sample.ndim > 2 else sample[:, None]  # [material, view, cell]
    mean_weights = channel.effective.weights.reshape(-1, mu.shape[1]).mean(axis=0)
    darkness = mix(mu @ mean_weights, sample)
    is_central = darkness >= np.quantile(darkness, _CENTRAL, axis=1, keepdims=True)
    return sample[:, is_central].mean(axis=1)


def _transmitted_shares(channel: ChannelModel, mu: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return each energy's share of the signal behind these paths, in the mean over the detector's cells."""
    weights = channel.effective.weights
    if channel.calibration is not None:
        weights = weights * spectrum_factor(channel.calibration, channel.effective.energies)
    depths = np.maximum(paths @ mu, 0)
    signal = weights.reshape(-1, len(depths)).mean(axis=0) * np.exp(depths.min() - depths)
    return signal / signal.sum()
