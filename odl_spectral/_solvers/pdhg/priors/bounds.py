"""Bounds on the total variation and the sign of images.

Images are handled as ``[line, sample]``, where a line runs along the last axis.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...._compute import threads
from ...._compute.arrays import dot, mix
from ...._compute.projections import l1_threshold
from ...._compute.simd import kernel
from ...._model.equivalent import waterlike
from ...._model.forward import ForwardModel
from ...constraints import Constraint, coefficients
from ..terms.data_term import DataTerm
from .multipliers import noise_multipliers
from .prior import Prior, ascent_momentum, ascent_reach

_ASCENTS = 8  # together they cost a fraction of a ray transform
_CHOOSE_EVERY = 10  # iterations; each choice costs a backprojection
_SIGN_SHARE = 0.15  # of the dual step, for non-negativity; the rest is for total variation


class Bounds(Prior):
    """The indicator of the images that meet all constraints. Its proximal is a projection.

    Attributes
    ----------
    multipliers
        The multiplier of each TV bound. It is found for a bound that is given, and set for one that is not.
    """

    def __init__(
        self, model: ForwardModel, constraints: Sequence[Constraint], support: np.ndarray, smoothing: float
    ) -> None:
        self._smoothing = smoothing
        dtype, count = model.grid.dtype, len(constraints)
        self._constraints, self._shape, self._water = constraints, support.shape, waterlike(model)
        self._rows = np.reshape([coefficients(model.materials, c) for c in constraints], (count, len(model.materials)))
        self._chosen = [constraint.gamma is None for constraint in constraints]
        self.ends_approach = any(self._chosen)
        self._support = support.reshape(-1, support.shape[-1]).astype(dtype)
        self._lines_per_plane = support.shape[1] if support.ndim == 3 else 1
        # [constraint, axis + 1, line, sample]: the multipliers of the gradient, and last of the sign.
        self._duals = np.zeros((count, support.ndim + 1, *self._support.shape), dtype)
        self.multipliers = np.zeros(count)
        self._ahead = np.empty_like(self._duals)
        self._images, self._lengths = np.empty((2, count, *self._support.shape), dtype)
        super().__init__(support, [self._duals])

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        start = point.reshape(len(point), *self._support.shape)
        if self._constraints:
            self._ascend(mix(self._rows, start), self._rows @ metric @ self._rows.T)
        result = np.empty_like(start)
        self._primal(start, metric @ self._rows.T, self._duals, result)
        return result.reshape(len(start), *self._shape)

    def adapt(
        self, iteration: int, images: np.ndarray, term: DataTerm, residuals: Sequence[np.ndarray], whitening: np.ndarray
    ) -> None:
        if any(self._chosen) and iteration % _CHOOSE_EVERY == 0:
            rows = self._rows * np.c_[[constraint.gamma != math.inf for constraint in self._constraints]]
            found = noise_multipliers(term, residuals, rows, whitening, self.support, self._water)
            self.multipliers[self._chosen] = self._smoothing * found[self._chosen]

    def dual_energy(self, metric: np.ndarray) -> float:
        steps = ascent_reach(_ASCENTS) / (4 * len(self._shape) * np.diag(self._rows @ metric @ self._rows.T))
        return sum(dot(part, part) / step for part, step in zip(self.dual_changes()[0], steps, strict=True))

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {"multipliers": self.multipliers}

    def _primal(self, start: np.ndarray, coupling: np.ndarray, duals: np.ndarray, out: np.ndarray) -> None:
        arguments = start, coupling.astype(out.dtype), duals, self._support, self._lines_per_plane, out
        threads.run(_primal, len(self._support), duals.size / 2, *arguments)

    def _ascend(self, start: np.ndarray, coupling: np.ndarray) -> None:
        dtype, lines, work = start.dtype, len(self._support), self._duals.size / 2
        own = np.diag(coupling)
        budget = 1 / (own * np.linalg.eigvalsh(coupling / np.sqrt(np.outer(own, own)))[-1])
        signed = np.array([c.nonnegative for c in self._constraints])
        bounded = np.array([c.gamma != math.inf for c in self._constraints])
        sign_share = signed * np.where(bounded, _SIGN_SHARE, 1.0)
        steps = np.stack([bounded * (1 - sign_share) / (4 * len(self._shape)), sign_share], axis=1)
        steps = (steps * budget[:, None]).astype(dtype)
        ahead = self._ahead
        ahead[...] = self._duals
        for n in range(_ASCENTS):
            self._primal(start, coupling, ahead, self._images)
            threads.run(_climb, lines, work, self._images, steps, self._lines_per_plane, ahead, self._lengths)
            for c, constraint in enumerate(self._constraints):
                if constraint.gamma is not None and bounded[c]:
                    radius = float(steps[c, 0]) * constraint.gamma
                    self.multipliers[c] = l1_threshold(self._lengths[c], radius, self.multipliers[c])
            momentum = dtype.type(ascent_momentum(n))
            threads.run(_clip, lines, work, self._lengths, self.multipliers.astype(dtype), momentum, ahead, self._duals)


@kernel
def _primal(
    first: int,
    stop: int,
    start: np.ndarray,
    coupling: np.ndarray,
    duals: np.ndarray,
    support: np.ndarray,
    per_plane: int,
    out: np.ndarray,
) -> None:
    """out = support · (start - coupling (∇ᵀq + r)). The far border of q is always zero."""
    axes, samples = duals.shape[1] - 1, duals.shape[3]
    pull = np.empty(samples, out.dtype)
    for line in range(first, stop):
        for a in range(len(out)):
            source, target = start[a, line], out[a, line]
            for n in range(samples):
                target[n] = source[n]
        for c in range(len(duals)):
            sign, along = duals[c, axes, line], duals[c, axes - 1, line]
            pull[0] = sign[0] - along[0]
            for n in range(samples - 1):
                pull[n + 1] = sign[n + 1] - along[n + 1] + along[n]
            for axis in range(axes - 1):
                stride = per_plane if axis == 0 else 1
                # Before the first line comes the far border, by wrapping around, and that is zero.
                here, before = duals[c, axis, line], duals[c, axis, line - stride]
                for n in range(samples):
                    pull[n] += before[n] - here[n]
            for a in range(len(out)):
                target, factor = out[a, line], coupling[a, c]
                for n in range(samples):
                    target[n] -= factor * pull[n]
        for a in range(len(out)):
            target, inside = out[a, line], support[line]
            for n in range(samples):
                target[n] *= inside[n]


@kernel
def _climb(
    first: int, stop: int, images: np.ndarray, steps: np.ndarray, per_plane: int, duals: np.ndarray, lengths: np.ndarray
) -> None:
    """q += s ∇f with its lengths, and r = min(r + s' f, 0)."""
    axes, lines, samples = duals.shape[1] - 1, duals.shape[2], duals.shape[3]
    for c in range(len(duals)):
        step, sign_step = steps[c, 0], steps[c, 1]
        zero = step - step
        for line in range(first, stop):
            image, length = images[c, line], lengths[c, line]
            sign, along = duals[c, axes, line], duals[c, axes - 1, line]
            for n in range(samples - 1):
                along[n] += step * (image[n + 1] - image[n])
            for n in range(samples):
                sign[n] = min(sign[n] + sign_step * image[n], zero)
                length[n] = along[n] * along[n]
            for axis in range(axes - 1):
                stride = per_plane if axis == 0 else 1
                if line + stride < lines and (axis == 0 or (line + 1) % per_plane):
                    across, beyond = duals[c, axis, line], images[c, line + stride]
                    for n in range(samples):
                        across[n] += step * (beyond[n] - image[n])
                        length[n] += across[n] * across[n]
            for n in range(samples):
                length[n] = np.sqrt(length[n])


@kernel
def _clip(
    first: int,
    stop: int,
    lengths: np.ndarray,
    limits: np.ndarray,
    momentum: float,
    ahead: np.ndarray,
    duals: np.ndarray,
) -> None:
    """Shorten q to its limit, accept `ahead` as the new duals, and extrapolate."""
    axes, samples = duals.shape[1] - 1, duals.shape[3]
    scale, ones = np.empty(samples, duals.dtype), np.ones(samples, duals.dtype)
    for c in range(len(duals)):
        limit = limits[c]
        for line in range(first, stop):
            length = lengths[c, line]
            for n in range(samples):
                scale[n] = limit / length[n] if length[n] > limit else ones[n]
            for axis in range(axes + 1):
                new, old, factor = ahead[c, axis, line], duals[c, axis, line], scale if axis < axes else ones
                for n in range(samples):
                    value = new[n] * factor[n]
                    new[n] = value + momentum * (value - old[n])
                    old[n] = value
