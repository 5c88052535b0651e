"""The data term, linearised ray by ray (Gauss-Newton)."""

from collections.abc import Sequence

import numpy as np

from ..._compute.arrays import combine
from ..._model.forward import ForwardModel
from ..._physics.materials import attenuations, is_contrast_agent
from ..._physics.transmission import Transmission

# A ray whose beam seems this much softer than in air has paths that no object can have.
_SOFT, _TOO_SOFT = 1.05, 1.25


def waterlike(model: ForwardModel) -> int:
    """The material whose attenuation changes least with energy."""
    steepness = attenuations(model.materials, 30.0) / attenuations(model.materials, 100.0)
    return int(np.lexsort((steepness, [is_contrast_agent(material) for material in model.materials]))[0])


def equivalent_paths(transmission: Transmission, data: np.ndarray, material: int, count: int) -> np.ndarray:
    """Paths through one material alone that about explain the data, by Newton's method from zero."""
    paths = np.zeros((count, *data.shape), data.dtype)
    in_air = transmission.mean_attenuation[material].astype(data.dtype)
    path = paths[material]
    path[...] = np.maximum(data - transmission.air_level, 0) / in_air
    longest = 8 * path  # with scatter, no path explains the darkest readings
    for _ in range(2):
        g, slopes = transmission.linearise(paths)
        path[...] = np.clip(path + (data - g) / np.maximum(slopes[material], 0.01 * in_air), 0, longest)
    return paths


class Linearisation:
    """The weighted residual √w (g - data) of each channel as `slopes` · paths - `targets`.

    It starts at each ray's water-equivalent path. `update` moves it to the current paths, except on rays
    where those are unphysical: a negative path amplifies soft photons exponentially, so that the tangent
    there would be useless. Such rays fade back to the start's tangent.
    """

    def __init__(self, model: ForwardModel, data: Sequence[np.ndarray], weights: Sequence[np.ndarray] | None) -> None:
        self._transmissions, self._data, self.water = model.transmissions, data, waterlike(model)
        self.roots = None if weights is None else [np.sqrt(weight) for weight in weights]
        self._safe = []
        for transmission, values in zip(self._transmissions, data, strict=True):
            paths = equivalent_paths(transmission, values, self.water, len(model.materials))
            g, slopes = transmission.linearise(paths)
            self._safe.append((slopes, values - g + combine(slopes, paths)))
        roots = self.roots or [1] * len(data)
        self.slopes = [slopes * root for (slopes, _), root in zip(self._safe, roots, strict=True)]
        self.targets = [targets * root for (_, targets), root in zip(self._safe, roots, strict=True)]

    def update(self, paths: Sequence[np.ndarray], share: float) -> None:
        """Move the given share of the way to the tangent at `paths`."""
        for n, (transmission, data) in enumerate(zip(self._transmissions, self._data, strict=True)):
            g, slopes = transmission.linearise(paths[n])
            targets = data - g + combine(slopes, paths[n])
            softness = slopes[self.water] / transmission.mean_attenuation[self.water].astype(g.dtype)
            odd = np.nonzero(softness > _SOFT)
            fade = np.minimum((softness[odd] - _SOFT) / (_TOO_SOFT - _SOFT), 1)
            safe_slopes, safe_targets = self._safe[n]
            for new, safe, old in zip(
                [*slopes, targets], [*safe_slopes, safe_targets], [*self.slopes[n], self.targets[n]], strict=True
            ):
                new[odd] = (1 - fade) * new[odd] + fade * safe[odd]
                if self.roots is not None:
                    new *= self.roots[n]
                new -= old
                new *= share
                old += new

    def residuals(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        residuals = list(map(combine, self.slopes, paths))
        for residual, target in zip(residuals, self.targets, strict=True):
            residual -= target
        return residuals
