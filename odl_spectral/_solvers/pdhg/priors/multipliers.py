"""Choosing TV bounds from the data.

A bound is hard to guess, because the image error rises steeply on both sides of the best one. Its Lagrange
multiplier is not: it has to match the noise that the data term pushes into the image. So the solver sets the
multiplier from its own residual, as the square-root lasso does, and reports the bound that this implies.
On noiseless data the residual is what the pixel grid cannot fit, and that is treated like noise.
"""

from collections.abc import Sequence

import numpy as np

from ...._compute.arrays import mix, norm
from ..terms.data_term import DataTerm

_STRONGEST = 3.0  # the most by which streaks raise a multiplier; more would erase small inserts


def noise_multipliers(
    term: DataTerm,
    residuals: Sequence[np.ndarray],
    rows: np.ndarray,
    whitening: np.ndarray,
    support: np.ndarray,
    water: int,
) -> np.ndarray:
    """A multiplier for the image that each of `rows` mixes, from the RMS of backprojected noise."""
    # Differences drop the smooth misfit of a wrong spectrum, and random signs make the rest white.
    rng, noise = np.random.default_rng(0), []
    for residual, rays in zip(residuals, term.sets, strict=True):
        signs = 1 - 2 * rng.integers(2, size=residual.shape, dtype=np.int8)
        noise.append((residual - np.roll(residual, 1, rays.bin_axis)) * signs * 0.5**0.5)
    pushes = term.transpose(noise)[:, support]
    if not pushes.any():
        return np.zeros(len(rows))

    # Split the push among the constrained images, by least squares in the whitened metric.
    scales = np.sqrt(np.maximum(np.diag(rows @ whitening @ rows.T), 1e-300))[:, None]
    unit = rows / scales
    multipliers = _rms(mix(np.linalg.pinv(unit @ whitening @ unit.T, rcond=1e-9) @ unit @ whitening / scales, pushes))
    # Shares of opposite sign cancel in the push, but add up at an edge. Together they may resist an edge in
    # water no more than the noise pushes it.
    resisted = np.abs(rows[:, water])
    if resisted.any():
        multipliers[resisted > 0] *= min(1.0, float(_rms(pushes[water]) / (resisted @ multipliers)))
    return min(_peakedness(noise), _STRONGEST) * multipliers


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=-1, dtype=float))


def _peakedness(noise: Sequence[np.ndarray]) -> float:
    """1 for even Gaussian noise. Misfit that sits on a few rays draws streaks, and needs more than its RMS."""
    total = sum(float(np.abs(part).sum(dtype=float)) for part in noise)
    return 2 / np.pi * sum(map(np.count_nonzero, noise)) * (norm(noise) / total) ** 2
