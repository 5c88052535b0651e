"""The negative log-likelihood of the readings as shifted Poisson counts, and its derivatives."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .likelihood import Likelihood
from .score import CANCELLATION

_FEWEST_PHOTONS = 1e-3  # expected in a reading; below this the deviance goes on as a parabola
_BRIGHTEST = -100  # in -ln transmission: brighter readings are held here, so that their transmission is finite


class Deviance:
    """One channel's negative log-likelihood, less the least value that it could have.

    A reading t with the mean T and the variance shot · T + read has the mean and variance of a Poisson count once it is
    shifted by c = read / shot and divided by shot (Yavuz and Fessler, 1996). With y = max(t + c, 0) and m = T + c::

        ℓ = Σ_rays (m - y + y ln(y / m)) / shot

    Where m is tiny or negative, a parabola with the same value and slope takes over. A channel that also counts
    another's photons has those subtracted first.

    Parameters
    ----------
    likelihood
        The readings and their noise.
    channel
        The number of the channel.
    expected
        Every channel's transmission under the model.

    Attributes
    ----------
    inner
        The channel that is subtracted, or None.
    share
        The factor with which it is subtracted, which is 0 where its reading is bad.
    """

    def __init__(self, likelihood: Likelihood, channel: int, expected: Sequence[np.ndarray]) -> None:
        noise = likelihood.noises[channel]
        mean = expected[channel]
        measured = likelihood.readings[channel].transmission
        shift = noise.read / noise.shot

        self.inner = noise.inner
        self.share = np.zeros(())
        if noise.inner is not None and noise.inner_share is not None:
            inner = likelihood.readings[noise.inner]
            self.share = noise.inner_share if inner.mask is None else noise.inner_share * inner.mask
            # The difference also has the inner channel's read noise, and the error of rounding.
            shift = shift + self.share**2 * likelihood.noises[noise.inner].read / noise.shot
            shift = shift + CANCELLATION * np.maximum(measured, 0)
            mean = mean - self.share * expected[noise.inner]
            measured = measured - self.share * inner.transmission

        self._mean = mean + shift
        self._measured = np.maximum(measured + shift, 0)
        self._positive_mean = np.maximum(self._mean, _FEWEST_PHOTONS * noise.shot)
        self._weights = _photons_in_air(likelihood, channel)

    def value(self) -> float:
        """Return ℓ."""
        y = self._measured
        m = self._positive_mean
        parabola = (self._mean - m) * (self._mean + m - 2 * y) / (2 * m)  # zero unless the mean has been raised to m
        return float(np.sum(self._weights * (special.kl_div(y, m) + parabola)))

    def slope(self) -> np.ndarray:
        """Return ∂ℓ/∂m = (m - y) / (m · shot) for each ray."""
        return self._weights * (self._mean - self._measured) / self._positive_mean

    def curvature(self) -> np.ndarray:
        """Return max(y, m) / (m² · shot) for each ray.

        That is Fisher's curvature, raised where more is measured than expected so that a step does not overshoot.
        """
        return self._weights * np.maximum(self._measured, self._positive_mean) / self._positive_mean**2


def _photons_in_air(likelihood: Likelihood, channel: int) -> np.ndarray:
    """Return 1 / shot, the photons that a transmission of 1 counts as. Bad rays have none, extrapolated ones fewer."""
    shot = likelihood.noises[channel].shot
    mask = likelihood.readings[channel].mask
    photons = 1 / shot if mask is None else mask / shot
    trust = likelihood.model.acquisition.set_of_channel(channel).trust
    return photons if trust is None else photons * trust


def value_and_slopes(likelihood: Likelihood, readings: Sequence[np.ndarray]) -> tuple[float, list[np.ndarray]]:
    """Return the sum of all channels' deviances, and its derivative by each of the model's `readings`.

    Those are g = -ln T for each channel, so ∂T/∂g = -T.
    """
    expected = [transmission_of(g) for g in readings]
    total = 0.0
    slopes = [np.zeros_like(transmission) for transmission in expected]
    for channel in range(len(expected)):
        deviance = Deviance(likelihood, channel, expected)
        total += deviance.value()
        slope = deviance.slope()
        slopes[channel] -= slope * expected[channel]
        if deviance.inner is not None:
            slopes[deviance.inner] += slope * deviance.share * expected[deviance.inner]
    return total, slopes


def transmission_of(g: np.ndarray) -> np.ndarray:
    """Return exp(-g) in double precision. It stays finite for the negative paths that a line search may try."""
    return np.exp(-np.maximum(g, _BRIGHTEST), dtype=float)
