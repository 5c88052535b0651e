"""Step sizes under which the linearised model is nearly an isometry."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..._compute import threads
from ..._compute.arrays import combine, dot, mix, scaled_inverse
from ..._compute.lanczos import largest_eigenvalue
from ..._errors import InputError
from ..._model.acquisition import over_blocks
from .terms.data_term import LinearMap

_TYPICAL = 0.35  # rays steeper than this quantile are scaled down to it
_SAMPLE = 50_000  # rays, from which T is estimated
_NORM_ACCURACY = 0.15  # the step control's margin covers the rest
_SMOOTH = 0.3  # added to the noise from which the norm is estimated, since its peak is often a smooth image
_RIDGE = 1e-6  # keeps T finite where the rays cannot tell two materials apart


class Preconditioner:
    """T, D and F such that F^½ D B T^½ has singular values of like size, for a linearised model B.

    Attributes
    ----------
    whitening
        T, ``[material, material]``: the inverse of the mean outer product of the rays' slopes.
    """

    def __init__(self, linear: LinearMap, support: np.ndarray) -> None:
        self._linear, self._support, slopes = linear, support, linear.slopes
        shapes = [rays.shape for rays in linear.sets]
        rng, stride = np.random.default_rng(0), max(1, sum(map(math.prod, shapes)) // _SAMPLE)
        parts = []
        for row, shape, own in zip(slopes, shapes, linear.sets, strict=True):
            rays = tuple(rng.integers(n, size=max(math.prod(shape) // stride, 1)) for n in shape)
            is_measured = True if own.trust is None else own.trust[rays[-1]] == 1
            parts.append(np.stack([slope[rays] for slope in row]) * is_measured)
        sample = np.hstack(parts).astype(float)
        sample = sample[:, sample.any(axis=0)]
        scale = np.ones(sample.shape[1])
        for _ in range(3):
            self.whitening = scaled_inverse((sample * scale) @ (sample * scale).T / len(scale), _RIDGE)
            self._root = np.linalg.cholesky(self.whitening)
            steepness = self._steepness(sample)
            self._typical = float(np.quantile(steepness, _TYPICAL))
            scale = self._typical / np.maximum(steepness, self._typical)
        self._scales = [np.empty(shape, slopes[0].dtype) for shape in shapes]
        self.rescale()
        self.ramps = [_ramp(rays.shape, rays.bin_axis, support.shape).astype(slopes[0].dtype) for rays in linear.sets]

    def _steepness(self, slopes: np.ndarray) -> np.ndarray:
        whitened = mix(self._root.T, np.ascontiguousarray(slopes))
        return np.sqrt(combine(whitened, whitened))

    def rescale(self, duals: Sequence[np.ndarray] | None = None) -> None:
        """Set D: at most 1, and less on rays that are steeper than most, such as those in air.

        The `duals` of such rays follow their residuals slowly, so they shrink with D², or their force would run away.
        """

        def scale(row: int, views: slice) -> None:
            steepness = self._steepness(self._linear.slopes[row][:, views])
            scales = self._typical / np.maximum(steepness, self._typical)
            if duals is not None:
                duals[row][views] *= np.minimum(scales / self._scales[row][views], 1) ** 2
            self._scales[row][views] = scales

        over_blocks(scale, self._linear.sets)

    def squared_norm(self) -> float:
        """‖F^½ D B T^½‖², roughly."""
        linear = self._linear

        def normal(images: np.ndarray) -> np.ndarray:
            filtered = linear.along(linear.paths(mix(self._root, images) * self._support))
            over_blocks(
                lambda n, views: np.copyto(filtered[n][views], self.filter(n, views, filtered[n][views])), linear.sets
            )
            return mix(self._root.T, linear.transpose(filtered)) * self._support

        start = np.random.default_rng(0).standard_normal((len(self._root), *self._support.shape)) + _SMOOTH
        estimate = largest_eigenvalue(normal, start.astype(linear.slopes[0].dtype), _NORM_ACCURACY)
        if not estimate > 0:
            raise InputError(
                "no ray crosses the image; check the detector's offset, the pixel size and the support, "
                "and the adjoint of any projector of your own"
            )
        return estimate

    def filter(self, row: int, views: slice, values: np.ndarray, gains: np.ndarray | None = None) -> np.ndarray:
        """D · (`gains` in the DCT basis along the bins) · D, on some views of a row. The gains default to F."""
        return self._in_frequency(row, values, self._scales[row][views], self.ramps[row] if gains is None else gains)

    def _in_frequency(self, row: int, values: np.ndarray, scale: np.ndarray, gains: np.ndarray) -> np.ndarray:
        workers = threads.thread_count(values.size * 4)
        options = {"axis": self._linear.sets[row].bin_axis, "overwrite_x": True, "workers": workers}
        spectrum = scipy.fft.dct(values * scale, **options)
        spectrum *= gains
        filtered = scipy.fft.idct(spectrum, **options)
        filtered *= scale
        return filtered

    def data_energy(self, row: int, views: slice, values: np.ndarray) -> float:
        """‖values‖² in the metric D F D."""
        return dot(values, self.filter(row, views, values))

    def dual_energy(self, row: int, views: slice, values: np.ndarray) -> float:
        """‖values‖² in the metric (D F D)⁻¹."""
        return dot(values, self._in_frequency(row, values, 1 / self._scales[row][views], 1 / self.ramps[row]))

    def image_energy(self, images: np.ndarray) -> float:
        """‖images‖² in the metric T⁻¹."""
        whitened = mix(np.linalg.inv(self._root), images)
        return dot(whitened, whitened)


def _ramp(shape: tuple[int, ...], axis: int, image_shape: tuple[int, ...]) -> np.ndarray:
    """F: a ramp that levels off where the views stop overlapping in frequency, or where the pixels end."""
    if len(shape) == 1:  # a projector that does not say where its views end
        return np.ones(1)
    level = min(shape[0], max(image_shape[:2]), shape[axis])
    ramp = np.clip(np.arange(shape[axis]), 1, level) / level
    return np.moveaxis(ramp.reshape((1,) * (len(shape) - 1) + (-1,)), -1, axis)
