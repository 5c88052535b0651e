"""The path through one material that would explain a reading: where every solver starts."""

import numpy as np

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
