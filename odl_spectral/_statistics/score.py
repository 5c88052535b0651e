"""What one channel adds to the score s and the Fisher information F of its rays.

At the paths p, a ray's reading t is expected to be the transmission T, and has the variance v = shot · T + read. With
the slopes D = -∂T/∂p, the sums over the ray's channels are::

    s = Σ D (T - t) / v,    F = Σ D Dᵀ / v

For Poisson counts these are the gradient of the log-likelihood and its covariance. They hold for readings of zero or
less too, which have no logarithm.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compute import threads
from .._compute.simd import kernel

CANCELLATION = 1e-4  # of a channel's counts: the least that a difference of nested channels can resolve in float32
LONGEST_STEP = 4.0  # in -ln transmission, that one reading may ask for; it acts where a few photons are unexpected

_CROSSOVER = 12.0  # photons; with fewer the residual is about the difference of counts, and with more of logarithms
_READ_CROSSOVER = 6.0  # standard deviations of read noise that are added, so that the logarithm's argument is positive
_LEAST_SHIFTED = 0.1  # of the shift: the least that a shifted reading counts as
_WORK_PER_RAY = 20  # steps, by which the number of threads is chosen


class LinearisedChannel(NamedTuple):
    """One channel's readings of some rays, and its model at their paths. All arrays are ``[ray]`` but `slopes`.

    Attributes
    ----------
    expected, measured
        The transmissions T and t.
    slopes
        ``[material, ray]``: D = -∂T/∂p, in 1/mm.
    good
        1 for a good reading, and 0 for one that is left out.
    shot, read
        The terms of the variance.
    """

    expected: np.ndarray
    measured: np.ndarray
    slopes: np.ndarray
    good: np.ndarray
    shot: np.ndarray
    read: np.ndarray


def subtract_inner(outer: LinearisedChannel, inner: LinearisedChannel, inner_share: np.ndarray) -> LinearisedChannel:
    """Return the `outer` channel without the photons of the `inner` one, wherever that one's reading is good.

    The difference has the quantum noise of the photons that are left, but the read noise of both channels.
    """
    share = inner_share * inner.good
    rounding_variance = outer.shot * CANCELLATION * outer.expected
    expected = outer.expected - share * inner.expected
    # If a threshold is not as stated, the share of the counts is not the model's, which may then expect fewer photons
    # than none. Raising the reading alike keeps the residual.
    lift = np.where(expected > 0, 0, CANCELLATION * outer.expected - expected)
    return outer._replace(
        expected=expected + lift,
        measured=outer.measured - share * inner.measured + lift,
        slopes=outer.slopes - share * inner.slopes,
        read=outer.read + rounding_variance + share**2 * inner.read,
    )


def add_channel(channel: LinearisedChannel, score: np.ndarray, information: np.ndarray) -> None:
    """Add a channel's terms to the `score` ``[material, ray]`` and `information` ``[material, material, ray]``."""
    ray_count = len(channel.expected)
    threads.run(_add_rays, ray_count, _WORK_PER_RAY * ray_count, channel=channel, score=score, information=information)


@kernel
def _add_rays(start: int, stop: int, channel: LinearisedChannel, score: np.ndarray, information: np.ndarray) -> None:
    """Add the terms of the rays from `start` to `stop`.

    The residual T - t is taken as (T + c) ln((T + c) / (t + c)), less its mean v / 2 (T + c) under the noise, for a
    small shift c. The two agree where t is within the noise of T. Far from there, the logarithm keeps a Gauss-Newton
    step from overshooting.
    """
    count = stop - start
    weights = np.empty(count)
    weighted_residuals = np.empty(count)
    for i in range(count):
        ray = start + i
        expected = max(np.float64(channel.expected[ray]), 1e-30)
        variance = channel.shot[ray] * expected + channel.read[ray]

        shift = _CROSSOVER * channel.shot[ray] + _READ_CROSSOVER * math.sqrt(channel.read[ray])
        shifted_expected = expected + shift
        shifted_measured = max(channel.measured[ray] + shift, _LEAST_SHIFTED * shift)
        residual = shifted_expected * math.log(shifted_expected / shifted_measured) - variance / (2 * shifted_expected)
        weighted_residuals[i] = channel.good[ray] * residual / variance

        # The reading asks for the step residual / T in -ln transmission. More information shortens it.
        shortening = max(1, -residual / (LONGEST_STEP * expected))
        weights[i] = channel.good[ray] / variance * shortening

    materials = len(channel.slopes)
    for row in range(materials):
        row_slopes = channel.slopes[row, start:stop]
        row_score = score[row, start:stop]
        for i in range(count):
            row_score[i] += row_slopes[i] * weighted_residuals[i]
        for column in range(materials):
            column_slopes = channel.slopes[column, start:stop]
            entry = information[row, column, start:stop]
            for i in range(count):
                entry[i] += weights[i] * row_slopes[i] * column_slopes[i]
