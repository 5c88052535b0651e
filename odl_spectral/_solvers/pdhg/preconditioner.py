"""Step 2, the preconditioner: primal and dual steps under which the linearised model is nearly an isometry.

A ray's *slopes* J are its row of the Jacobian with respect to its paths, and its *steepness* is √(J T Jᵀ).
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..._compute import threads
from ..._compute.arrays import combine, dot, mix, scaled_inverse
from ..._compute.lanczos import largest_eigenvalue
from ..._errors import InputError
from ..._model.acquisition import RaySet
from .linearisation.linear_map import LinearMap

_TYPICAL_QUANTILE = 0.35  # rays that are steeper than this quantile are scaled down to it
_SAMPLE_SIZE = 50_000  # rays, from which T is estimated
_WHITENING_PASSES = 3  # T and D depend on each other, so they are estimated in turn this often
_RIDGE = 1e-6  # keeps T finite where the rays cannot tell two materials apart
_NORM_ACCURACY = 0.15  # the margin on the step sizes covers the rest
_SMOOTH_OFFSET = 0.3  # added to the noise from which the norm is estimated, since its peak is often a smooth image
_FILTER_WORK = 4  # inner-loop steps for each value that is filtered, which sets the number of threads


class Preconditioner:
    """The T, D and F for which F^½ D B T^½ has singular values of like size, where B is a linearised model.

    - T is a matrix across materials: the inverse of the mean of D² JᵀJ over the rays.
    - D scales each ray. It is at most 1, and less on rays that are steeper than most, such as those in air.
    - F is a ramp filter along the detector, applied by the discrete cosine transform (DCT).

    Attributes
    ----------
    whitening
        T, ``[material, material]``.
    ramps
        For each channel the gains of F, with axes that broadcast against its rays.
    """

    def __init__(self, linear: LinearMap, support: np.ndarray) -> None:
        self._linear = linear
        self._support = support
        dtype = linear.slopes[0].dtype

        self.whitening, self._typical_steepness = _estimate_whitening(_sample_slopes(linear))
        self._root = np.linalg.cholesky(self.whitening)  # T^½
        self.ramps = [_ramp(rays, support.shape).astype(dtype) for rays in linear.ray_sets]
        self._ray_scales = [np.empty(rays.shape, dtype) for rays in linear.ray_sets]  # D
        self.update_ray_scales()

    def update_ray_scales(self, duals: Sequence[np.ndarray] | None = None) -> None:
        """Set D from the current slopes of B.

        Where D falls, any given `duals` shrink with D², in place. The duals of steep rays follow their residuals
        slowly, so their backprojection would otherwise run away as the slopes grow.
        """

        def update_block(channel: int, views: slice) -> None:
            """Set D on some views."""
            steepness = _steepness(self._root, self._linear.slopes[channel][:, views])
            scales = _ray_scales(steepness, self._typical_steepness)
            if duals is not None:
                fall = np.minimum(scales / self._ray_scales[channel][views], 1)
                duals[channel][views] *= fall**2
            self._ray_scales[channel][views] = scales

        self._linear.map_blocks(update_block)

    def filter(self, channel: int, views: slice, values: np.ndarray, gains: np.ndarray | None = None) -> np.ndarray:
        """Return D G D `values` on some views of a channel, where the filter G has the `gains`, or is F."""
        if gains is None:
            gains = self.ramps[channel]
        bin_axis = self._linear.ray_sets[channel].bin_axis
        return _filter_between_scales(values, self._ray_scales[channel][views], gains, bin_axis)

    def data_energy(self, channel: int, views: slice, values: np.ndarray) -> float:
        """Return ‖`values`‖² in the metric D F D, on some views of a channel."""
        return dot(values, self.filter(channel, views, values))

    def dual_energy(self, channel: int, views: slice, values: np.ndarray) -> float:
        """Return ‖`values`‖² in the metric (D F D)⁻¹, on some views of a channel."""
        inverse_scales = 1 / self._ray_scales[channel][views]
        inverse_gains = 1 / self.ramps[channel]
        bin_axis = self._linear.ray_sets[channel].bin_axis
        return dot(values, _filter_between_scales(values, inverse_scales, inverse_gains, bin_axis))

    def image_energy(self, images: np.ndarray) -> float:
        """Return ‖`images`‖² in the metric T⁻¹, for images ``[material, *image]``."""
        whitened = mix(np.linalg.inv(self._root), images)
        return dot(whitened, whitened)

    def estimate_squared_norm(self) -> float:
        """Estimate ‖K‖² roughly, for K = F^½ D B T^½ on the support."""
        shape = (len(self._root), *self._support.shape)
        start = np.random.default_rng(0).standard_normal(shape) + _SMOOTH_OFFSET
        dtype = self._linear.slopes[0].dtype
        estimate = largest_eigenvalue(self._apply_normal_operator, start.astype(dtype), _NORM_ACCURACY)
        if not estimate > 0:
            raise InputError(
                "no ray crosses the image; check the detector's offset, the pixel size and the support, "
                "and the adjoint of any projector of your own"
            )
        return estimate

    def _apply_normal_operator(self, images: np.ndarray) -> np.ndarray:
        """Return KᵀK `images`."""
        sinograms = self._linear.apply(mix(self._root, images) * self._support)

        def filter_block(channel: int, views: slice) -> None:
            """Apply D F D to some views, in place."""
            sinograms[channel][views] = self.filter(channel, views, sinograms[channel][views])

        self._linear.map_blocks(filter_block)
        return mix(self._root.T, self._linear.transpose(sinograms)) * self._support


def _sample_slopes(linear: LinearMap) -> np.ndarray:
    """Return the slopes ``[material, ray]`` of random rays of all channels, without extrapolated or unused rays."""
    rng = np.random.default_rng(0)
    ray_count = sum(math.prod(rays.shape) for rays in linear.ray_sets)
    thinning = max(1, ray_count // _SAMPLE_SIZE)
    parts = []
    for slopes, rays in zip(linear.slopes, linear.ray_sets, strict=True):
        count = max(math.prod(rays.shape) // thinning, 1)
        indices = tuple(rng.integers(length, size=count) for length in rays.shape)
        part = np.stack([material_slopes[indices] for material_slopes in slopes])
        if rays.trust is not None:
            is_measured = rays.trust[indices[-1]] == 1
            part = part * is_measured
        parts.append(part)
    sample = np.hstack(parts).astype(float)
    return sample[:, sample.any(axis=0)]


def _estimate_whitening(slopes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return T and the steepness of a typical ray, from a sample of `slopes` ``[material, ray]``."""
    ray_count = slopes.shape[1]
    scales = np.ones(ray_count)
    for _ in range(_WHITENING_PASSES):
        mean_outer_product = (slopes * scales) @ (slopes * scales).T / ray_count
        whitening = scaled_inverse(mean_outer_product, _RIDGE)
        steepness = _steepness(np.linalg.cholesky(whitening), slopes)
        typical_steepness = float(np.quantile(steepness, _TYPICAL_QUANTILE))
        scales = _ray_scales(steepness, typical_steepness)
    return whitening, typical_steepness


def _steepness(root: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return √(J T Jᵀ) of each ray, for the `slopes` J ``[material, *rays]`` and the Cholesky factor `root` of T."""
    whitened = mix(root.T, np.ascontiguousarray(slopes))
    return np.sqrt(combine(whitened, whitened))


def _ray_scales(steepness: np.ndarray, typical_steepness: float) -> np.ndarray:
    """Return D, which scales the steeper rays down to the typical steepness and leaves the others."""
    return typical_steepness / np.maximum(steepness, typical_steepness)


def _ramp(rays: RaySet, image_shape: tuple[int, ...]) -> np.ndarray:
    """Return the gains of F: a ramp that levels off at 1 where the views stop overlapping or the pixels end."""
    if len(rays.shape) == 1:  # a projector that does not say where its views end
        return np.ones(1)
    view_count = rays.shape[0]
    bin_count = rays.shape[rays.bin_axis]
    corner_frequency = min(view_count, max(image_shape[:2]), bin_count)
    gains = np.clip(np.arange(bin_count), 1, corner_frequency) / corner_frequency
    shape = [1] * len(rays.shape)
    shape[rays.bin_axis] = bin_count
    return gains.reshape(shape)


def _filter_between_scales(values: np.ndarray, scales: np.ndarray, gains: np.ndarray, axis: int) -> np.ndarray:
    """Return scales · DCT⁻¹(gains · DCT(scales · values)), with the transform along `axis`."""
    workers = threads.thread_count(values.size * _FILTER_WORK)
    spectrum = scipy.fft.dct(values * scales, axis=axis, overwrite_x=True, workers=workers)
    spectrum *= gains
    filtered = scipy.fft.idct(spectrum, axis=axis, overwrite_x=True, workers=workers)
    filtered *= scales
    return filtered
