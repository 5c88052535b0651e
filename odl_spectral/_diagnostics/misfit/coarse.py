"""A small copy of a scan, linearised at a result, in which to see what no image can fit."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._compute.arrays import bin_along, dot
from ..._compute.blockwise import compute_in_blocks, of_views, with_neighbours
from ..._compute.cosine import filter_slices, frequencies
from ..._model.acquisition import Acquisition, RaySet
from ..._model.forward import Tangent
from ..._preprocess.problem import Problem
from ..._scan.resampling import Selection
from ..._statistics.likelihood import Likelihood
from ..._tomo.grid import Grid
from ..._tomo.heights import height_ranges
from ..._tomo.rays import Rays
from ..fit import ENOUGH_COUNTS, Fit

_VIEWS, _BINS, _ROWS = 120, (64, 32), 24  # at most; there are fewer bins in a cone beam
_BLUR = 1.0  # of those bins, under which the coarse pixels' own error hides
_STEPS = 40
_LEVEL = 0.1  # of the signal: a step between rows that is a surface, and no slope


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Some views of one channel, with cells merged. Arrays are ``[view, row, bin]``, and zero where not `used`.

    Attributes
    ----------
    g, residual
        What the model gives, and by how much the data exceed that.
    paths, slopes
        ``[material, ...]``: the result's, and the derivative of `g` there.
    views
        Their numbers in the scan.
    """

    rays: Rays
    views: np.ndarray
    used: np.ndarray
    g: np.ndarray
    residual: np.ndarray
    paths: np.ndarray
    slopes: np.ndarray


class Coarse:
    """Sinograms are lists with one array for each channel, in the shapes of the `samples`.

    Attributes
    ----------
    predicted
        Each sample's `g` in all views.
    noises
        Sinograms of the noise model's noise, or of white noise as rough as the residual.
    """

    def __init__(
        self, problem: Problem, likelihood: Likelihood, fitted: Sequence[np.ndarray], fits: Sequence[Fit]
    ) -> None:
        self.problem, self.physical = problem, likelihood.move_towards_water
        self.predicted, self.noises = list[np.ndarray](), list[np.ndarray]()
        self.samples = [self._sample(n, likelihood, paths, fits[n]) for n, paths in enumerate(fitted)]
        self._tangent = self.tangent([sample.rays for sample in self.samples])

    def _sample(self, n: int, likelihood: Likelihood, paths: np.ndarray, fit: Fit) -> Sample:
        rays, shape = self.problem.scan.model.acquisition.rays[n], paths.shape[1:]
        assert rays is not None
        turns = max(1, round(np.ptp(np.unwrap(np.arctan2(*rays.source.T))) / (2 * np.pi))) if rays.is_cone else 1
        views = np.arange(shape[0])[:: -(-shape[0] // (_VIEWS * turns))]
        bins = -(-shape[-1] // max(min(_BINS[len(shape) - 2], 2 * len(views) // 3), 8))
        rows = min(max(bins, -(-shape[1] // _ROWS)), max(shape[1] // 4, 1)) if rays.is_cone else 1

        def small(run: slice) -> np.ndarray:
            found = with_neighbours(lambda wider: self._readings(n, likelihood, paths, fit, wider), run)
            return bin_along(bin_along(found if rays.is_cone else found[:, :, None], rows, -2), bins, -1)

        whole = compute_in_blocks(small, shape, 1)
        (g, share, residual, variance), (own, slopes) = whole[:4, views], np.split(whole[4:, views], 2)
        self.predicted.append(whole[0])
        self.noises.append(np.sqrt(variance / (rows * bins)) * np.random.default_rng(n).standard_normal(g.shape, "f4"))
        heights = rays.of_views(views).heights
        few = dataclasses.replace(
            rays.of_views(views).with_bins(bin_along(rays.along_detector(), bins, 0)),
            heights=heights and (*heights[:2], bin_along(heights[2], rows, 0)),
        )
        return Sample(few, views, share > 0.5, g, residual / np.maximum(share, 1e-6), own, slopes)

    def _readings(self, n: int, likelihood: Likelihood, paths: np.ndarray, fit: Fit, views: slice) -> np.ndarray:
        """g, whether a reading is used, its residual if so, its variance, and then the paths and the slopes."""
        channel, paths = Selection(views).readings(self.problem.scan.readings[n]), np.ascontiguousarray(paths[:, views])
        g, slopes = likelihood.predict(n, paths)
        used = np.zeros(g.shape, bool)
        used[likelihood.model.acquisition.set_of_channel(n).measured] = True
        used &= (
            channel.good if channel.photons is None else channel.good & (g < np.log(channel.photons / ENOUGH_COUNTS))
        )
        if g.ndim == 3:  # no voxels fit the rays that graze a level surface
            steps = np.maximum(*(ndimage.morphological_gradient(part, (1, 3, 1)) for part in (channel.data, g)))
            used &= ndimage.maximum_filter1d(steps, 3, 0) < _LEVEL * fit.signal + 4 * np.median(steps[:, ::3, ::3])
        darkness, noise = (
            np.exp(np.minimum(g, 20)),
            likelihood.noises[n].map_arrays(lambda a: of_views(a, views, g.ndim)),
        )
        variance = np.minimum(np.maximum(noise.shot * darkness + noise.read * darkness**2, fit.noise**2), 1)
        return np.array([g, used, (channel.data - g) * used, variance, *paths, *slopes], g.dtype)

    def tangent(self, all_rays: Sequence[Rays]) -> Tangent:
        """On these rays, and on pixels as wide as the merged bins that hold all that the rays may have crossed."""
        first, given = all_rays[0], self.problem.scan.model.grid
        side = min(float(np.median(np.abs(np.diff(rays.distances())))) for rays in all_rays)
        radius = max(rays.scanned_radius for rays in all_rays)
        radius = max(radius, float(given.distance_from(first.axis)[self.problem.support].max()))
        radius = radius if first.parallel else min(radius, 0.68 * float(np.hypot(*(first.source[0] - first.axis))))
        count = int(2 * radius / side)
        axes, sides = [centre + side * (np.arange(count) - (count - 1) / 2) for centre in first.axis], [side, side]
        if first.is_cone:
            ranges = np.array([(low.min(), high.max()) for low, high in (height_ranges(r, radius) for r in all_rays)])
            magnification = np.hypot(*(first.reference[0] - first.source[0])) / np.hypot(
                *(first.axis - first.source[0])
            )
            step = abs(np.diff(first.row_positions).mean()) / magnification if len(first.row_positions) > 1 else side
            axes.append(np.arange(ranges.min() - step, ranges.max() + 2 * step, step))
            sides.append(step)
        grid = Grid(tuple(axes), np.array(sides), np.dtype("float32"))
        set_of = self.problem.scan.model.acquisition.set_of
        sets = [RaySet(all_rays[set_of.index(n)], all_rays[set_of.index(n)].shape) for n in range(max(set_of) + 1)]
        stack = np.hstack([sample.slopes[:, sample.used] for sample in self.samples]).astype(float)
        moments = stack @ stack.T
        whitening = np.linalg.inv(np.linalg.cholesky(moments + 1e-6 * np.diag(np.diag(moments))))
        slopes = [np.tensordot(whitening, s.slopes, 1).reshape(-1, *s.rays.shape).astype("f4") for s in self.samples]
        return Tangent(Acquisition(grid, sets, set_of, False), slopes)

    def blurred(self, sinograms: Sequence[np.ndarray]) -> np.ndarray:
        """As one vector."""
        parts = []
        for sample, values in zip(self.samples, sinograms, strict=True):
            values = np.reshape(values, sample.used.shape) if np.size(values) == sample.used.size else values
            values = ndimage.gaussian_filter((values * sample.used).astype("f4"), _BLUR, axes=(1, 2), mode="constant")
            parts.append((values * sample.used).ravel())
        return np.concatenate(parts)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        parts = np.split(vector, np.cumsum([sample.used.size for sample in self.samples])[:-1])
        return [part.reshape(sample.used.shape) for part, sample in zip(parts, self.samples, strict=True)]

    def inconsistent(self, sinograms: Sequence[np.ndarray], tangent: Tangent | None = None) -> np.ndarray:
        """What no change of the images can fit of the `blurred` sinograms, by preconditioned conjugate gradients."""
        tangent, residual = tangent or self._tangent, self.blurred(sinograms)
        shape = tangent.acquisition.grid.shape
        ramp, direction, last = np.hypot(*frequencies(shape)), np.zeros(()), np.inf
        for _ in range(_STEPS):
            parts = self.split(self.blurred(self.split(residual)))
            gradient = tangent.transpose(
                [part.reshape(s) for part, s in zip(parts, tangent.acquisition.shapes, strict=True)]
            )
            step = filter_slices(gradient, ramp)
            if not (size := dot(gradient, step)) > 0:
                break
            direction, last = (step + size / last * direction).astype("f4"), size
            change = self.blurred(tangent(direction))
            residual -= dot(change, residual) / dot(change, change) * change
        return residual
