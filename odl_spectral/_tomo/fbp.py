"""Filtered backprojection of parallel and fan beams, and of circular cone beams (Feldkamp, Davis and Kress).

Everything happens on a *virtual detector*, which is flat, evenly spaced, and passes through the axis. With u the
position on it, the line integrals p give the image::

    f(x, y) = Σ_views M² · (h ∗ (w · cos φ · cos κ · p))(u(x, y))

Here w is the redundancy weight, φ and κ are the ray's fan and cone angles, h is the ramp filter along u, and M is the
magnification from the point to the virtual detector.

ODL's `fbp_op` lacks the fan's distance weights, and its ramp, sampled in frequency, shifts all values.
"""

import functools

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline

from .._compute import threads
from .._types import Cuts
from . import fbp_kernels as kernels
from .fbp_kernels import FilteredViews, RowMap
from .grid import Grid
from .orbit import Orbit, orbit_of
from .rays import Rays
from .redundancy import redundancy_weights

_FILTERED_TOGETHER = 2**21  # readings, which bounds the memory
_EVEN_SPACING = 1e-3  # bins by which the real bins may miss the virtual ones, and need no resampling
_FEW_BINS = 256  # up to which one matrix resamples all views faster than a spline of each
_MARGIN = 2  # bins of zeros that the virtual detector has at least, beyond each end


class _VirtualDetector:
    """The flat, evenly spaced detector through the axis, which is as fine as the real one at its finest.

    Attributes
    ----------
    step
        The spacing of its bins, in mm.
    positions
        ``[virtual bin]``: their distances u from the axis in mm, in ascending order.
    padding
        How many of them lie before and after those that the real detector covers.
    inverse_radius
        One over the distance from the source to the axis, or zero for a parallel beam.
    """

    def __init__(self, orbit: Orbit) -> None:
        """Lay out the bins for a scan."""
        real_positions = orbit.radius * np.tan(orbit.positions) if orbit.radius else orbit.positions
        self._order = np.argsort(real_positions)
        self._real_positions = real_positions[self._order]
        self.step = float(np.diff(self._real_positions).min())
        self.inverse_radius = 1 / orbit.radius if orbit.radius else 0.0

        # These are the virtual bins that the real detector covers.
        count = round(np.ptp(self._real_positions) / self.step) + 1
        first = self._real_positions[0]
        self._covered = first + self.step * np.arange(count)
        self._is_even = count == real_positions.size and np.allclose(
            self._covered, self._real_positions, atol=_EVEN_SPACING * self.step
        )

        # An offset detector's filtered data reach past its short side, so zeros extend that as far as the long side.
        asymmetry = (first + self._covered[-1]) / self.step
        before = max(0, int(np.ceil(asymmetry))) + _MARGIN
        after = max(0, int(np.ceil(-asymmetry))) + _MARGIN
        self.padding = (before, after)
        self.positions = first + self.step * np.arange(-before, count + after)

    def resample(self, sinograms: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return `sinograms` ``[..., bin]`` at the covered virtual bins. Values that are interpolated get `dtype`."""
        sinograms = sinograms[..., self._order]
        if self._is_even:
            return sinograms
        bins = len(self._real_positions)
        if bins > _FEW_BINS:
            return CubicSpline(self._real_positions, sinograms, axis=-1)(self._covered).astype(dtype)
        spline_of_each_bin = CubicSpline(self._real_positions, np.eye(bins), axis=-1)(self._covered)
        return (sinograms.reshape(-1, bins) @ spline_of_each_bin).reshape(*sinograms.shape[:-1], -1).astype(dtype)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Return a smooth quantity ``[bin]`` at the virtual bins. Beyond the real ones it stays constant."""
        return np.interp(self.positions, self._real_positions, values[self._order])


def fbp(sinograms: np.ndarray, rays: Rays, grid: Grid, cutoff: float | None, cuts: Cuts | None = None) -> np.ndarray:
    """Return the images ``[material, x, y(, z)]`` whose line integrals in mm are ``[material, view, (row,) bin]``.

    The Hann window reaches zero at `cutoff` times the detector's Nyquist frequency. The default is that
    frequency or the image's, whichever is lower. Past a cone beam's last row that row's values go on, but past one of
    the `cuts` there are zeros, so that the images of bands add up.
    """
    orbit = orbit_of(rays)
    fan_weights = redundancy_weights(orbit) * np.cos(orbit.fan_angles)
    cone_cosines = _cone_cosines(rays)
    detector = _VirtualDetector(orbit)
    if cutoff is None:
        cutoff = min(1.0, detector.step / float(grid.cell_sides[:2].min()))
    zero_rows = (int(cuts[0]), int(cuts[1])) if cuts else (0, 0)
    dtype = grid.dtype if rays.is_cone else np.dtype(float)

    materials = len(sinograms)
    sinograms = sinograms.reshape(materials, rays.view_count, -1, orbit.positions.size)
    images = np.zeros((*grid.shape[:2], materials, *grid.shape[2:]), dtype)
    pixels = (grid.axes[0] - rays.axis[0], grid.axes[1] - rays.axis[1])
    if rays.is_cone:
        row_map = _map_rows(rays, orbit, grid, detector, zero_rows)
        backproject = functools.partial(kernels.backproject_cone, row_map=row_map)
    else:
        backproject = kernels.backproject_plane

    views_together = max(1, _FILTERED_TOGETHER // sinograms[:, 0].size)
    for first in range(0, rays.view_count, views_together):
        views = slice(first, first + views_together)
        values = sinograms[:, views] * (fan_weights[views, None] * cone_cosines).astype(dtype)
        values = detector.resample(values, dtype)
        values = np.pad(values, [(0, 0), (0, 0), zero_rows, detector.padding])
        values = _apply_ramp_filter(values, detector.step, cutoff)
        values = np.ascontiguousarray(values.transpose(1, 3, 0, 2))
        filtered = FilteredViews(
            values=values if rays.is_cone else values[..., 0],
            angles=orbit.angles[views],
            first_position=detector.positions[0],
            step=detector.step,
            inverse_radius=detector.inverse_radius,
        )
        work = images.size * len(filtered.angles)
        threads.run(backproject, len(images), work, filtered=filtered, pixels=pixels, images=images)
    return np.moveaxis(images, 2, 0).astype(grid.dtype, order="C")


def _source_to_bins(rays: Rays) -> np.ndarray:
    """Return the distance ``[bin]`` in mm from the source to each bin, seen from above."""
    return np.hypot(*rays.lines(slice(1)).direction[:, 0])


def _cone_cosines(rays: Rays) -> np.ndarray:
    """Return cos κ ``[row, bin]`` for the angle κ between each ray and the plane of the source."""
    if not rays.is_cone:
        return np.ones((1, 1))
    in_plane = _source_to_bins(rays)
    return in_plane / np.hypot(in_plane, rays.rows_above_source[:, None])


def _map_rows(rays: Rays, orbit: Orbit, grid: Grid, detector: _VirtualDetector, zero_rows: tuple[int, int]) -> RowMap:
    """Return what tells on which of a cone beam's rows each voxel falls."""
    rises = rays.rows_above_source
    row_pitch = np.diff(rises).mean() if len(rises) > 1 else 1.0
    depths = _source_to_bins(rays) * np.cos(orbit.fan_angles)  # from the source, along the central ray
    return RowMap(
        heights=(grid.axes[2] - rays.source_heights[0]).astype(grid.dtype),
        rows_per_mm=detector.interpolate(depths) * detector.inverse_radius / row_pitch,
        first_row=rises[0] / row_pitch - zero_rows[0],
        zero_rows=zero_rows,
    )


def _apply_ramp_filter(sinograms: np.ndarray, step: float, cutoff: float) -> np.ndarray:
    """Return the sinograms filtered along their last axis, whose bins are `step` mm apart.

    The band-limited ramp is built in space, which keeps its response at zero frequency right. At a lag of n bins it
    is 1/4 for n = 0, -1 / (π n)² for odd n, and 0 otherwise. The Hann window ends at `cutoff` times the Nyquist
    frequency.
    """
    bins = sinograms.shape[-1]
    size = scipy.fft.next_fast_len(2 * bins, real=True)  # so that the convolution does not wrap around
    lag = np.minimum(np.arange(size), size - np.arange(size))
    ramp = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    ramp[0] = 0.25
    over_nyquist = 2 * scipy.fft.rfftfreq(size)
    hann = np.cos(np.pi / 2 * np.minimum(over_nyquist / cutoff, 1)) ** 2
    response = (scipy.fft.rfft(ramp).real * hann / step).astype(sinograms.dtype)
    with scipy.fft.set_workers(threads.transform_thread_count(sinograms.size)):
        return scipy.fft.irfft(scipy.fft.rfft(sinograms, size) * response, size)[..., :bins]
