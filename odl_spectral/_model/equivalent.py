"""What stands for the object: the path through one material that would explain a reading, and a typical spectrum."""

from collections.abc import Sequence

import numpy as np

from .._compute.arrays import mix, sampled
from .._physics.calibration import spectrum_factor
from .._physics.materials import attenuations, is_contrast_agent
from .._physics.transmission import Transmission
from .forward import ForwardModel

# With scatter, no path explains the darkest readings, and the slope there goes to zero.
_MOST_HARDENING = 8
_FLATTEST = 0.01


def waterlike(model: ForwardModel) -> int:
    """The material whose attenuation changes least with energy."""
    steepness = attenuations(model.materials, 30.0) / attenuations(model.materials, 100.0)
    return int(np.lexsort((steepness, [is_contrast_agent(material) for material in model.materials]))[0])


def equivalent_paths(
    transmission: Transmission, data: np.ndarray, material: int, count: int, steps: int = 2
) -> np.ndarray:
    """Paths through one material alone that about explain the data, by Newton's method from zero."""
    paths = np.zeros((count, *data.shape), data.dtype)
    in_air = transmission.mean_attenuation[material].astype(data.dtype)
    path = paths[material]
    path[...] = np.maximum(data - transmission.air_level, 0) / in_air
    longest = _MOST_HARDENING * path
    for _ in range(steps):
        g, slopes = transmission.linearise(paths)
        path[...] = np.clip(path + (data - g) / np.maximum(slopes[material], _FLATTEST * in_air), 0, longest)
    return paths


def spectra_behind(model: ForwardModel, paths: Sequence[np.ndarray]) -> np.ndarray:
    """Energies, and then each channel's share of its signal at those behind the middle of the object."""
    energies, rows = np.unique(np.concatenate([spectrum.energies for spectrum in model.spectra])), []
    for spectrum, calibration, own in zip(model.spectra, model.calibrations, paths, strict=True):
        sample = own[:, sampled(own.shape[1:])]
        sample = sample.reshape(*sample.shape[:2], -1) if sample.ndim > 2 else sample[:, None]
        mu = 0.1 * np.array([material.attenuation(spectrum.energies) for material in model.materials])
        darkness = mix(mu @ spectrum.weights.reshape(-1, len(mu.T)).mean(axis=0), sample)
        central = darkness >= np.quantile(darkness, 0.9, axis=1, keepdims=True)
        shares = spectrum.weights * (1 if calibration is None else spectrum_factor(calibration, spectrum.energies))
        depths = np.maximum(sample[:, central].mean(axis=1) @ mu, 0)
        shares = shares.reshape(-1, len(depths)).mean(axis=0) * np.exp(depths.min() - depths)
        rows.append(np.bincount(np.searchsorted(energies, spectrum.energies), shares / shares.sum(), len(energies)))
    return np.array([energies, *rows])
