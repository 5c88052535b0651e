"""The data term of the automatic method: the likelihood, with a floor under each ray's uncertainty."""

import math
from collections.abc import Sequence

import numpy as np

from ..._compute import simd, threads
from ..._compute.arrays import combine, mix, norm
from ..._compute.differences import magnitude
from ..._compute.simd import Lanes, kernel
from ..._model.acquisition import over_blocks
from ..._model.likelihood import Likelihood
from ..state import numbered
from .data_term import DataTerm

_ROOM = 1.5  # times the object's attenuation: steps are shortened in a mix of materials whose noise exceeds this
_OUTLYING = 3.0  # times the RMS misfit; without such a limit, rays that graze metal or bone draw streaks
_TYPICAL = 0.5  # the misfit of a typical ray's noise, below which that RMS does not count
_ANCHOR_SHARE = 2  # an anchor can move further than a blend of tangents, since it always gives a consistent one


class LikelihoodTerm(DataTerm):
    """Fisher scoring, ray by ray: ½ (p - p̂)ᵀ W (p - p̂), with p̂ = p₀ + F⁻¹ s and W = (F⁻¹ + Σ)⁻¹.

    s and F are the score and the information at the `anchors` p₀. Σ is a floor under every ray's uncertainty:
    the `noise` of a typical ray, plus the `grid_error`, by which pixels miss a real object's paths. It gives all
    bright rays the same W. Those graze the object, where pixels fit worst, and if W varied among them their
    misfit would leak from one material into another. W does not depend on the readings' noise, so there is no bias.

    A set of rays has one row for each material, or for each channel if those are fewer.

    Attributes
    ----------
    variances
        For each ray, the sum over its rows of the residual's variance under the noise model.
    """

    def __init__(
        self, likelihood: Likelihood, anchors: list[np.ndarray], noise: np.ndarray, grid_error: np.ndarray
    ) -> None:
        model, count = likelihood.model, len(noise)
        self.likelihood, self.anchors, self._grid_error = likelihood, anchors, grid_error
        # Whitened paths are root⁻¹ p. The first of them is the best determined one, which every channel sees.
        root = np.linalg.cholesky(noise + grid_error)
        self.root = root @ np.linalg.svd(likelihood.mean_attenuations @ root)[2].T
        self.damping = likelihood.plausibility(anchors) / _ROOM**2
        ranks = [min(len(model.acquisition.channels_of(n)), count) for n in range(len(anchors))]
        self._factors = [
            np.empty((rank, *anchor.shape), anchor.dtype) for rank, anchor in zip(ranks, anchors, strict=True)
        ]
        self._targets = [
            np.empty((rank, *anchor.shape[1:]), anchor.dtype) for rank, anchor in zip(ranks, anchors, strict=True)
        ]
        self.variances = [np.empty(anchor.shape[1:], anchor.dtype) for anchor in anchors]
        super().__init__(
            model.acquisition,
            [row for part in self._factors for row in part],
            np.repeat(range(len(ranks)), ranks).tolist(),
        )
        self.targets = [row for part in self._targets for row in part]
        over_blocks(self._expand, model.acquisition.sets)
        self.size = norm(self.targets)

    def update(self, paths: Sequence[np.ndarray], share: float) -> None:
        """The anchors move towards the rays' own paths: the images', plus the part of the misfit that is the grid's."""
        sets = self.acquisition.sets

        def residuals(n: int, views: slice) -> list[np.ndarray]:
            return [self.residual(paths, row, views) for row in self.rows(n)]

        def move(n: int, views: slice) -> tuple[int, float]:
            pull = combine(self._factors[n][:, :, views], np.array(residuals(n, views)))
            own, anchor = self.likelihood.physical(paths[n][:, views] - mix(self._grid_error, pull)), self.anchors[n]
            anchor[:, views] += min(share * _ANCHOR_SHARE, 1) * (own - anchor[:, views])
            self._expand(n, views)
            return n, norm(residuals(n, views)) ** 2 / math.prod(sets[n].shape)

        def temper(n: int, views: slice) -> None:
            """Huber's weights: a ray that misfits far beyond the others pulls no harder than one at the limit."""
            limit, size = _OUTLYING * max(math.sqrt(squares[n]), _TYPICAL), magnitude(np.array(residuals(n, views)))
            scale = np.sqrt(limit / np.maximum(size, limit))
            self._factors[n][:, :, views] *= scale
            self._targets[n][:, views] *= scale

        owners, parts = zip(*over_blocks(move, sets), strict=True)
        squares = np.bincount(owners, parts)
        over_blocks(temper, sets)

    def rows(self, ray_set: int) -> list[int]:
        return [row for row, own in enumerate(self.set_of) if own == ray_set]

    def _expand(self, n: int, views: slice) -> None:
        factors, targets, anchor = self._factors[n], self._targets[n], self.anchors[n]
        paths, first = np.ascontiguousarray(anchor[:, views]), views.start * math.prod(anchor.shape[2:])
        score, information = self.likelihood.expand(n, paths, views)
        given = score, information, paths.reshape(len(paths), -1), self.root, np.linalg.inv(self.root), first
        out = factors.reshape(*factors.shape[:2], -1), targets.reshape(len(targets), -1), self.variances[n].reshape(-1)
        threads.run(_factor, score.shape[1], 100 * score.size, *given, *out, simd.lanes_of(len(paths)))
        if (trust := self.acquisition.sets[n].trust) is not None:
            factors[:, :, views] *= np.sqrt(trust).astype(factors.dtype)
            targets[:, views] *= np.sqrt(trust).astype(factors.dtype)

    def roughness(self, residuals: Sequence[np.ndarray], row: int, views: slice) -> np.ndarray:
        """The square of the part of the residual that changes from bin to bin."""
        part = residuals[row][views]
        return (part - np.roll(part, 1, self.sets[row].bin_axis)) ** 2 / 2

    def pixel_sums(self, root: np.ndarray, residuals: Sequence[np.ndarray]) -> np.ndarray:
        """Three images, each the mean over the components root⁻¹ x.

        They are the diagonal of BᵀB, and the variance of Bᵀr: as `residuals` show it, and as the noise model has it.
        """
        grid = self.acquisition.grid
        sums = [np.zeros((3, *rays.shape), grid.dtype) for rays in self.acquisition.sets]

        def weigh(n: int, views: slice) -> None:
            total = sums[n][:, views]
            for row in self.rows(n):
                mixed = (mix(own.T, self.slopes[row][:, views]) for own in (root, self.root))
                weight, own = (combine(rows, rows) for rows in mixed)
                total += [weight, weight * self.roughness(residuals, row, views), own]
            total[2] = total[0] * self.variances[n][views] / np.maximum(total[2], 1e-9)

        over_blocks(weigh, self.acquisition.sets)
        # Σ a² over a pixel's rays follows from Σ a: a step is 1.12 pixels on average, and each interpolation keeps ⅔.
        overlap = 1.12 * (2 / 3) ** (grid.ndim - 1) * float(np.mean(grid.cell_sides[:2]))
        images = self.acquisition.projector.transpose(sums)
        images *= overlap / len(root)
        return images

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | numbered("anchors", self.anchors) | numbered("variances", self.variances)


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
    variances: np.ndarray,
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
        noise = 0.0
        for a in range(count):
            step[a] = 0
            noise += inverse[a, a]
            for b in range(count):
                step[a] += inverse[a, b] * pull[b]
                noise -= inverse[a, b] ** 2
        variances[first + n] = max(noise, 0.0)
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
