"""The preconditioned solver's step in image space: the nearest images that meet the constraints.

The projection has no closed form. It is found by accelerated ascent on its dual, which costs little beside a
ray transform and starts from the dual of the step before. Images are handled as ``[line, sample]``, where a
line runs along the last axis.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._compute import threads
from ..._compute.arrays import dot, mix
from ..._compute.simd import kernel
from ..._functionals.projections import l1_threshold
from ..constraints import Constraint

_ASCENTS = 8
_SIGN_SHARE = 0.15  # of the dual step, for non-negativity; the rest is for total variation


class ImageStep:
    """Projection, in the metric T⁻¹, onto the images that meet all constraints and vanish off the support.

    Attributes
    ----------
    duals
        ``[constraint, axis + 1, line, sample]``: the multipliers of the gradient, and last of the sign.
    penalties
        The multiplier of each TV bound. It is found for a bound that is given, and set for one that is not.
    """

    def __init__(
        self, constraints: Sequence[Constraint], rows: np.ndarray, support: np.ndarray, dtype: np.dtype
    ) -> None:
        self._constraints, self._rows, self._shape = constraints, rows, support.shape
        self._support = support.reshape(-1, support.shape[-1]).astype(dtype)
        self._lines_per_plane = support.shape[1] if support.ndim == 3 else 1
        self.duals = np.zeros((len(rows), support.ndim + 1, *self._support.shape), dtype)
        self.penalties = np.zeros(len(rows))
        self._ahead = np.empty_like(self.duals)
        self._images, self._lengths = np.empty((2, len(rows), *self._support.shape), dtype)

    def __call__(self, start: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """The projection of `start`, ``[material, *image]``, with T = `metric`."""
        start = start.reshape(len(start), *self._support.shape)
        if self._constraints:
            self._ascend(mix(self._rows, start), self._rows @ metric @ self._rows.T)
        result = np.empty_like(start)
        self._primal(start, metric @ self._rows.T, self.duals, result)
        return result.reshape(len(start), *self._shape)

    def dual_energy(self, change: np.ndarray, metric: np.ndarray) -> float:
        """‖change‖² of the duals, over the step that one whole projection in this metric amounts to."""
        steps = (_ASCENTS**2 / 5) / (4 * len(self._shape) * np.diag(self._rows @ metric @ self._rows.T))
        return sum(dot(part, part) / step for part, step in zip(change, steps, strict=True))

    def _primal(self, start: np.ndarray, coupling: np.ndarray, duals: np.ndarray, out: np.ndarray) -> None:
        arguments = start, coupling.astype(out.dtype), duals, self._support, self._lines_per_plane, out
        threads.run(_primal, len(self._support), duals.size / 2, *arguments)

    def _ascend(self, start: np.ndarray, coupling: np.ndarray) -> None:
        dtype, lines, work = start.dtype, len(self._support), self.duals.size / 2
        own = np.diag(coupling)
        budget = 1 / (own * np.linalg.eigvalsh(coupling / np.sqrt(np.outer(own, own)))[-1])
        signed = np.array([c.nonnegative for c in self._constraints])
        bounded = np.array([c.gamma != math.inf for c in self._constraints])
        sign_share = signed * np.where(bounded, _SIGN_SHARE, 1.0)
        steps = np.stack([bounded * (1 - sign_share) / (4 * len(self._shape)), sign_share], axis=1)
        steps = (steps * budget[:, None]).astype(dtype)
        ahead = self._ahead
        ahead[...] = self.duals
        for n in range(_ASCENTS):
            self._primal(start, coupling, ahead, self._images)
            threads.run(_climb, lines, work, self._images, steps, self._lines_per_plane, ahead, self._lengths)
            for c, constraint in enumerate(self._constraints):
                if constraint.gamma is not None and bounded[c]:
                    radius = float(steps[c, 0]) * constraint.gamma
                    self.penalties[c] = l1_threshold(self._lengths[c], radius, self.penalties[c])
            momentum = dtype.type(n / (n + 3))
            threads.run(_clip, lines, work, self._lengths, self.penalties.astype(dtype), momentum, ahead, self.duals)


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
