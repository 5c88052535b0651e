"""What pixels cannot represent of a real object, as the residual shows it."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from ..._compute.arrays import blocks, combine, dot, mix, norm, ratio, sampled
from ..terms.likelihood_term import LikelihoodTerm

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
    total, best = np.zeros((len(images), len(images))), np.linalg.inv(term.root)[0]
    for axis in range(1, images.ndim):
        along = np.diff(images, axis=axis).reshape(len(images), -1)
        for jumps in (along[:, block].astype(float) for block in blocks(along.shape[1:])):
            total += (jumps * (best @ jumps) ** 2) @ jumps.T
    return total / max(float(np.trace(total)), 1e-300)


def _total(arrays: Iterable[np.ndarray]) -> float:
    return sum(float(array.sum(dtype=float)) for array in arrays)


def excess_misfit(term: LikelihoodTerm, residuals: Sequence[np.ndarray]) -> float:
    """The variance of the residual from bin to bin, over what the noise explains."""
    return ratio(term.total(lambda row, views: _total([term.roughness(residuals, row, views)])), _total(term.variances))


def grid_error(term: LikelihoodTerm, excess: float, contrast: np.ndarray) -> np.ndarray:
    """The covariance of the paths' error: that of the edges' `contrast`, scaled to explain what noise does not."""
    unexplained = max(excess - _UNFITTED, 0) * _total(term.variances)
    seen = term.total(lambda row, views: dot(mix(contrast, term.slopes[row][:, views]), term.slopes[row][:, views]))
    return _TAILS * ratio(unexplained, seen) * contrast


def sharpness(term: LikelihoodTerm, images: np.ndarray, paths: Sequence[np.ndarray]) -> float:
    """From 0 for data that were made from these very pixels, to 1 for an object with detail finer than they are.

    There are two signs of that: the data ask for steeper edges than the images have, and rays that graze an edge
    fit worse than others.
    """
    residuals = [term.residual(paths, row, sampled(rays.shape)) for row, rays in enumerate(term.sets)]
    paths, axes = term.sampled_paths(paths), (1, 2)  # the end slices of a volume are seen too poorly to tell
    bends = np.add(*(ndimage.correlate1d(images, _BEND, axis, mode="nearest") for axis in axes))
    blur = term.along_sample(term.sampled_paths(term.paths(bends)))
    steeper = ratio(sum(map(dot, blur, residuals)), norm(blur) ** 2)
    grazing = np.mean([_grazing_misfit(term, n, part, residuals) for n, part in enumerate(paths)])
    return float(np.clip(steeper / _STEEPER + grazing / _MISFIT - _CHANCE, 0, 1))


def _grazing_misfit(term: LikelihoodTerm, ray_set: int, paths: np.ndarray, residuals: Sequence[np.ndarray]) -> float:
    """The misfit beyond the noise on the rays whose paths bend most from bin to bin, as a share of that bend."""
    views, rows = sampled(term.variances[ray_set].shape), term.rows(ray_set)
    variance = term.variances[ray_set][views]
    bends = ndimage.correlate1d(
        paths, _BEND, term.acquisition.sets[ray_set].bin_axis % variance.ndim + 1, mode="nearest"
    )
    curvature = variance + sum(combine(term.slopes[row][:, views], bends) ** 2 for row in rows)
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


def coarsened(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The means over pixels of this shape, if the images are `halved`."""
    return images if images.shape[1:] == shape else images.reshape(len(images), shape[0], 2, -1, 2).mean(axis=(2, 4))
