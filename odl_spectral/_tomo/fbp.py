"""Filtered backprojection of parallel and fan beams, and of circular cone beams (Feldkamp, Davis and Kress).

ODL's `fbp_op` lacks the fan's distance weights, and its ramp, sampled in frequency, shifts all values.
"""

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline

from .._compute import threads
from .._compute.simd import inlined, kernel
from .._errors import InputError
from .._types import Cuts
from .grid import Grid
from .orbit import TURN, Orbit, orbit_of
from .rays import Rays

_FILTERED_TOGETHER = 2**21  # readings


def fbp(sinograms: np.ndarray, rays: Rays, grid: Grid, cutoff: float | None, cuts: Cuts | None = None) -> np.ndarray:
    """Images ``[material, x, y(, z)]`` from line integrals ``[material, view, (row,) bin]`` in mm.

    The Hann window reaches zero at `cutoff` times the detector's Nyquist frequency. The default is that
    frequency or the image's, whichever is lower. Past a cone beam's last row that row's values go on, but past one of
    the `cuts` there are zeros, so that the images of bands add up.
    """
    orbit = orbit_of(rays)
    weights, count = (ray_shares(orbit) * np.cos(orbit.fan_angles))[:, None], len(sinograms)
    sinograms = sinograms.reshape(count, len(weights), -1, weights.shape[-1])
    reach, slant = np.hypot(*rays.lines(slice(1))[1][:, 0]), np.ones(1)
    if rays.heights:
        rises = rays.heights[1][0] + rays.heights[2] - rays.heights[0][0]
        slant = reach / np.hypot(reach, rises[:, None])
    # Everything happens on an evenly spaced, flat detector through the axis.
    positions = orbit.radius * np.tan(orbit.positions) if orbit.radius else orbit.positions
    order = np.argsort(positions)
    positions, step = positions[order], float(np.diff(positions[order]).min())
    even = positions[0] + step * np.arange(round(np.ptp(positions) / step) + 1)
    is_even = even.size == positions.size and np.allclose(even, positions, atol=1e-3 * step)
    # An offset detector's filtered data reach past its short side.
    before, after = (max(0, int(np.ceil(side * (even[0] + even[-1]) / step))) + 2 for side in (1, -1))
    if cutoff is None:
        cutoff = min(1.0, step / float(grid.cell_sides[:2].min()))
    x, y = (axis - centre for axis, centre in zip(grid.axes, rays.axis, strict=False))
    places = even[0] + step * np.arange(-before, len(even) + after)
    detector, dtype = (places[0], step, 1 / (orbit.radius or np.inf)), grid.dtype if rays.heights else np.dtype(float)
    images = np.zeros((x.size, y.size, count, *grid.shape[2:]), dtype)
    ends = (int(cuts[0]), int(cuts[1])) if cuts else (0, 0)  # rows of zeros
    if rays.heights:
        # A voxel's row is its height over the source, times its magnification, times this, less the first row's.
        pitch = np.diff(rises).mean() if len(rises) > 1 else 1.0
        scales = np.interp(places, positions, (reach * np.cos(orbit.fan_angles))[order]) * detector[2] / pitch
        rows = scales, (grid.axes[2] - rays.heights[0][0]).astype(dtype), rises[0] / pitch - ends[0], ends
    size = max(1, _FILTERED_TOGETHER // sinograms[:, 0].size)
    for views in (slice(first, first + size) for first in range(0, len(weights), size)):
        weighted = (sinograms[:, views] * (weights[views] * slant).astype(dtype))[..., order]
        weighted = weighted if is_even else CubicSpline(positions, weighted, axis=-1)(even).astype(dtype)
        filtered = _ramp_filter(np.pad(weighted, [(0, 0), (0, 0), ends, (before, after)]), step, cutoff)
        filtered = np.ascontiguousarray(filtered.transpose(1, 3, 0, 2))
        work = x.size, images.size * len(filtered)
        if rays.heights:
            threads.run(_backproject_cone, *work, filtered, orbit.angles[views], x, y, *detector, *rows, images)
        else:
            threads.run(_backproject, *work, filtered[..., 0], orbit.angles[views], x, y, *detector, images)
    return np.moveaxis(images, 2, 0).astype(grid.dtype, order="C")


def ray_shares(orbit: Orbit) -> np.ndarray:
    """``[view, bin]``: the angle that each ray stands for, shared with the opposite ray on the same line.

    Each ray has a smooth confidence that falls to zero at the ends of a short scan and at the short side of
    an offset detector, and the two rays of a line share it in proportion. Like Parker's weights these add up
    to one, and they also serve scans that are longer than the least.
    """
    positions, fan = orbit.positions, orbit.fan_angles
    if positions.size < 2:
        raise InputError("filtered backprojection needs at least two bins")
    low, high = positions.min(), positions.max()
    if low * high >= 0:
        raise InputError("filtered backprojection needs a detector that covers the axis; check its offset")
    lopsided = max(-low, high) > 1.1 * min(-low, high)
    # Opposite parallel views see the same lines.
    period = np.pi if orbit.radius is None and not (lopsided and orbit.is_full()) else TURN
    distinct, steps, which = orbit.gaps(period)
    own: np.ndarray = np.ones((1, positions.size))
    opposite: np.ndarray = own * (period == TURN)
    if not orbit.is_full(period):
        widest, usual = int(np.argmax(steps)), float(np.median(steps))
        start, span = distinct[(widest + 1) % distinct.size] - usual / 2, period - steps[widest] + usual
        needed = np.pi + 2 * np.abs(fan).max()
        if span < needed - 1.5 * usual or period == np.pi:
            raise InputError(
                f"the views cover {np.degrees(span):.0f}°, but filtered backprojection needs "
                f'{np.degrees(needed):.0f}°; method="preconditioned" works with any views'
            )
        steps[widest] = usual
        angles = orbit.angles[:, None] - start
        taper = min(np.radians(30), span / 2)
        own, opposite = (_taper(t % TURN, 0, span, taper) for t in (angles + 0 * fan, angles + np.pi - 2 * fan))
    if lopsided and period == TURN:
        half_bin = np.abs(np.diff(positions)).min() / 2
        ends = low - half_bin, high + half_bin, min(-low, high)
        own, opposite = own * _taper(positions, *ends), opposite * _taper(-positions, *ends)
    widths = ((steps + np.roll(steps, 1)) / 2 / np.bincount(which))[which]
    return widths[:, None] * own / np.maximum(own + opposite, 1e-300)


def _taper(values: np.ndarray, low: float, high: float, width: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(np.minimum(values - low, high - values) / width, 0, 1)) ** 2


def _ramp_filter(sinograms: np.ndarray, step: float, cutoff: float) -> np.ndarray:
    """The band-limited ramp is built in space, which keeps its response at zero frequency right."""
    bins = sinograms.shape[-1]
    size = scipy.fft.next_fast_len(2 * bins, real=True)
    lag = np.minimum(np.arange(size), size - np.arange(size))
    ramp = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    ramp[0] = 0.25
    hann = np.cos(np.pi / 2 * np.minimum(2 * scipy.fft.rfftfreq(size) / cutoff, 1)) ** 2
    response = (scipy.fft.rfft(ramp).real * hann / step).astype(sinograms.dtype)
    with scipy.fft.set_workers(threads.thread_count(4 * sinograms.size)):
        return scipy.fft.irfft(scipy.fft.rfft(sinograms, size) * response, size)[..., :bins]


@kernel
def _backproject(
    start: int,
    stop: int,
    filtered: np.ndarray,
    angles: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    first: float,
    step: float,
    inverse_radius: float,
    images: np.ndarray,
) -> None:
    for view in range(angles.size):
        cos, sin, data = np.cos(angles[view]), np.sin(angles[view]), filtered[view]
        for i in range(start, stop):
            for j in range(y.size):
                magnification = 1 / (1 + (y[j] * cos - x[i] * sin) * inverse_radius)
                position = ((x[i] * cos + y[j] * sin) * magnification - first) / step
                if 0 <= position < len(data) - 1:
                    n = int(position)
                    for k in range(data.shape[1]):
                        value = data[n, k] + (position - n) * (data[n + 1, k] - data[n, k])
                        images[i, j, k] += value * magnification**2


@inlined
def _slices_within(z: np.ndarray, first: float, last: float, ends: tuple[int, int]) -> tuple[int, int]:
    """Those of the evenly spaced `z` that lie between the heights of two rows, as far as those rows are zeros."""
    step = (z[-1] - z[0]) / (z.size - 1) if z.size > 1 else np.inf
    has_floor, has_ceiling = ends if first <= last else (ends[1], ends[0])
    low = int(min(max((min(first, last) - z[0]) / step, 0), z.size)) if has_floor else 0
    return low, int(min(max((max(first, last) - z[0]) / step + 2, low), z.size)) if has_ceiling else z.size


@kernel
def _backproject_cone(
    start: int,
    stop: int,
    filtered: np.ndarray,
    angles: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    first: float,
    step: float,
    inverse_radius: float,
    scales: np.ndarray,
    z: np.ndarray,
    first_row: float,
    ends: tuple[int, int],
    images: np.ndarray,
) -> None:
    """A column of voxels falls on one place between two bins. `ends` counts the rows of zeros."""
    real, rows = images.dtype.type, filtered.shape[3]
    line, lower, shares = np.zeros(rows + 1, images.dtype), np.empty(z.size, np.uint32), np.empty_like(z)
    for i in range(start, stop):
        for view in range(angles.size):
            cos, sin, data = np.cos(angles[view]), np.sin(angles[view]), filtered[view]
            for j in range(y.size):
                magnification = 1 / (1 + (y[j] * cos - x[i] * sin) * inverse_radius)
                position = ((x[i] * cos + y[j] * sin) * magnification - first) / step
                if not 0 <= position < len(data) - 1:
                    continue
                n = int(position)
                far, scale = real((position - n) * magnification**2), real(magnification * scales[n])
                near = real(magnification**2) - far
                low, high = _slices_within(z, first_row / scale, (first_row + rows - 1) / scale, ends)
                for m in range(high - low):
                    row = min(max(z[low + m] * scale - real(first_row), real(0)), real(rows - 1))
                    lower[m] = np.uint32(row)
                    shares[m] = row - real(lower[m])
                for k in range(data.shape[1]):
                    for r in range(rows):
                        line[r] = near * data[n, k, r] + far * data[n + 1, k, r]
                    column = images[i, j, k, low:high]
                    for m in range(high - low):
                        below = line[lower[m]]
                        column[m] += below + shares[m] * (line[lower[m] + np.uint32(1)] - below)
