"""What pixels cannot represent of a real object, as the residual shows it."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from ..._compute.arrays import combine, dot, mix, norm, ratio
from .likelihood_term import LikelihoodTerm

_UNFITTED = 0.75  # of the noise's variance, which stays in the residual where the images are free to follow it
_TAILS = 3.0  # the error sits on the few rays that graze edges, so the floor is this many times its mean variance
_FREER = 0.92  # edges follow the noise more than flat areas do, and leave this share as much of it
_GRAZING = 0.05  # of the rays
_BEND = [1, -2, 1]
_STEEPER, _MISFIT = 0.03, 0.15  # the usual size of each sign, on exact chords
_CHANCE = 0.6  # what the two add up to where only the prior makes the images miss the data
_AVERAGING = 0.06  # each neighbour's weight in a pixel's mean; it would be ⅛, but the prior takes half the overshoot


def edge_contrast(term: LikelihoodTerm, images: np.ndarray) -> np.ndarray:
    """The covariance of the materials' jumps, up to a factor. Each counts by its size in the best determined mix."""
    total = np.zeros((len(images), len(images)))
    for axis in range(1, images.ndim):
        jumps = np.diff(images, axis=axis).reshape(len(images), -1).astype(float)
        total += (jumps * (np.linalg.inv(term.root)[0] @ jumps) ** 2) @ jumps.T
    return total / max(float(np.trace(total)), 1e-300)


def _total(arrays: Iterable[np.ndarray]) -> float:
    return sum(float(array.sum(dtype=float)) for array in arrays)


def excess_misfit(term: LikelihoodTerm, residuals: Sequence[np.ndarray]) -> float:
    """The variance of the residual from bin to bin, over what the noise explains."""
    return ratio(_total(term.roughness(residuals)), _total(term.variances))


def grid_error(term: LikelihoodTerm, excess: float, contrast: np.ndarray) -> np.ndarray:
    """The covariance of the paths' error: that of the edges' `contrast`, scaled to explain what noise does not."""
    unexplained = max(excess - _UNFITTED, 0) * _total(term.variances)
    return _TAILS * ratio(unexplained, sum(dot(mix(contrast, slopes), slopes) for slopes in term.slopes)) * contrast


def sharpness(term: LikelihoodTerm, images: np.ndarray) -> float:
    """From 0 for data that were made from these very pixels, to 1 for an object with detail finer than they are.

    There are two signs of that: the data ask for steeper edges than the images have, and rays that graze an edge
    fit worse than others.
    """
    paths, axes = term.paths(images), (1, 2)  # the end slices of a volume are seen too poorly to tell
    residuals = term.residuals(paths)
    blur = term.along(
        term.paths(np.sum([ndimage.correlate1d(images, _BEND, axis, mode="nearest") for axis in axes], axis=0))
    )
    steeper = ratio(sum(map(dot, blur, residuals)), norm(blur) ** 2)
    grazing = np.mean([_grazing_misfit(term, n, part, residuals) for n, part in enumerate(paths)])
    return float(np.clip(steeper / _STEEPER + grazing / _MISFIT - _CHANCE, 0, 1))


def _grazing_misfit(term: LikelihoodTerm, ray_set: int, paths: np.ndarray, residuals: Sequence[np.ndarray]) -> float:
    """The misfit beyond the noise on the rays whose paths bend most from bin to bin, as a share of that bend."""
    variance, rows = term.variances[ray_set], [row for row, own in enumerate(term.set_of) if own == ray_set]
    bends = ndimage.correlate1d(
        paths, _BEND, term.acquisition.sets[ray_set].bin_axis % variance.ndim + 1, mode="nearest"
    )
    curvature = variance + sum(combine(term.slopes[row], bends) ** 2 for row in rows)
    misfit = np.sum([residuals[row] ** 2 for row in rows], axis=0)
    grazing = curvature > np.quantile(curvature, 1 - _GRAZING)
    if not grazing.any():
        return 0.0
    left = _FREER * min(ratio(float(misfit[~grazing].sum()), float(variance[~grazing].sum())), 1)
    return float(np.mean((misfit - left * variance)[grazing] / curvature[grazing]))


def pixel_means(images: np.ndarray, sharp: float) -> np.ndarray:
    """The projector interpolates between pixel centres, so values that fit a sharp edge overshoot on both sides.

    The mean of that interpolation over each pixel does not, and is what a pixel of a result stands for.
    """
    weight = _AVERAGING * sharp
    for axis in range(1, images.ndim):
        images = ndimage.correlate1d(images, [weight, 1 - 2 * weight, weight], axis, mode="nearest")
    return images


def halved(images: np.ndarray) -> np.ndarray:
    """The images on pixels half as wide."""
    return np.array([ndimage.zoom(image, 2, order=1, mode="nearest", grid_mode=True) for image in images])
