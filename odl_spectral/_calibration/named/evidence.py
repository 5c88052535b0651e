"""Calibrating on a scan of which only some materials are known, by name.

The evidence is that air is empty, that the bulk reads as its material everywhere, and that features read as mixes of
it and another named one. With more channels than materials, each ray must also fit itself. All other pixels are free.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._compute.arrays import mix
from ..._errors import InputError
from ..._findings import warn
from ..._physics.calibration import Calibration
from ..._physics.materials import Material, resolve_names
from ..._scan.readings import Readings
from ..._statistics.likelihood import Likelihood
from ..._tomo.fbp import fbp
from ..averages import Tiles
from ..fit import Observations, fit_terms, solve_linear_model, whitening
from ..known import KnownObject
from ..prior import Prior
from ..terms import Terms
from .decomposition import Decomposer, Decomposition
from .features import FeatureEvidence, measure_means, observe_features
from .regions import Regions, find_body, find_regions
from .sketch import Sketch, make_sketch
from .targets import Targets, approximate_in_basis, find_targets

_ROUGH_STEPS = 8
_ROUGH_VIEWS = 30

_RELABEL = 0.7  # of a term's longest step: once one has moved so far, the regions are found anew

_BULK_TILES = 60
_AIR_TILES = 30
_FEWEST_PIXELS = 4  # in a tile
_RAY_TILES = (6, 24)  # along the views and the bins

# The least errors of a tile's mean. Those of images are shares of the bulk's attenuation.
_COMMON_ERROR = 2e-3  # in all channels
_OWN_ERROR = 6e-4  # in each
_AIR_ERRORS = 3.0  # times those, since air has the streaks of all edges
_RAY_ERROR = 1e-3  # in -ln transmission

_FEATURE_SMOOTHING = 0.7  # pixels, in the images that give each ray its mix of materials
_UNEVEN = 0.06  # of the bulk's attenuation: a fit that leaves it more uneven explains little
_OFF = 0.1  # and so does one that leaves its level off by more

_DIVERGED = 1e6  # in the basis images
_INSEPARABLE = (
    "the channels do not tell the materials apart behind this object, as when one has next to no photons; "
    "calibrate on a thinner object, or give known_basis"
)


def fit_by_names(likelihood: Likelihood, made_of: Sequence[Material | str]) -> list[Calibration]:
    """Fit the calibrations to a scan of an object that holds these materials, the bulk first."""
    model = likelihood.model
    if not isinstance(made_of, list | tuple) or not made_of:
        raise InputError(f'made_of must be a list such as ["water", "bone"], the bulk first, not {made_of!r}')
    named = resolve_names(made_of, model.materials)

    terms = Terms(model)
    prior = Prior(model, terms)
    evidence = NamedMaterials(likelihood, named, terms, prior)
    try:
        fitted = fit_terms(terms, prior, evidence.observe, evidence.rough_start())
    except np.linalg.LinAlgError:
        raise InputError(_INSEPARABLE) from None
    evidence.warn_of_doubts()
    fitted.warn_if_unsettled()
    terms.warn_of_limits(fitted.values)
    return terms.calibrations_with_uncertainty(fitted.values, fitted.covariance)


class NamedMaterials:
    """The evidence. It learns as it is observed: the last images are the next point to linearise at, and the regions
    are found anew in them whenever the terms have moved far.
    """

    def __init__(self, likelihood: Likelihood, named: Sequence[Material], terms: Terms, prior: Prior) -> None:
        """Start from the idea that the whole object is of the bulk."""
        self._named = named
        self._terms = terms
        self._prior = prior
        self._sketch = make_sketch(likelihood.scan)
        self._decomposer = Decomposer(self._sketch, terms, likelihood)
        self._bulk = approximate_in_basis(named[0], likelihood.model)
        self._clean_images = np.multiply.outer(self._bulk, self._find_silhouette())
        self._brightness = np.zeros(self._sketch.inside.shape)
        self._regions: Regions | None = None
        self._values_of_regions = np.zeros(len(terms))
        self._features = FeatureEvidence(observations=None, found=set())

    def _find_silhouette(self) -> np.ndarray:
        """Return the mask of the object, from the plain backprojection of the readings."""
        sketch = self._sketch
        image = fbp(sketch.data.mean(axis=0)[None], sketch.rays, sketch.model.grid, None)[0]
        body = find_body(image, sketch.inside)
        if not body.any():
            raise self._no_bulk()
        return body

    def _no_bulk(self) -> InputError:
        """Return the error for a scan in which the bulk cannot be found."""
        return InputError(f"the scan shows no flat region that could be '{self._named[0].name}'")

    def rough_start(self) -> np.ndarray:
        """Fit the terms as if the whole object were of the bulk. Images are no use until the spectra are near."""
        sketch = self._sketch
        views = np.s_[:: math.ceil(sketch.rays.view_count / _ROUGH_VIEWS)]
        paths = sketch.model.acquisition.paths(self._clean_images.astype(sketch.model.grid.dtype))
        readings = [Readings(data[views]) for data in sketch.data]
        guess = KnownObject(sketch.model, self._terms, [own[:, views] for own in paths], readings, is_guess=True)
        return fit_terms(self._terms, self._prior, guess.observe, np.zeros(len(self._terms)), _ROUGH_STEPS).values

    def observe(self, values: np.ndarray) -> list[Observations]:
        """Return the observations at these values of the terms."""
        sketch = self._sketch
        decomposition = self._decomposer.decompose(values, self._clean_images, self._bulk)
        if not np.abs(decomposition.images).max() < _DIVERGED:
            raise InputError(_INSEPARABLE)
        targets = find_targets(self._named, decomposition, ~sketch.clear)
        self._brightness = mix(targets.brightness, decomposition.images)
        regions = self._regions
        if regions is None or np.abs((values - self._values_of_regions) / self._terms.longest_steps).max() > _RELABEL:
            regions = find_regions(self._brightness, sketch.inside)
            self._values_of_regions = values
        if regions is None or not len(bulk_tiles := _tile(regions.bulk, _BULK_TILES)):
            raise self._no_bulk()
        self._regions = regions
        self._bulk = targets.values[0]
        self._clean_images = _clean(decomposition.images, regions, targets)

        least_covariance = targets.covariance(_COMMON_ERROR, _OWN_ERROR)
        groups = [_observe_tiles(bulk_tiles, decomposition, least_covariance, targets.values[0], targets.errors[0])]
        air_tiles = _tile(regions.air, _AIR_TILES)
        if len(air_tiles):
            nothing = np.zeros_like(targets.errors[0])
            groups.append(_observe_tiles(air_tiles, decomposition, _AIR_ERRORS**2 * least_covariance, 0.0, nothing))
        groups += _observe_rays(sketch, decomposition)
        if len(self._named) == 1:
            return groups

        known = solve_linear_model(self._terms, self._prior, values, groups)
        root = np.linalg.cholesky(least_covariance)
        of_tile = (root @ known.scatters[0] @ root.T, float(bulk_tiles.sizes.max()))
        features = measure_means(regions.features, decomposition, targets, *of_tile)
        cores = measure_means(regions.cores, decomposition, targets, *of_tile)
        self._features = observe_features(features, cores, targets, known)
        if self._features.observations is not None:
            groups.append(self._features.observations)
        return groups

    def warn_of_doubts(self) -> None:
        """Warn if the last images were truncated, did not show the bulk as named, or lacked another named material."""
        if self._sketch.is_truncated:
            warn(
                "the object is wider than the scanned circle, and the fit takes the bright rim of that for the "
                "scanner's; calibrate on an object that fits, or give known_basis"
            )
        regions = find_regions(self._brightness, self._sketch.inside)
        if regions is None:
            raise self._no_bulk()
        bulk = self._named[0].name
        missed_by = max(regions.unevenness, abs(regions.level - 1))
        if regions.unevenness > _UNEVEN or abs(regions.level - 1) > _OFF:
            warn(
                f"the fit explains little: the object still lies {missed_by:.1%} from '{bulk}'; check made_of, the "
                "spectra and the geometry"
            )
        for number, material in enumerate(self._named):
            if number and number not in self._features.found:
                warn(
                    f"no region of '{material.name}' was found in the scan, so the fit does not rest on it. Only "
                    f"'{bulk}' then reads right, and '{material.name}' may be hundreds of HU off"
                )


def _tile(mask: np.ndarray, count: int) -> Tiles:
    """Cut a mask into about so many tiles."""
    side = max(math.sqrt(mask.sum() / count), math.sqrt(2 * _FEWEST_PIXELS))
    counts = tuple(math.ceil(length / side) for length in mask.shape)
    return Tiles(mask, counts, fewest=max(_FEWEST_PIXELS, round(side**2 / 4)))


def _observe_tiles(
    tiles: Tiles, decomposition: Decomposition, covariance: np.ndarray, wanted: np.ndarray | float, errors: np.ndarray
) -> Observations:
    """Observe that tiles read the `wanted` values, which have these `errors` ``[material, nuisance]``.

    `covariance` is the least that the mean of a whole tile has.
    """
    to_errors = np.sqrt(tiles.sizes / tiles.sizes.max())[:, None, None] * whitening(covariance)
    residuals = tiles(decomposition.images) - wanted
    by_nuisances = np.broadcast_to(-errors, (len(tiles), *errors.shape))
    slopes = np.concatenate([tiles(decomposition.image_slopes), by_nuisances], axis=2)
    return Observations((to_errors @ residuals[..., None])[..., 0], to_errors @ slopes, tiles.neighbours)


def _observe_rays(sketch: Sketch, decomposition: Decomposition) -> list[Observations]:
    """Observe that the rays clear of the object fit, and also the others if there are more channels than materials."""
    masks = [sketch.clear]
    if len(sketch.data) > len(decomposition.images):
        masks.append(~sketch.clear)
    groups = []
    for mask in masks:
        tiles = Tiles(mask, _RAY_TILES, fewest=_FEWEST_PIXELS)
        if len(tiles):
            errors = np.sqrt(np.transpose([tiles.variances(own) for own in sketch.variances]) + _RAY_ERROR**2)
            residuals = tiles(decomposition.misfit) / errors
            slopes = tiles(decomposition.misfit_slopes) / errors[..., None]
            groups.append(Observations(residuals, slopes, tiles.neighbours))
    return groups


def _clean(images: np.ndarray, regions: Regions, targets: Targets) -> np.ndarray:
    """Return images of about the same brightness, in which the bulk has no noise and no amount is negative."""
    clean = np.multiply.outer(targets.values[0], mix(targets.brightness, images))
    clean *= ndimage.binary_dilation(regions.body, iterations=2)
    is_feature = regions.body & ~regions.bulk
    smooth = clean + ndimage.gaussian_filter(images - clean, _FEATURE_SMOOTHING, axes=(1, 2))
    clean[:, is_feature] = _nearest_non_negative(smooth[:, is_feature], targets.attenuations)
    return clean


def _nearest_non_negative(values: np.ndarray, attenuations: np.ndarray) -> np.ndarray:
    """Return the amounts ``[material, pixel]``, none negative, whose attenuation comes nearest to that of `values`.

    There are so few materials that every choice of them is tried.
    """
    wanted = attenuations @ values
    best = np.zeros_like(values)
    least_misfit = np.sum(wanted**2, axis=0)
    for is_present in itertools.product([False, True], repeat=len(values)):
        amounts = np.linalg.pinv(attenuations * is_present) @ wanted
        misfit = np.sum((attenuations @ amounts - wanted) ** 2, axis=0)
        is_better = (misfit < least_misfit) & (amounts[list(is_present)] >= 0).all(axis=0)
        best[:, is_better] = amounts[:, is_better]
        least_misfit[is_better] = misfit[is_better]
    return best
