"""How a run from zero starts: at the solution for half the resolution, or else with two rounds of a special kind."""

import dataclasses
import functools
import math

import numpy as np

from ..._compute.blockwise import compute_in_blocks
from ..._model.equivalent import waterlike
from ..._scan.resampling import Binning, Selection
from ..._scan.scan import ArrayScan
from ..._statistics.likelihood import Likelihood
from ..._statistics.ray_fit import fit_by_likelihood
from ..._tomo.grid import Grid
from .round import INNER_ITERATIONS, Round
from .settings import Settings

_FEWEST_TO_HALVE = 56  # pixels across, and bins: a smaller problem starts from zero
_FEWEST_ALONG_Z = 4  # slices, and detector rows: fewer are kept as they are
_COARSE_TOLERANCE = 2e-3  # at the lower resolutions, whose solutions are only starts
COARSE_ITERATIONS = 150  # the cap on the iterations at each lower resolution
_INITIAL_ROUNDS = 2  # after which the images are close enough to linearise at
_FIRST_WEIGHT = 0.1  # on the penalty in the first round, whose majoriser knows of no edges yet


def can_halve(likelihood: Likelihood) -> bool:
    """Return whether a run can start from half the resolution, which takes the built-in projector and enough pixels."""
    acquisition = likelihood.model.acquisition
    pixels = min(likelihood.model.grid.shape[:2])
    bins = min(shape[-1] for shape in acquisition.shapes)
    return acquisition.can_change_grid and min(pixels, bins) >= _FEWEST_TO_HALVE


def halve_resolution(likelihood: Likelihood, settings: Settings) -> tuple[Likelihood, Settings]:
    """Return the likelihood and the settings of the same problem with pixels and cells twice as wide."""
    coarse_likelihood = likelihood.for_scan(halve_scan(likelihood.scan))
    coarse_shape = coarse_likelihood.model.grid.shape
    coarse_settings = dataclasses.replace(
        settings,
        support=downsample_support(settings.support, coarse_shape),
        window=_downsample_window(settings.window, settings.support.shape, coarse_shape),
        tolerance=_COARSE_TOLERANCE,
    )
    return coarse_likelihood, coarse_settings


def halve_scan(scan: ArrayScan) -> ArrayScan:
    """Return the scan with pixels and cells twice as wide, and with every other view if there are plenty."""
    fine = scan.model.grid
    halves_slices = fine.ndim == 3 and fine.shape[2] >= _FEWEST_ALONG_Z
    factors = [2, 2, 2 if halves_slices else 1]
    coarse = _coarsen_grid(fine, factors[: fine.ndim])

    selections = []
    binnings = []
    for ray_set in scan.model.acquisition.sets:
        has_views_to_spare = ray_set.shape[0] >= 2 * coarse.shape[0]  # one must be left for each pixel across
        halves_rows = halves_slices and ray_set.shape[1] >= _FEWEST_ALONG_Z
        selections.append(Selection(views=slice(None, None, 2 if has_views_to_spare else 1)))
        binnings.append(Binning(bins=2, rows=2 if halves_rows else 1))
    halved = scan.select(selections).bin(binnings, coarse)

    # Readings whose rows could be halved go on in double precision, in which the initial rounds then fit each ray.
    readings = []
    for own, shape in zip(halved.readings, scan.model.acquisition.shapes, strict=True):
        has_many_rows = len(shape) == 3 and shape[1] >= _FEWEST_ALONG_Z
        readings.append(own.in_precision(float) if has_many_rows else own)
    return halved.with_readings(readings)


def _coarsen_grid(grid: Grid, factors: list[int]) -> Grid:
    """Return pixels that each cover so many of the grid's along each axis, from its first corner on."""
    axes = []
    for centres, side, factor in zip(grid.axes, grid.cell_sides, factors, strict=True):
        count = math.ceil(len(centres) / factor)
        axes.append(centres[0] + side * ((factor - 1) / 2 + factor * np.arange(count)))
    return Grid(tuple(axes), grid.cell_sides * factors, grid.dtype)


def downsample_support(support: np.ndarray, coarse_shape: tuple[int, ...]) -> np.ndarray:
    """Return the coarse pixels that hold any pixel of `support`. Each axis is either halved or kept."""
    for axis, count in enumerate(coarse_shape):
        if count < support.shape[axis]:
            support = np.logical_or.reduceat(support, 2 * np.arange(count), axis)
    return support


def _downsample_window(
    window: tuple[slice, ...], shape: tuple[int, ...], coarse_shape: tuple[int, ...]
) -> tuple[slice, ...]:
    """Return the coarse pixels that hold any pixel of `window`. Each axis is either halved or kept."""
    coarse_window = []
    for axis, part in enumerate(window):
        pixels = range(shape[axis])[part]
        factor = 2 if coarse_shape[axis] < shape[axis] else 1
        coarse_window.append(slice(pixels.start // factor, math.ceil(pixels.stop / factor)))
    return tuple(coarse_window)


def upsample(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate coarse `images` ``[any, *image]`` linearly onto the fine grid of this `shape`."""

    def upsample_block(block: slice) -> np.ndarray:
        """Return the fine images for a block of their first axis."""
        values = images
        for axis, count in enumerate(shape, start=1):
            if images.shape[axis] < count:
                pixels = np.arange(count)[block] if axis == 1 else np.arange(count)
                values = _interpolate_axis(values, pixels, axis)
        return values

    return compute_in_blocks(upsample_block, shape, 1)


def _interpolate_axis(coarse: np.ndarray, pixels: np.ndarray, axis: int) -> np.ndarray:
    """Return the values at these fine `pixels` along `axis`. Each lies a quarter of a coarse pixel off its centre."""
    nearest = pixels // 2
    side = np.where(pixels % 2 == 0, -1, 1)
    second_nearest = np.clip(nearest + side, 0, coarse.shape[axis] - 1)
    return 0.75 * coarse.take(nearest, axis) + 0.25 * coarse.take(second_nearest, axis)


class InitialRounds:
    """The first two rounds of a run whose images are still too far off to linearise at.

    They are linearised at each ray's own maximum-likelihood estimate, and do not extrapolate. The first keeps its first
    majoriser, with a tenth of the weight. After each, pixels that the data leave open get a plausible value.

    Attributes
    ----------
    iterations
        How many inner iterations these rounds take together. It is 0 in a run that skips them.
    """

    def __init__(self, likelihood: Likelihood, support: np.ndarray) -> None:
        self._likelihood = likelihood
        self._support = support
        self._fit_rays = functools.cache(fit_by_likelihood)
        self.iterations = _INITIAL_ROUNDS * INNER_ITERATIONS

    def skip(self) -> None:
        """Leave these rounds out, for a start that already fits the data."""
        self.iterations = 0

    def include(self, iteration: int) -> bool:
        """Return whether the inner iteration of this number, counted from 0, belongs to these rounds."""
        return iteration < self.iterations

    def is_in_first(self, iteration: int) -> bool:
        """Return whether the inner iteration of this number belongs to the first of these rounds."""
        return self.include(iteration) and iteration < INNER_ITERATIONS

    def linearisation_points(self, likelihood: Likelihood) -> list[np.ndarray]:
        """Return each ray's own estimate of its paths in mm, ``[material, *rays]`` for each set of rays."""
        return self._fit_rays(likelihood)

    def majorise(self, current: Round, iteration: int) -> None:
        """Renew the majoriser of the `current` round for this iteration, unless it is one that is kept."""
        if iteration == 0:
            current.majorise(extrapolation=0.0, weight=_FIRST_WEIGHT)
        elif not self.is_in_first(iteration):
            current.majorise(extrapolation=0.0)

    def end_round(self, images: np.ndarray, is_seen: np.ndarray, iteration: int) -> np.ndarray:
        """Return the `images` of the round that ends with this iteration, filled in where the data leave them open.

        `images` may be overwritten. `is_seen` is a boolean image of the pixels that enough rays see.
        """
        if self.is_in_first(iteration) and self._support.ndim == 3:
            images = extend_to_ends(images, is_seen) * self._support
        if self._likelihood.model.acquisition.has_narrow_channel():
            fill_rim_with_water(images, self._likelihood)
        if not self.include(iteration + 1):
            self._fit_rays.cache_clear()  # the estimates are as large as the scan
        return images


def extend_to_ends(volumes: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Return `volumes` ``[material, x, y, z]`` with the outermost seen voxels repeated to both ends along z.

    Left empty, the ends would give the object a false edge, which the penalty would keep.
    """
    slices = is_seen.shape[2]
    first_seen = is_seen.argmax(axis=2, keepdims=True)
    last_seen = slices - 1 - is_seen[..., ::-1].argmax(axis=2, keepdims=True)
    sources = np.clip(np.arange(slices), first_seen, last_seen)
    return np.take_along_axis(volumes, sources[None], axis=3)


def fill_rim_with_water(images: np.ndarray, likelihood: Likelihood) -> None:
    """Replace the pixels outside the smallest field of view by water of the same attenuation, in place.

    Smoothing alone would carry the mix of materials out into the air, from where it takes long to return.
    """
    model = likelihood.model
    radii = [np.inf if rays is None else rays.scanned_radius for rays in model.acquisition.rays]
    narrowest_rays = model.acquisition.rays[np.argmin(radii)]
    assert narrowest_rays is not None
    is_outside = model.grid.distance_from(narrowest_rays.axis) > min(radii)
    rim = np.broadcast_to(is_outside, images.shape[1:])

    mu = likelihood.mean_attenuations[np.argmax(radii)]  # under the channel that sees the rim
    water = waterlike(model)
    attenuation = mu @ images[:, rim]
    images[:, rim] = 0
    images[water, rim] = attenuation / mu[water]
