"""Finding the air, the bulk and the features in an image of the attenuation over the bulk's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._statistics.robust import robust_std
from ..averages import UNUSED

_SMOOTHING = 1.0  # pixels
_REACH = 2  # pixels by which backprojection blurs an edge

_BRIGHT = 0.995  # the quantile of the image that stands for its brightest part
_FAINTEST_BODY = 0.15  # of that, for a first estimate of the bulk's level
_SURFACE = 0.5  # of the bulk's level, at which the body ends
_AIR = 0.1  # of the bulk's level, within which air lies

_EDGE = 0.02  # of the bulk's level in each pixel: a slope that exceeds that of the noise by more is an edge
_QUIET = 0.3  # the quantile of the slopes in the body that stands for half that of the noise
_FAINTEST_FEATURE = 0.03  # of the bulk's level
_FEATURE_EVIDENCE = 4.0  # times the bulk's unevenness, by which a feature must differ from it
_CORE_SLOPE = 0.03  # of a feature's contrast in each pixel, below which it is level
_FEWEST_CORE_PIXELS = 5


@dataclass(frozen=True, eq=False)
class Regions:
    """Masks and labels ``[x, y]``, in which `UNUSED` marks the pixels that have none.

    Attributes
    ----------
    body
        All that is not air.
    air, bulk
        Their flat parts, away from any edge.
    features
        A label for each connected part that is brighter or darker than the bulk, with its blurred edge.
    cores
        A label for each level part of a feature.
    level
        The image's value in the bulk.
    unevenness
        The spread of that, over the level.
    """

    body: np.ndarray
    air: np.ndarray
    bulk: np.ndarray
    features: np.ndarray
    cores: np.ndarray
    level: float
    unevenness: float


def find_body(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the mask of the object, in an image of any scale that can be trusted `inside` a mask."""
    brightest = np.quantile(image[inside], _BRIGHT)
    is_object = inside & (image > _FAINTEST_BODY * min(brightest, 2 * _self_weighted_median(image[inside])))
    if not is_object.any():
        return is_object
    return inside & (image > _SURFACE * np.median(image[is_object]))


def _self_weighted_median(values: np.ndarray) -> float:
    """Return the value below which half of an image's sum lies. A small piece of metal does not move it far."""
    positive = np.sort(np.maximum(values, 0))
    sums = np.cumsum(positive)
    return float(positive[np.searchsorted(sums, sums[-1] / 2)])


def find_regions(image: np.ndarray, inside: np.ndarray) -> Regions | None:
    """Divide an image up, or return None if it has no flat part that could be the bulk."""
    smooth = ndimage.gaussian_filter(image, _SMOOTHING)
    body = find_body(smooth, inside)
    if not body.any():
        return None
    slope = ndimage.gaussian_gradient_magnitude(image, _SMOOTHING)
    least_edge = _EDGE * np.median(smooth[body]) + 2 * np.quantile(slope[body], _QUIET)
    flat = inside & ~ndimage.binary_dilation(slope > least_edge)
    if not (flat & body).any():
        return None

    level = float(np.median(smooth[flat & body]))
    contrast = smooth / level - 1
    unevenness = float(robust_std(contrast[flat & body]))
    least_contrast = max(_FAINTEST_FEATURE, _FEATURE_EVIDENCE * unevenness)
    bulk = flat & body & (np.abs(contrast) < least_contrast)
    # A cavity may hold foam or lung, and has the glare of all around it. So only the air outside counts.
    is_enclosed = ndimage.binary_fill_holes(ndimage.binary_opening(body, iterations=_REACH))
    air = flat & (np.abs(smooth) < _AIR * level) & ~is_enclosed

    # A pixel that has some air in it lies on no line between two materials.
    interior = ndimage.binary_erosion(body, iterations=_REACH + 1)
    features = _label_features(contrast * interior, least_contrast)
    is_level = slope < np.maximum(least_edge / 2, _CORE_SLOPE * level * np.abs(contrast))
    cores = _label_cores(is_level & interior & (np.abs(contrast) > least_contrast))
    features = _split_between_cores(features, cores)
    return Regions(body, air, bulk, np.where(interior, features, UNUSED), cores, level, unevenness)


def _label_features(contrast: np.ndarray, least_contrast: float) -> np.ndarray:
    """Label the connected parts of one sign that exceed the least contrast, and the pixels nearest to each."""
    bright, count = ndimage.label(contrast > least_contrast)
    dark, _ = ndimage.label(contrast < -least_contrast)
    labels = np.where(dark > 0, dark + count, bright)
    if not labels.any():
        return np.full(labels.shape, UNUSED)
    distances, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    return np.where(distances <= _SMOOTHING, labels[tuple(nearest)] - 1, UNUSED)


def _label_cores(is_level: np.ndarray) -> np.ndarray:
    """Label the connected parts of a mask that are too large to be just the top of a blurred detail."""
    labels, _ = ndimage.label(is_level)
    is_large = np.bincount(labels.ravel()) >= _FEWEST_CORE_PIXELS
    return np.where(is_level & is_large[labels], labels - 1, UNUSED)


def _split_between_cores(features: np.ndarray, cores: np.ndarray) -> np.ndarray:
    """Give the pixels of a feature with several cores, such as inserts whose edges touch, to the nearest of those."""
    if cores.max() == UNUSED:
        return features
    nearest = tuple(ndimage.distance_transform_edt(cores == UNUSED, return_distances=False, return_indices=True))
    has_core = (features != UNUSED) & (features[nearest] == features)
    return np.where(has_core, features.max() + 1 + cores[nearest], features)
