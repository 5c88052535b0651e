"""A small copy of a scan, linearised at a result, in which to see what no image can fit."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._compute.arrays import bin_along, dot
from ..._compute.blockwise import compute_in_blocks, of_views, with_neighbours
from ..._compute.cosine import filter_slices, frequencies
from ..._model.acquisition import Acquisition, RaySet
from ..._model.forward import Tangent
from ..._preprocess.problem import Problem
from ..._scan.resampling import Binning, Selection
from ..._statistics.likelihood import Likelihood
from ..._tomo.grid import Grid
from ..._tomo.heights import height_ranges
from ..._tomo.orbit import TURN
from ..._tomo.rays import Rays
from ..fit import ENOUGH_COUNTS, Fit

#: One array ``[view, row, bin]`` for each channel, in the shapes of the samples, or arrays that broadcast against them.
Sinograms = Sequence[np.ndarray]

_MOST_VIEWS = 120  # in each turn
_MOST_BINS = 64
_MOST_CONE_BINS = 32
_FEWEST_BINS = 8
_MOST_ROWS = 24
_FEWEST_ROWS = 4

_LEVEL_SURFACE = 0.1  # of the signal: a step between rows that is a surface, and no slope
_NOISY_STEP = 4  # times the median step between rows, which noise may reach
_DARKEST = 20  # in -ln transmission

_MOST_RADIUS = 0.68  # of the distance to the source, so that the image's corners stay clear of it
_RIDGE = 1e-6  # for materials that the rays hardly tell apart
_BLUR = 1.0  # of the merged bins, under which the coarse pixels' own error hides
_STEPS = 40  # of conjugate gradients


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Some views of one channel, with cells merged. Arrays are ``[view, row, bin]``.

    Attributes
    ----------
    views
        Their numbers in the scan.
    used
        The readings that count.
    g, residual
        What the model gives, and by how much the data exceed that.
    noise
        A draw of the noise model's noise, or of white noise as rough as the residual if that is more.
    paths, slopes
        ``[material, ...]``: the result's, and the derivative of `g` there.
    g_in_all_views
        `g` with the views that are left out.
    """

    rays: Rays
    views: np.ndarray
    used: np.ndarray
    g: np.ndarray
    residual: np.ndarray
    noise: np.ndarray
    paths: np.ndarray
    slopes: np.ndarray
    g_in_all_views: np.ndarray


def take_sample(problem: Problem, likelihood: Likelihood, channel: int, paths: np.ndarray, fit: Fit) -> Sample:
    """Return the sample of a channel, at the result's `paths`."""
    rays = problem.scan.model.acquisition.rays[channel]
    assert rays is not None
    selection, binning = _choose_sample(rays)

    def merge_cells(views: slice) -> np.ndarray:
        """Return the tables of some views for the merged cells. A step between rows needs the neighbouring views."""
        tables = with_neighbours(lambda wider: _tabulate(problem, likelihood, channel, paths, fit, wider), views)
        with_rows = tables if rays.is_cone else tables[:, :, None]
        return bin_along(bin_along(with_rows, binning.rows, -2), binning.bins, -1)

    in_all_views = compute_in_blocks(merge_cells, paths.shape[1:], 1)
    tables = in_all_views[:, selection.views]
    g, share_used, residual, variance = tables[:4]
    own_paths, slopes = np.split(tables[4:], 2)
    draw = np.random.default_rng(channel).standard_normal(g.shape, "float32")
    sampled_rays = binning.ray_set(selection.ray_set(RaySet(rays, rays.shape))).rays
    assert sampled_rays is not None
    return Sample(
        rays=sampled_rays,
        views=np.arange(rays.view_count)[selection.views],
        used=share_used > 0.5,
        g=g,
        residual=residual / np.maximum(share_used, 1e-6),
        noise=np.sqrt(variance / (binning.rows * binning.bins)) * draw,
        paths=own_paths,
        slopes=slopes,
        g_in_all_views=in_all_views[0],
    )


def _choose_sample(rays: Rays) -> tuple[Selection, Binning]:
    """Return which views are kept and which cells are merged. There must be more views than an image needs."""
    turns = 1
    if rays.is_cone:
        turns = max(1, round(np.ptp(np.unwrap(np.arctan2(*rays.source.T))) / TURN))
    stride = math.ceil(rays.view_count / (_MOST_VIEWS * turns))
    kept_views = math.ceil(rays.view_count / stride)
    most_bins = min(_MOST_CONE_BINS if rays.is_cone else _MOST_BINS, 2 * kept_views // 3)
    bins = math.ceil(rays.shape[-1] / max(most_bins, _FEWEST_BINS))
    rows = 1
    if rays.is_cone:
        row_count = rays.shape[1]
        rows = min(max(bins, math.ceil(row_count / _MOST_ROWS)), max(row_count // _FEWEST_ROWS, 1))
    return Selection(slice(None, None, stride)), Binning(bins, rows)


def _tabulate(
    problem: Problem, likelihood: Likelihood, channel: int, paths: np.ndarray, fit: Fit, views: slice
) -> np.ndarray:
    """Return for some views: g, whether a reading is used, its residual if so, its variance, the paths, the slopes."""
    readings = Selection(views).readings(problem.scan.readings[channel])
    paths = np.ascontiguousarray(paths[:, views])
    g, slopes = likelihood.predict(channel, paths)

    used = np.zeros(g.shape, bool)
    used[likelihood.model.acquisition.set_of_channel(channel).measured] = True
    used &= readings.good
    if readings.photons is not None:
        used &= g < np.log(readings.photons / ENOUGH_COUNTS)
    if g.ndim == 3:  # no voxels fit the rays that graze a level surface
        steps = np.maximum(*(ndimage.morphological_gradient(values, (1, 3, 1)) for values in (readings.data, g)))
        of_noise = _NOISY_STEP * np.median(steps[:, ::3, ::3])
        used &= ndimage.maximum_filter1d(steps, 3, axis=0) < _LEVEL_SURFACE * fit.signal + of_noise

    darkness = np.exp(np.minimum(g, _DARKEST))
    noise = likelihood.noises[channel].map_arrays(lambda values: of_views(values, views, g.ndim))
    variance = np.minimum(np.maximum(noise.shot * darkness + noise.read * darkness**2, fit.noise**2), 1)
    return np.array([g, used, (readings.data - g) * used, variance, *paths, *slopes], g.dtype)


class Coarse:
    """The `samples` of all channels of a `problem`, with coarse images that are free to change."""

    def __init__(
        self, problem: Problem, likelihood: Likelihood, fitted: Sequence[np.ndarray], fits: Sequence[Fit]
    ) -> None:
        """Take the samples at each channel's `fitted` paths."""
        self.problem = problem
        self.likelihood = likelihood
        pairs = enumerate(zip(fitted, fits, strict=True))
        self.samples = [take_sample(problem, likelihood, channel, paths, fit) for channel, (paths, fit) in pairs]
        self._tangent = self.tangent([sample.rays for sample in self.samples])

    def tangent(self, all_rays: Sequence[Rays]) -> Tangent:
        """Return the model's derivative by whitened coarse images, if each channel's sample had these rays."""
        set_of = self.problem.scan.model.acquisition.set_of
        of_sets = [all_rays[set_of.index(number)] for number in range(max(set_of) + 1)]
        acquisition = Acquisition(self._grid(all_rays), [RaySet(rays, rays.shape) for rays in of_sets], set_of)

        all_slopes = np.hstack([sample.slopes[:, sample.used] for sample in self.samples]).astype(float)
        moments = all_slopes @ all_slopes.T
        whitening = np.linalg.inv(np.linalg.cholesky(moments + _RIDGE * np.diag(np.diag(moments))))
        slopes = [np.tensordot(whitening, own.slopes, 1).reshape(-1, *own.rays.shape) for own in self.samples]
        return Tangent(acquisition, [own.astype("float32") for own in slopes])

    def _grid(self, all_rays: Sequence[Rays]) -> Grid:
        """Return pixels as wide as the merged bins, that hold all that these rays may have crossed."""
        first = all_rays[0]
        side = min(float(np.median(np.abs(np.diff(rays.distances())))) for rays in all_rays)
        of_support = self.problem.scan.model.grid.distance_from(first.axis)[self.problem.support].max()
        radius = max(float(of_support), *(rays.scanned_radius for rays in all_rays))
        if not first.parallel:
            radius = min(radius, _MOST_RADIUS * float(np.hypot(*(first.source[0] - first.axis))))
        count = int(2 * radius / side)
        axes = [centre + side * (np.arange(count) - (count - 1) / 2) for centre in first.axis]
        sides = [side, side]
        if first.is_cone:
            heights = np.concatenate([np.ravel(height_ranges(rays, radius)) for rays in all_rays])
            step = side
            if len(first.row_positions) > 1:
                step = abs(np.diff(first.row_positions).mean()) / first.magnification
            axes.append(np.arange(heights.min() - step, heights.max() + 2 * step, step))
            sides.append(step)
        return Grid(tuple(axes), np.array(sides), np.dtype("float32"))

    def blur(self, sinograms: Sinograms) -> np.ndarray:
        """Return the used readings of the sinograms after a slight blur, as one vector."""
        parts = []
        for sample, values in zip(self.samples, sinograms, strict=True):
            if np.size(values) == sample.used.size:  # a slice's own sinogram has no axis for the row
                values = np.reshape(values, sample.used.shape)
            used_values = (values * sample.used).astype("float32")
            blurred = ndimage.gaussian_filter(used_values, _BLUR, axes=(1, 2), mode="constant")
            parts.append((blurred * sample.used).ravel())
        return np.concatenate(parts)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return such a vector as sinograms."""
        parts = np.split(vector, np.cumsum([sample.used.size for sample in self.samples])[:-1])
        return [part.reshape(sample.used.shape) for part, sample in zip(parts, self.samples, strict=True)]

    def inconsistent_part(self, sinograms: Sinograms, tangent: Tangent | None = None) -> np.ndarray:
        """Return what no change of the images can fit of the blurred sinograms, as one vector.

        The method is conjugate gradients, with the ramp filter as the preconditioner.
        """
        tangent = tangent or self._tangent
        ramp = np.hypot(*frequencies(tangent.acquisition.grid.shape))
        residual = self.blur(sinograms)
        direction = np.zeros(())
        last_slope = np.inf
        for _ in range(_STEPS):
            pairs = zip(self.split(self.blur(self.split(residual))), tangent.acquisition.shapes, strict=True)
            gradient = tangent.transpose([part.reshape(shape) for part, shape in pairs])
            search = filter_slices(gradient, ramp)
            slope = dot(gradient, search)
            if not slope > 0:
                break
            direction = (search + slope / last_slope * direction).astype("float32")
            last_slope = slope
            change = self.blur(tangent(direction))
            residual -= dot(change, residual) / dot(change, change) * change
        return residual
