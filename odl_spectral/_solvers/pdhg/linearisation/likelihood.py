"""The negative log-likelihood as the data term."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...._compute.arrays import combine, norm
from ...._statistics.deviance import Deviance, transmission_of
from ...._statistics.likelihood import Likelihood
from .data_term import ChannelTangent, DataTerm

_BRIGHTEST = 2.0  # times the measured transmission; a model that is brighter still is linearised at this level
_NOISE_ALLOWANCE = 10.0  # photons, and as many standard deviations of electronic noise, added to that transmission


class LikelihoodTerm(DataTerm):
    """The `Deviance` by Fisher scoring: least squares with the deviance's gradient at the point of linearisation.

    Let T be a ray's expected transmission at its paths p, and ℓ′ and ℓ″ the deviance's slope and curvature in T.
    The tangent then has::

        slopes = -√ℓ″ ∂T/∂p,    targets = slopes · p + ℓ′ / √ℓ″

    It starts at each ray's water-equivalent path.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        start = list(self._linearise(likelihood.all_water_paths()))
        data_norm = norm(tangent.targets for tangent in start)
        super().__init__(likelihood.model.acquisition, start, data_norm)

    def tangents(self, paths: Sequence[np.ndarray], is_safeguarded: bool) -> Iterator[ChannelTangent]:
        """Yield each channel's tangent at `paths`, which the safeguard first moves to ones that an object can have."""
        if is_safeguarded:
            paths = [self._likelihood.move_towards_water(part) for part in paths]
        return self._linearise(paths)

    def _linearise(self, paths: Sequence[np.ndarray]) -> Iterator[ChannelTangent]:
        """Yield each channel's tangent at exactly these `paths`."""
        dtype = paths[0].dtype
        channel_paths = [paths[ray_set] for ray_set in self._likelihood.model.acquisition.set_of]
        readings, jacobians = self._evaluate_model(channel_paths)
        # Beyond what noise explains, the tangent is taken where the model would be no brighter than that.
        clipped = [np.maximum(values, self._least_reading(channel)) for channel, values in enumerate(readings)]
        expected = [transmission_of(values) for values in clipped]

        for channel, own_paths in enumerate(channel_paths):
            deviance = Deviance(self._likelihood, channel, expected)
            slopes = jacobians[channel] * expected[channel]  # -∂T/∂p
            if deviance.inner is not None:  # this channel also counts another's photons, which are subtracted
                slopes -= deviance.share * expected[deviance.inner] * jacobians[deviance.inner]
            root_curvature = np.sqrt(deviance.curvature())
            slopes *= root_curvature

            targets = combine(slopes, own_paths) + deviance.slope() / np.where(root_curvature > 0, root_curvature, 1)
            # Continue the tangent from the clipped reading to the model's own.
            targets += root_curvature * expected[channel] * (clipped[channel] - readings[channel])
            yield ChannelTangent(slopes.astype(dtype), targets.astype(dtype))

    def _evaluate_model(self, channel_paths: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return each channel's readings -ln T at its paths, and their Jacobians ``[material, *rays]``.

        The readings include a detector's blur, but the Jacobians hold its effect fixed.
        """
        model = self._likelihood.model
        readings = []
        jacobians = []
        for channel, paths in enumerate(channel_paths):
            values, jacobian = model.transmissions[channel].linearise(paths)
            if model.detection is not None:
                values = values + model.detection.blur_of(channel, values)
            readings.append(values)
            jacobians.append(jacobian)
        return readings, jacobians

    def _least_reading(self, channel: int) -> np.ndarray:
        """Return -ln T of the brightest expected transmission T that noise could turn into a channel's data."""
        noise = self._likelihood.noises[channel]
        measured = self._likelihood.readings[channel].transmission
        allowance = _NOISE_ALLOWANCE * (noise.shot + np.sqrt(noise.read))
        brightest = _BRIGHTEST * (np.maximum(measured, 0) + allowance)
        return -np.log(brightest)
