"""What pixels cannot represent of a real object, as the residual shows it."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..._compute import scratch
from ..._compute.arrays import combine, ratio
from ..._compute.blockwise import gathered, with_neighbours
from ..._errors import InputError
from ..._model.acquisition import Acquisition, over_blocks
from .data_term import RobustLikelihood, squares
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


def surveyed(term: RobustLikelihood, images: np.ndarray, paths: Sequence[np.ndarray]) -> tuple[Discretisation, float]:
    """ε is from a regression of the rays' squared residuals on their noise and on (B ∇²x)².

    The second value is the data term over the norm of d. That is for one ray, and grows as the root of their number.
    """
    acquisition = term.acquisition
    bends = acquisition.projector.forward(
        gathered(functools.partial(with_neighbours, lambda run: laplacian(images[:, run])), images.shape[1:], 1)
    )

    def look(n: int, views: slice, own: np.ndarray) -> list[np.ndarray]:
        return [*term.rows(n, views, own), own, term.blurred(n, bends[n][:, views])]

    sums, misses_of_paths = [], []
    for slopes, residuals, own, bend in _of_some_rays(acquisition, paths, look):
        kept, by_material = np.array([squares(term.root, row) for row in slopes]), slopes.swapaxes(0, 1)
        targets = combine(by_material, own) - residuals
        columns = residuals**2, np.where(kept > 0, 1 - kept, 0), combine(by_material, bend) ** 2, targets**2
        sums.append(np.sum(columns, axis=1))
        misses_of_paths.append(bend)
    (misses, noise, bent, size), bend = np.hstack(sums), np.hstack(misses_of_paths)
    scale = noise.mean() + _LARGEST**2 * bent
    slope = np.linalg.lstsq(np.c_[noise / scale, bent / scale], misses / scale)[0][1]
    share = min(max(float(slope), 0.0), _LARGEST**2)
    found = Discretisation(share**0.5, share * bend @ bend.T / bend.shape[1])
    return found, ratio(float(misses.mean()) / 2, math.sqrt(size.mean()))


def mean_weight(term: RobustLikelihood, paths: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of the rays' W, up to a factor."""
    parts = _of_some_rays(term.acquisition, paths, lambda *place: term.rows(*place)[:1])
    slopes = np.hstack([row for (part,) in parts for row in part])
    return slopes @ slopes.T / slopes.shape[1]


def _of_some_rays(
    acquisition: Acquisition,
    paths: Sequence[np.ndarray],
    function: Callable[[int, slice, np.ndarray], Sequence[np.ndarray]],
) -> list[list[np.ndarray]]:
    """For each block of views, the arrays ``[..., ray]`` that `function` makes of their paths."""
    step = (sum(math.prod(rays.shape) for rays in acquisition.sets) // _REGRESSED) | 1

    def some(n: int, views: slice) -> list[np.ndarray]:
        own = np.ascontiguousarray(paths[n][:, views])
        parts = [part.reshape(*part.shape[: 1 - own.ndim], -1)[..., ::step] for part in function(n, views, own)]
        if not all(np.isfinite(part).all() for part in parts):
            raise InputError(NOT_FINITE)
        return [part.astype(float) for part in parts]

    return over_blocks(some, acquisition.sets)
