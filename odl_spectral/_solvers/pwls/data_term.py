"""The data term of the default method: the likelihood, with a floor under each ray's uncertainty."""

import math
from collections.abc import Sequence

import numpy as np

from ..._compute import simd, threads
from ..._compute.arrays import combine, mix
from ..._compute.simd import Lanes, kernel
from ..._physics.readout import blurred
from ..._statistics.likelihood import Likelihood
from ..._types import Views

_TAILS = 3.0  # the pixels' error sits on the few rays that graze edges, so the floor is this many times its mean


class RobustLikelihood:
    """Fisher scoring, ray by ray: ½ (p - p̂)ᵀ W (p - p̂), with p̂ = p₀ + F⁻¹ s and W = (F⁻¹ + Σ)⁻¹.

    s and F are the score and the information at the linearisation point p₀. Σ is a `floor` under every ray's
    uncertainty: the `noise` of a typical ray, plus the `grid_error` by which pixels miss a real object's paths. It
    gives all bright rays the same W. Those graze the object, where pixels fit worst, and if W varied among them their
    misfit would leak from one material into another. W does not depend on the readings' noise, so there is no bias.

    Under a blur the residuals are exact at the given paths, and a further change of those must be `blurred`.

    A set of rays has one row for each material, or for each channel if those are fewer.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        noise: np.ndarray,
        grid_error: np.ndarray,
        points: Sequence[np.ndarray] | None = None,
    ) -> None:
        """p₀ is `points`, or else the nearest physical paths to those that `rows` is given."""
        self.likelihood, self.acquisition, self.points = likelihood, likelihood.model.acquisition, points
        self.noise, self.grid_error, self.floor = noise, grid_error, noise + _TAILS * grid_error
        # Whitened paths are root⁻¹ p. The first of them is the best determined one, which every channel sees.
        root = np.linalg.cholesky(self.floor)
        self.root = root @ np.linalg.svd(likelihood.mean_attenuations @ root)[2].T
        self.noise_root = np.linalg.cholesky(noise)

    def rank(self, ray_set: int) -> int:
        return min(len(self.acquisition.channels_of(ray_set)), len(self.root))

    def rows(self, ray_set: int, views: Views, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B's slopes ``[row, material, *rays]`` and the residuals ``[row, *rays]``, at the `paths` of some views."""
        count, rank, is_warm = len(paths), self.rank(ray_set), self.points is None
        point = self.likelihood.physical(paths) if self.points is None else self.points[ray_set][:, views].copy()
        beyond = paths - point
        score, information = self.likelihood.expand(ray_set, point, views, beyond if is_warm else None)
        slopes, steps = np.empty((rank, *paths.shape), paths.dtype), np.empty((rank, *paths.shape[1:]), paths.dtype)
        given = score, information, self.root, np.linalg.inv(self.root)
        out = slopes.reshape(rank, count, -1), steps.reshape(rank, -1)
        threads.run(_factor, score.shape[1], 100 * score.size, *given, *out, simd.lanes_of(count))
        if (trust := self.acquisition.sets[ray_set].trust) is not None:
            slopes *= np.sqrt(trust).astype(paths.dtype)
            steps *= np.sqrt(trust).astype(paths.dtype)
        return slopes, combine(slopes.swapaxes(0, 1), beyond) - steps

    def blurred(self, ray_set: int, values: np.ndarray) -> np.ndarray:
        """`values` are ``[any, *rays]``."""
        if (detection := self.likelihood.model.detection) is None:
            return values
        widths = max(
            (detection.widths[n] for n in self.acquisition.channels_of(ray_set)), key=lambda w: sum(w.values())
        )
        return blurred(values, {axis + 1: cells for axis, cells in widths.items()})


def squares(root: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """‖rootᵀ slopes‖² of each ray."""
    mixed = mix(root.T, slopes)
    return combine(mixed, mixed)


@kernel
def _factor(
    start: int,
    stop: int,
    score: np.ndarray,
    information: np.ndarray,
    root: np.ndarray,
    inverse_root: np.ndarray,
    slopes: np.ndarray,
    steps: np.ndarray,
    materials: Lanes,
) -> None:
    """For each ray, L and d with ½‖Lᵀ(p - p₀) - d‖² equal to its term, from the Cholesky factor of the whitened W."""
    count, rank = len(materials), len(steps)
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
            steps[r, n] = step[r]
            for k in range(count):
                slope = 0.0
                for a in range(r, count):
                    slope += lower[a, r] * inverse_root[a, k]
                slopes[r, k, n] = slope
