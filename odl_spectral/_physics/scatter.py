"""Scatter that follows the object: g = -ln(T + S), with S = K (I · T · (-ln T)) / I.

T is the primary transmission, I the beam's profile in air, and K a blur across the detector.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special

from .._errors import InputError
from .calibration import Calibration

_ONSET = 0.05  # in -ln T; below it the source fades out smoothly, and it is zero for negative paths
_DARKEST = 60.0  # in -ln T, beyond which no primary is left to resolve


@dataclass(frozen=True, eq=False)
class Scatter:
    """For sinograms ``[view, *detector]``. K is the sum of `kernels`, each a symmetric matrix for every axis."""

    kernels: Sequence[Mapping[int, np.ndarray]]
    profile: np.ndarray

    def _blur(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros_like(values)
        for kernel in self.kernels:
            part = values
            for axis, matrix in kernel.items():
                part = np.moveaxis(np.moveaxis(part, axis, -1) @ matrix.astype(values.dtype), -1, axis)
            total += part
        return total

    def linearise(self, primary: np.ndarray) -> "ScatterTangent":
        """At the primary's -ln T."""
        profile, depth = self.profile.astype(primary.dtype), np.clip(primary, 0, _DARKEST)
        faded, passed = depth**2 / (depth + _ONSET), np.exp(-depth)
        slope = (depth * (depth + 2 * _ONSET) / (depth + _ONSET) ** 2 - faded) * passed
        scattered = self._blur(profile * faded * passed) / profile
        g = -np.logaddexp(-primary, np.log(np.maximum(scattered, 1e-30)))
        return ScatterTangent(
            g, np.exp(g - primary), -np.exp(np.minimum(g, _DARKEST)) / profile, profile * slope, self._blur
        )


@dataclass(frozen=True, eq=False)
class ScatterTangent:
    """A change δ of the primary changes `g` by `own` · δ + `received` · blur(`sent` · δ)."""

    g: np.ndarray
    own: np.ndarray
    received: np.ndarray
    sent: np.ndarray
    blur: Callable[[np.ndarray], np.ndarray]

    def __call__(self, change: np.ndarray) -> np.ndarray:
        return self.own * change + self.received * self.blur(self.sent * change)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        return self.own * values + self.sent * self.blur(self.received * values)


def scatter_of(
    calibration: Calibration | None, places: Mapping[int, np.ndarray], profile: np.ndarray
) -> Scatter | None:
    """`places` has the cells' positions in mm by their axis of the sinogram, the bins' first."""
    if calibration is None or not calibration.object_scatter:
        return None
    if not places:
        raise InputError("scatter that follows the object needs a geometry, but this channel has only a projector")
    (bin_axis, bins), *rows = places.items()
    kernels = [{bin_axis: share * _gaussian(bins, width)} for share, width in calibration.object_scatter]
    if not rows:
        kernels = [{bin_axis: np.sum([kernel[bin_axis] for kernel in kernels], axis=0)}]
    for axis, heights in rows:  # the object and the beam go on past the last row, though not past the last bin
        for kernel, (_, width) in zip(kernels, calibration.object_scatter, strict=True):
            matrix = _gaussian(heights, width) + 1e-30
            kernel[axis] = matrix / matrix.sum(axis=0).mean()
    return Scatter(kernels, np.asarray(profile) / np.max(profile))


def _gaussian(places: np.ndarray, width: float) -> np.ndarray:
    """The share of one cell's scatter that falls on each other cell."""
    step = float(np.ptp(places)) / max(len(places) - 1, 1)
    edges = scipy.special.ndtr(-step * (np.arange(len(places) + 1) - 0.5) / width)
    shares = edges[:-1] - edges[1:]
    return scipy.linalg.toeplitz(np.where(shares > 1e-12, shares, 0))
