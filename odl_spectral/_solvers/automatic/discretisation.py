"""What pixels cannot represent of a real object, as the residual shows it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..._compute.arrays import combine, sampled
from ..terms.robust_likelihood import RobustLikelihood
from .tensors import smoothed

_LARGEST = 1 / 8  # ε: each neighbour's share in the mean of a linear interpolation over a pixel


def laplacian(images: np.ndarray) -> np.ndarray:
    """Of each slice of `images` ``[any, *image]``. The end slices of a volume are seen too poorly to include z."""
    total = np.zeros_like(images)
    for axis in (1, 2):
        jumps, lines = np.diff(images, axis=axis).swapaxes(0, axis), total.swapaxes(0, axis)
        lines[:-1] += jumps
        lines[1:] -= jumps
    return total


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A ray's paths through the pixels miss those through the object by about ε times the paths through ∇²x.

    Attributes
    ----------
    epsilon
        It is 0 for data that were made from these very pixels, 0.05 for a detector that blurs, and 0.12 for
        infinitely thin rays.
    covariance
        Of that miss, ``[material, material]``, as a mean over all rays.
    """

    epsilon: float
    covariance: np.ndarray

    def pixel_means(self, images: np.ndarray) -> np.ndarray:
        """The projector interpolates between pixel centres, so values that fit a sharp edge overshoot on both sides.

        The mean of that interpolation over each pixel does not, and is what a pixel of a result stands for.
        """
        return smoothed(images, self.epsilon)


def interpolated(means: np.ndarray, epsilon: float) -> np.ndarray:
    """The images of which these are the `pixel_means`. The cosine transform makes that filter diagonal."""
    axes = range(1, means.ndim)
    gains = math.prod(np.ix_(*(1 - 4 * epsilon * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in means.shape[1:])))
    return scipy.fft.idctn(scipy.fft.dctn(means, axes=axes) / gains, axes=axes).astype(means.dtype)


def discretisation(term: RobustLikelihood, images: np.ndarray, residuals: Sequence[np.ndarray]) -> Discretisation:
    """From a regression of the rays' squared residuals on their noise and on (B ∇²x)²."""
    columns, bends = [], []
    for n, paths in enumerate(term.changes(laplacian(images))):
        views = sampled(paths.shape[1:])
        sums = np.zeros((3, *paths[0, views].shape))
        for row in term.rows(n):
            sums[0] += residuals[row][views] ** 2
            sums[1] += term.variance(row, views)
            sums[2] += combine(term.slopes[row][:, views], paths[:, views]) ** 2
        columns.append(sums.reshape(3, -1))
        bends.append(paths[:, views].reshape(len(paths), -1).astype(float))
    (squares, noise, bent), bend = np.hstack(columns), np.hstack(bends)
    scale = noise.mean() + _LARGEST**2 * bent
    slope = np.linalg.lstsq(np.c_[noise / scale, bent / scale], squares / scale)[0][1]
    share = min(max(float(slope), 0.0), _LARGEST**2)
    return Discretisation(share**0.5, share * bend @ bend.T / bend.shape[1])
