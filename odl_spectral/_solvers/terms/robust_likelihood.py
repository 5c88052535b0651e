"""The data term of the default method: the likelihood, with a floor under each ray's uncertainty."""

import math
from collections.abc import Sequence

import numpy as np

from ..._compute import simd, threads
from ..._compute.arrays import combine, mix, norm, sampled
from ..._compute.simd import Lanes, kernel
from ..._model.acquisition import over_blocks
from ..._model.likelihood import Likelihood
from ..._physics.readout import blurred
from .data_term import DataTerm

_TAILS = 3.0  # the pixels' error sits on the few rays that graze edges, so the floor is this many times its mean


class RobustLikelihood(DataTerm):
    """Fisher scoring, ray by ray: ½ (p - p̂)ᵀ W (p - p̂), with p̂ = p₀ + F⁻¹ s and W = (F⁻¹ + Σ)⁻¹.

    s and F are the score and the information at the linearisation `points` p₀. Σ is a `floor` under every ray's
    uncertainty: the `noise` of a typical ray, plus the `grid_error` by which pixels miss a real object's paths. It
    gives all bright rays the same W. Those graze the object, where pixels fit worst, and if W varied among them their
    misfit would leak from one material into another. W does not depend on the readings' noise, so there is no bias.

    Under a blur the likelihood must be `sharpened`, and a further change of the paths is blurred too.

    A set of rays has one row for each material, or for each channel if those are fewer.
    """

    def __init__(
        self, likelihood: Likelihood, points: Sequence[np.ndarray], noise: np.ndarray, grid_error: np.ndarray
    ) -> None:
        acquisition, count, dtype = likelihood.model.acquisition, len(noise), points[0].dtype
        self.materials, self.floor = likelihood.model.materials, noise + _TAILS * grid_error
        # Whitened paths are root⁻¹ p. The first of them is the best determined one, which every channel sees.
        root = np.linalg.cholesky(self.floor)
        self._root = root = root @ np.linalg.svd(likelihood.mean_attenuations @ root)[2].T
        self._noise_root = np.linalg.cholesky(noise)
        ranks = [min(len(acquisition.channels_of(n)), count) for n in range(len(points))]
        factors = [np.empty((rank, *point.shape), dtype) for rank, point in zip(ranks, points, strict=True)]
        targets = [np.empty((len(part), *part.shape[2:]), dtype) for part in factors]

        def expand(n: int, views: slice) -> None:
            paths, first = np.ascontiguousarray(points[n][:, views]), views.start * math.prod(points[n].shape[2:])
            score, information = likelihood.expand(n, paths, views)
            given = score, information, paths.reshape(count, -1), root, np.linalg.inv(root), first
            out = factors[n].reshape(ranks[n], count, -1), targets[n].reshape(ranks[n], -1)
            threads.run(_factor, score.shape[1], 100 * score.size, *given, *out, simd.lanes_of(count))
            if (trust := acquisition.sets[n].trust) is not None:
                factors[n][:, :, views] *= np.sqrt(trust).astype(dtype)
                targets[n][:, views] *= np.sqrt(trust).astype(dtype)

        over_blocks(expand, acquisition.sets)
        super().__init__(
            acquisition, [row for part in factors for row in part], np.repeat(range(len(ranks)), ranks).tolist()
        )
        self.targets = [row for part in targets for row in part]
        self.size, detection = norm(self.targets), likelihood.model.detection
        self._widths = [
            max((detection.widths[c] for c in acquisition.channels_of(n)), key=lambda w: sum(w.values()))
            if detection
            else {}
            for n in range(len(points))
        ]

    def _blurred(self, ray_set: int, values: np.ndarray) -> np.ndarray:
        """`values` are ``[any, *rays]``."""
        rank = len(self.acquisition.sets[ray_set].shape)
        return blurred(values, {axis - rank: cells for axis, cells in self._widths[ray_set].items()})

    def changes(self, images: np.ndarray) -> list[np.ndarray]:
        """The `paths` of a change of the images, as the detector sees them."""
        return [self._blurred(n, part) for n, part in enumerate(self.paths(images))]

    def gradient(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        """The transpose of `along` after `changes`."""
        if not any(self._widths):
            return self.transpose(residuals)
        sums = (sum(self.slopes[row] * residuals[row] for row in self.rows(n)) for n in range(len(self._widths)))
        return self.acquisition.projector.transpose([self._blurred(n, np.asarray(part)) for n, part in enumerate(sums)])

    def rows(self, ray_set: int) -> list[int]:
        return [row for row, own in enumerate(self.set_of) if own == ray_set]

    def _squares(self, root: np.ndarray, row: int, views: slice) -> np.ndarray:
        mixed = mix(root.T, self.slopes[row][:, views])
        return combine(mixed, mixed)

    def variance(self, row: int, views: slice) -> np.ndarray:
        """Of the residuals, under the noise model."""
        kept = self._squares(self._root, row, views)
        return np.where(kept > 0, 1 - kept, 0)

    def mean_weight(self) -> np.ndarray:
        """The mean of W over the rays, up to a factor."""
        parts = [slopes[:, sampled(slopes.shape[1:])].reshape(len(slopes), -1).astype(float) for slopes in self.slopes]
        sample = np.hstack(parts)
        return sample @ sample.T / sample.shape[1]

    def pixel_sums(self, root: np.ndarray) -> np.ndarray:
        """Two images, each a mean over the components root⁻¹ x: the diagonal of BᵀB, and the variance of Bᵀr.

        That variance counts the noise and the grid's error.
        """
        grid = self.acquisition.grid
        sums = [np.zeros((2, *rays.shape), grid.dtype) for rays in self.acquisition.sets]

        def weigh(n: int, views: slice) -> None:
            for row in self.rows(n):
                weight = self._squares(root, row, views)
                sums[n][:, views] += [weight, weight * (1 - self._squares(self._noise_root, row, views))]

        over_blocks(weigh, self.acquisition.sets)
        # Σ a² over a pixel's rays follows from Σ a: a step is 1.12 pixels on average, and each interpolation keeps ⅔.
        overlap = 1.12 * (2 / 3) ** (grid.ndim - 1) * float(np.mean(grid.cell_sides[:2]))
        images = self.acquisition.projector.transpose(sums)
        images *= overlap / len(root)
        return images


@kernel
def _factor(
    start: int,
    stop: int,
    score: np.ndarray,
    information: np.ndarray,
    paths: np.ndarray,
    root: np.ndarray,
    inverse_root: np.ndarray,
    first: int,
    slopes: np.ndarray,
    targets: np.ndarray,
    materials: Lanes,
) -> None:
    """For each ray, L and d with ½‖Lᵀp - d‖² equal to its term, from the Cholesky factor of the whitened W."""
    count, rank = len(materials), len(targets)
    half, inverse, lower = np.empty((count, count)), np.empty((count, count)), np.zeros((count, count))
    pull, step = np.empty(count), np.empty(count)
    for n in range(start, stop):
        for a in range(count):
            pull[a] = 0
            for b in range(count):
                pull[a] += root[b, a] * score[b, n]
                half[a, b] = 0
                for c in range(count):
                    half[a, b] += information[a, c, n] * root[c, b]
        for a in range(count):
            for b in range(count):
                inverse[a, b] = a == b
                for c in range(count):
                    inverse[a, b] += root[c, a] * half[c, b]
        for a in range(count):  # Gauss-Jordan, in place
            pivot = 1 / inverse[a, a]
            inverse[a, a] = 1
            for b in range(count):
                inverse[a, b] *= pivot
            for c in range(count):
                if c != a:
                    factor, inverse[c, a] = inverse[c, a], 0
                    for b in range(count):
                        inverse[c, b] -= factor * inverse[a, b]
        for a in range(count):
            step[a] = 0
            for b in range(count):
                step[a] += inverse[a, b] * pull[b]
        for r in range(rank):
            for a in range(r, count):
                lower[a, r] = (a == r) - inverse[a, r]
                for c in range(r):
                    lower[a, r] -= lower[a, c] * lower[r, c]
            scale = 1 / math.sqrt(lower[r, r]) if lower[r, r] > 1e-9 else 0.0
            for a in range(r, count):
                lower[a, r] *= scale
            for c in range(r):
                step[r] -= lower[r, c] * step[c]
            step[r] *= scale
            target = step[r]
            for k in range(count):
                slope = 0.0
                for a in range(r, count):
                    slope += lower[a, r] * inverse_root[a, k]
                slopes[r, k, first + n] = slope
                target += slope * paths[k, n]
            targets[r, first + n] = target
