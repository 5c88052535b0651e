"""Scatter that follows the object, as a convolution of what each ray sends out.

With the primary transmission T, the beam's profile I in air, and a blur K across the detector, a channel measures

    g = −ln(T + S),    S = K (I · f(d)) / I,    f(d) = d · exp(−d),

where d = −ln T is the primary's optical depth, and f is the source of scatter.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special

from .._errors import InputError
from .calibration import Calibration

_ONSET_DEPTH = 0.05  # below this optical depth the source fades out smoothly, and it is zero for negative paths
_GREATEST_DEPTH = 60.0  # beyond this optical depth no primary is left to resolve
_TINY = 1e-30  # keeps a logarithm or a quotient finite where there is no scatter
_NEGLIGIBLE_SHARE = 1e-12  # the tails of a Gaussian are cut off below this


@dataclass(frozen=True, eq=False)
class ScatterTangent:
    """The readings with scatter, and their derivative with respect to the primary's optical depths d.

    A change δ of d changes g by ``direct · δ + received · K(sent · δ)``. All arrays are ``[view, *detector]``.

    Attributes
    ----------
    g
        The readings −ln(T + S).
    direct
        T / (T + S), the derivative of a reading by its own ray's depth with the scatter held fixed.
    received
        −1 / (I (T + S)), the derivative of a reading by the scatter that falls on its cell.
    sent
        I · f′(d), the derivative of the scatter that a ray sends out by its depth.
    blur
        The function that applies K, which is symmetric.
    """

    g: np.ndarray
    direct: np.ndarray
    received: np.ndarray
    sent: np.ndarray
    blur: Callable[[np.ndarray], np.ndarray]

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """Return the change of the readings that a change of the primary's optical depths causes."""
        return self.direct * change + self.received * self.blur(self.sent * change)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """Apply the transpose of the derivative to a sinogram."""
        return self.direct * values + self.sent * self.blur(self.received * values)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The scatter model of one channel, for sinograms ``[view, *detector]``.

    Attributes
    ----------
    kernels
        Separable blurs that add up to K. Each has a symmetric matrix ``[cell, cell]`` for every axis of the
        sinogram that it acts along.
    profile
        The beam's profile I in air, which is 1 in the brightest cell.
    """

    kernels: Sequence[Mapping[int, np.ndarray]]
    profile: np.ndarray

    def linearise(self, primary: np.ndarray) -> ScatterTangent:
        """Return the readings and their derivative at the primary's optical depths ``[view, *detector]``.

        The factor d in the source is replaced by d² / (d + onset), which has no kink where d reaches zero.
        """
        profile = self.profile.astype(primary.dtype)
        depth = np.clip(primary, 0, _GREATEST_DEPTH)
        transmission = np.exp(-depth)
        smooth_depth = depth**2 / (depth + _ONSET_DEPTH)
        source_slope = (_smooth_depth_slope(depth) - smooth_depth) * transmission

        scatter = self._blur(profile * smooth_depth * transmission) / profile
        g = -np.logaddexp(-primary, np.log(np.maximum(scatter, _TINY)))
        return ScatterTangent(
            g=g,
            direct=np.exp(g - primary),
            received=-np.exp(np.minimum(g, _GREATEST_DEPTH)) / profile,
            sent=profile * source_slope,
            blur=self._blur,
        )

    def _blur(self, sinogram: np.ndarray) -> np.ndarray:
        """Apply K to each view of a sinogram."""
        total = np.zeros_like(sinogram)
        for kernel in self.kernels:
            part = sinogram
            for axis, matrix in kernel.items():
                part = np.moveaxis(part, axis, -1) @ matrix.astype(sinogram.dtype)
                part = np.moveaxis(part, -1, axis)
            total += part
        return total


def _smooth_depth_slope(depth: np.ndarray) -> np.ndarray:
    """Return the derivative of d² / (d + onset) by the optical depth d."""
    return depth * (depth + 2 * _ONSET_DEPTH) / (depth + _ONSET_DEPTH) ** 2


def build_scatter(
    calibration: Calibration | None, places: Mapping[int, np.ndarray], profile: np.ndarray
) -> Scatter | None:
    """Build the model of a calibration's `object_scatter`, or return None if it has none.

    `places` maps axes of the sinogram to the positions in mm of the cells along them: first the axis of the bins, and
    then that of the rows if there are any. `profile` is the signal of each cell in air, on any scale.
    """
    if calibration is None or not calibration.object_scatter:
        return None
    if not places:
        raise InputError("scatter that follows the object needs a geometry, but this channel has only a projector")

    bin_axis, *row_axes = places
    kernels = []
    for share, width in calibration.object_scatter:
        kernel = {bin_axis: share * _gaussian_matrix(places[bin_axis], width)}
        for row_axis in row_axes:
            # The object and the beam go on past the last row, though not past the last bin. So on average the rows
            # gain from outside what they lose to it.
            across_rows = _gaussian_matrix(places[row_axis], width) + _TINY
            kernel[row_axis] = across_rows / across_rows.sum(axis=0).mean()
        kernels.append(kernel)

    if not row_axes:  # along a single axis, the sum of the blurs is one matrix
        along_bins = np.sum([kernel[bin_axis] for kernel in kernels], axis=0)
        kernels = [{bin_axis: along_bins}]
    return Scatter(kernels, np.asarray(profile) / np.max(profile))


def cell_spacing(places: np.ndarray) -> float:
    """Return the mean distance between neighbouring cells at these positions, or 0 for a single cell."""
    return float(np.ptp(places)) / max(len(places) - 1, 1)


def _gaussian_matrix(places: np.ndarray, width: float) -> np.ndarray:
    """Return the share ``[cell, cell]`` of one cell's scatter that falls on each cell, for a Gaussian of σ = `width`.

    The cells are taken as evenly spaced, so the share depends only on how many cells apart the two are.
    """
    borders = cell_spacing(places) * (np.arange(len(places) + 1) - 0.5)
    beyond_border = scipy.special.ndtr(-borders / width)
    shares = beyond_border[:-1] - beyond_border[1:]
    return scipy.linalg.toeplitz(np.where(shares > _NEGLIGIBLE_SHARE, shares, 0))
