"""What pixels cannot represent of a real object, as the residual shows it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..._compute import scratch
from ..._compute.arrays import combine, ratio
from ..._compute.blockwise import gathered
from ..._errors import InputError
from ..._types import Views
from ..terms.robust_likelihood import RobustLikelihood, squares
from .penalty import NOT_FINITE
from .tensors import smoothed

_LARGEST = 1 / 8  # ε: each neighbour's share in the mean of a linear interpolation over a pixel
_REGRESSED = 2**17  # rays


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
        return smoothed(images, self.epsilon, scratch.empty)


def interpolated(means: np.ndarray, epsilon: float) -> np.ndarray:
    """The images of which these are the `pixel_means`. The cosine transform makes that filter diagonal."""
    axes = range(1, means.ndim)
    gains = math.prod(np.ix_(*(1 - 4 * epsilon * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in means.shape[1:])))
    return scipy.fft.idctn(scipy.fft.dctn(means, axes=axes) / gains, axes=axes).astype(means.dtype)


@dataclass(frozen=True, eq=False)
class Survey:
    """What some of the rays show: the mean of W up to a factor, and `misfit`, the data term over the norm of d.

    That is for one ray, and grows as the root of their number.
    """

    discretisation: Discretisation
    mean_weight: np.ndarray
    misfit: float


def surveyed(term: RobustLikelihood, images: np.ndarray) -> Survey:
    """ε is from a regression of the rays' squared residuals on their noise and on (B ∇²x)²."""
    count, sets, found = len(images), term.acquisition.sets, dict[tuple[int, int], tuple[np.ndarray, ...]]()
    step = (sum(math.prod(rays.shape) for rays in sets) // _REGRESSED) | 1

    def both(run: slice) -> np.ndarray:
        first = max(run.start - 1, 0)
        bends = laplacian(images[:, first : run.stop + 1])[:, run.start - first : run.stop - first]
        return np.concatenate([images[:, run], bends])

    def look(n: int, views: Views, paths: np.ndarray) -> None:
        slopes, residuals, own, bends = (
            part.reshape(*part.shape[: part.ndim - paths.ndim + 1], -1)[..., ::step].astype(float)
            for part in (*term.rows(n, views, paths[:count]), paths[:count], term.blurred(n, paths[count:]))
        )
        kept, by_material = np.array([squares(term.root, row) for row in slopes]), slopes.swapaxes(0, 1)
        targets = combine(by_material, own) - residuals
        columns = residuals**2, np.where(kept > 0, 1 - kept, 0), combine(by_material, bends) ** 2, targets**2
        first = int(np.arange(sets[n].shape[0])[views][0])
        found[n, first] = np.sum(columns, axis=1), bends, by_material.reshape(count, -1)

    term.acquisition.through(gathered(both, images.shape[1:], 1), 0, look)
    (misses, noise, bent, size), bend, slopes = map(np.hstack, zip(*map(found.get, sorted(found)), strict=True))
    if not np.isfinite(misses).all():
        raise InputError(NOT_FINITE)
    scale = noise.mean() + _LARGEST**2 * bent
    slope = np.linalg.lstsq(np.c_[noise / scale, bent / scale], misses / scale)[0][1]
    share = min(max(float(slope), 0.0), _LARGEST**2)
    return Survey(
        Discretisation(share**0.5, share * bend @ bend.T / bend.shape[1]),
        slopes @ slopes.T / slopes.shape[1],
        ratio(float(misses.mean()) / 2, math.sqrt(size.mean())),
    )
