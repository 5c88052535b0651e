"""The negative log-likelihood of the readings, exactly, and its derivatives."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .likelihood import CANCELLATION, Likelihood

_LEAST = 1e-3  # expected photons, below which the deviance goes on as a parabola


class Deviance:
    """One channel's readings as shifted Poisson counts (Yavuz and Fessler, 1996).

    A reading t with the mean T and the variance `shot` · T + `read` counts as (t + c) / shot photons, with
    c = read / shot. A channel that counts another's photons too has those subtracted first.

    Attributes
    ----------
    share
        Of the `inner` channel, that is subtracted.
    """

    def __init__(self, likelihood: Likelihood, channel: int, expected: Sequence[np.ndarray]) -> None:
        """`expected` has each channel's transmission under the model."""
        noise, part = likelihood.noises[channel], likelihood.readings[channel]
        mean, measured, shift = expected[channel], part.transmission, noise.read / noise.shot
        self.inner, self.share = noise.inner, np.zeros(())
        if noise.inner is not None and noise.inner_share is not None:
            other = likelihood.readings[noise.inner]
            self.share = noise.inner_share * (True if other.mask is None else other.mask)
            shift = shift + self.share**2 * likelihood.noises[noise.inner].read / noise.shot
            shift = shift + CANCELLATION * np.maximum(measured, 0)
            mean, measured = mean - self.share * expected[noise.inner], measured - self.share * other.transmission
        self._mean, self._measured = mean + shift, np.maximum(measured + shift, 0)
        self._held = np.maximum(self._mean, _LEAST * noise.shot)
        self._photons = (True if part.mask is None else part.mask) / noise.shot
        if (trust := likelihood.model.acquisition.sets[likelihood.model.acquisition.set_of[channel]].trust) is not None:
            self._photons = self._photons * trust

    def value(self) -> float:
        measured, held = self._measured, self._held
        below = (self._mean - held) * (self._mean + held - 2 * measured) / (2 * held)
        return float(np.sum(self._photons * (special.kl_div(measured, held) + below)))

    def slope(self) -> np.ndarray:
        """With respect to the mean."""
        return self._photons * (self._mean - self._measured) / self._held

    def curvature(self) -> np.ndarray:
        """Fisher's, raised where more is measured than expected, so that a step on it does not overshoot."""
        return self._photons * np.maximum(self._measured, self._held) / self._held**2


def value_and_slopes(likelihood: Likelihood, readings: Sequence[np.ndarray]) -> tuple[float, list[np.ndarray]]:
    """The sum over all channels where the model gives these `readings`, and its derivative with respect to them."""
    expected = [transmitted(g) for g in readings]
    total, slopes = 0.0, [np.zeros_like(part) for part in expected]
    for n in range(len(expected)):
        deviance = Deviance(likelihood, n, expected)
        total, slope = total + deviance.value(), deviance.slope()
        slopes[n] -= slope * expected[n]
        if deviance.inner is not None:
            slopes[deviance.inner] += slope * deviance.share * expected[deviance.inner]
    return total, slopes


def transmitted(g: np.ndarray) -> np.ndarray:
    """exp(-g), which stays finite for the negative paths that a line search may try."""
    return np.exp(-np.maximum(g, -100), dtype=float)
