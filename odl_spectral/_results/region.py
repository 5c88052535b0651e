"""What the data say about the mean of a region, whatever the penalty made of it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .._compute.arrays import mix, scaled_inverse
from .._errors import InputError
from .._model.acquisition import over_blocks
from .._solvers.pwls.data_term import RobustLikelihood
from .._solvers.pwls.discretisation import Discretisation, laplacian
from .._statistics.information import typical_covariance
from .._statistics.likelihood import Likelihood

_LEVELLING = 1000.0  # times a typical ray's noise: a floor under which all but starved rays weigh the same
_EDGE = 0.04  # by which ε may be off, since a detector's blur and the pixels' error look alike
_WIDTH = 0.55  # in cells: the standard deviation of a cell's aperture with a little blur
_RIDGE = 1e-9  # for a region so small that its shapes are not independent


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """Sums over a region, and their standard errors from the noise and from the size of pixels and cells.

    The second is the same in neighbouring slices, and so does not average out over those.
    """

    value: np.ndarray
    noise: np.ndarray
    bias: np.ndarray


class Regions:
    """The residuals of `images` are fitted, with no penalty, by a few images of a region's shape for each material.

    The region's value is its sum with those added. That is linear in the readings, uᵀd, which gives its variance, and
    hardly depends on the `images`. Rays weigh alike here, since only then does a filter of the region invert BᵀB.
    """

    def __init__(self, likelihood: Likelihood, images: np.ndarray, support: np.ndarray, found: Discretisation) -> None:
        self._images, self._support, self._found = images, support, found
        acquisition = likelihood.model.acquisition
        paths = acquisition.projector.forward(images)
        points = [likelihood.physical(part) for part in paths]
        floor = _LEVELLING * typical_covariance(likelihood, points), found.covariance
        self._term, wide = (RobustLikelihood(one, *floor) for one in (likelihood, _with_wide_cells(likelihood, points)))
        ranks = [self._term.rank(n) for n in range(len(paths))]
        # For each set of rays: B's slopes, the residuals, and by how much wide cells would change those.
        self._slopes = [np.empty((rank, *part.shape), part.dtype) for rank, part in zip(ranks, paths, strict=True)]
        self._sides = [np.empty((len(part), 2, *part.shape[2:]), part.dtype) for part in self._slopes]

        def expand(n: int, views: slice) -> None:
            own = np.ascontiguousarray(paths[n][:, views])
            self._slopes[n][:, :, views], residuals = self._term.rows(n, views, own)
            self._sides[n][:, :, views] = np.stack([residuals, wide.rows(n, views, own)[1] - residuals], axis=1)

        over_blocks(expand, acquisition.sets)

    def estimate(self, region: np.ndarray, mixes: np.ndarray) -> Estimate:
        """Of each of the `mixes` ``[any, material]`` of the images."""
        term, count, sets = self._term, len(self._images), self._term.acquisition.sets
        mask = region[None].astype(self._images.dtype)
        shapes, target = _shapes(mask[0]) * self._support, self._found.pixel_means(mask)[0]
        paths = [term.blurred(n, part) for n, part in enumerate(term.acquisition.projector.forward(shapes))]

        def columns(n: int, views: slice) -> np.ndarray:
            """B times each shape of each material, ``[row, material · shape, ray]``."""
            products = self._slopes[n][:, :, None, views] * paths[n][:, views]
            return products.reshape(len(products), count * len(shapes), -1).astype(float)

        def normal_equations(n: int, views: slice) -> np.ndarray:
            pairs = zip(columns(n, views), self._sides[n][:, :, views], strict=True)
            return np.sum([some @ np.vstack([some, sides.reshape(2, -1)]).T for some, sides in pairs], axis=0)

        system = np.sum(over_blocks(normal_equations, sets), axis=0)
        if not np.diag(system).all():
            raise InputError("no measured ray crosses the region")
        weights = np.kron(mixes, _sums(shapes, target)) @ scaled_inverse(system[:, :-2], _RIDGE)

        def variances(n: int, views: slice) -> np.ndarray:
            """From the noise model, from the pixels' error, and as the residuals show them both."""
            u = weights @ columns(n, views)
            slopes = self._slopes[n][:, :, views].reshape(len(u), count, -1).astype(float)
            along = np.einsum("rkn,rln->lkn", u, slopes)
            floor, grid = (np.einsum("lkn,lkn->k", mix(m, along), along) for m in (term.floor, self._found.covariance))
            seen = np.einsum("rkn,rn->kn", u, self._sides[n][:, 0, views].reshape(len(u), -1))
            return np.array([np.einsum("rkn,rkn->k", u, u) - floor, grid, np.einsum("kn,kn->k", seen, seen)])

        noise, grid, seen = np.maximum(np.sum(over_blocks(variances, sets), axis=0), 0)
        (missed, partial_volume), edge = (
            (weights @ system[:, -2:]).T,
            _EDGE * mixes @ _sums(self._images, laplacian(mask)[0]),
        )
        return Estimate(
            mixes @ _sums(self._images, target) - missed,
            np.sqrt(np.maximum(noise, seen - grid)),
            np.sqrt(grid + edge**2 + partial_volume**2),
        )


def _with_wide_cells(likelihood: Likelihood, paths: Sequence[np.ndarray]) -> Likelihood:
    """With the readings raised as by cells that add up intensities, whose mean exceeds that of the mean path."""
    acquisition, readings = likelihood.model.acquisition, []
    for n, (transmission, part) in enumerate(zip(likelihood.model.transmissions, likelihood.readings, strict=True)):
        own = paths[acquisition.set_of[n]]
        step = _WIDTH * np.gradient(own, axis=1 + acquisition.bin_axes[n] % (own.ndim - 1))
        left, middle, right = (np.exp(-transmission(likelihood.physical(own + k * step))) for k in (-1, 0, 1))
        readings.append(dataclasses.replace(part, transmission=part.transmission + (left + right) / 2 - middle))
    return likelihood.of(readings)


def _sums(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.array([np.sum(image * weights, dtype=float) for image in images])


def _shapes(mask: np.ndarray) -> np.ndarray:
    """Filters of the mask that between them about invert BᵀB: ramps that vary with direction and frequency."""
    padded = [scipy.fft.next_fast_len(2 * n, real=True) for n in mask.shape[:2]]
    x, y = np.ix_(scipy.fft.fftfreq(padded[0]), scipy.fft.rfftfreq(padded[1]), *[[0]] * (mask.ndim - 2))[:2]
    ramp, spectrum = np.maximum(np.hypot(x, y), 1e-9), scipy.fft.rfft2(mask, padded, axes=(0, 1))
    gains = ramp, (x * x - y * y) / ramp, x * y / ramp, ramp**3
    shapes = [scipy.fft.irfft2(spectrum * gain, padded, axes=(0, 1))[: len(mask), : mask.shape[1]] for gain in gains]
    if mask.ndim == 3 and np.diff(mask).any():
        shapes.append(np.diff(np.pad(shapes[0], [(0, 0), (0, 0), (1, 1)], mode="edge"), 2))
    return np.array(shapes, mask.dtype)
