"""The negative log-likelihood as the data term beside a user's prior."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...._compute.arrays import combine, norm
from ...._statistics.deviance import Deviance, transmitted
from ...._statistics.likelihood import Likelihood
from .data_term import MovingTerm

_BRIGHTEST, _FEW = 2.0, 10.0  # times the reading and so many photons


class LikelihoodTerm(MovingTerm):
    """Fisher scoring, with one row for each channel. Its gradient is that of the `Deviance` where it is linearised."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, acquisition = likelihood, likelihood.model.acquisition
        slopes, targets = zip(*self._tangents(likelihood.water_equivalent()), strict=True)
        super().__init__(acquisition, slopes, acquisition.set_of)
        self.targets, self.size = list(targets), norm(targets)

    def _tangents(self, paths: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        model, dtype = self._likelihood.model, paths[0].dtype
        own = [paths[n] for n in model.acquisition.set_of]
        readings, slopes = zip(*(t.linearise(p) for t, p in zip(model.transmissions, own, strict=True)), strict=True)
        if model.detection is not None:
            readings = tuple(g + model.detection.blur_of(n, g) for n, g in enumerate(readings))
        # Beyond what noise explains, the tangent is taken where the model would give no more than that.
        brightest = [
            _BRIGHTEST * (np.maximum(part.transmission, 0) + _FEW * (noise.shot + np.sqrt(noise.read)))
            for part, noise in zip(self._likelihood.readings, self._likelihood.noises, strict=True)
        ]
        held = [np.maximum(g, -np.log(most)) for g, most in zip(readings, brightest, strict=True)]
        expected = [transmitted(g) for g in held]
        for n, along in enumerate(own):
            deviance, falls = Deviance(self._likelihood, n, expected), slopes[n] * expected[n]
            if deviance.inner is not None:
                falls -= deviance.share * expected[deviance.inner] * slopes[deviance.inner]
            root = np.sqrt(deviance.curvature())
            falls *= root
            targets = combine(falls, along) + deviance.slope() / np.where(root > 0, root, 1)
            targets += root * expected[n] * (held[n] - readings[n])
            yield falls.astype(dtype), targets.astype(dtype)

    def tangents(self, paths: Sequence[np.ndarray], is_guarded: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self._tangents([self._likelihood.physical(part) for part in paths] if is_guarded else paths)
