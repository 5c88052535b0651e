"""Filtered backprojection of fan and parallel beams.

ODL's `fbp_op` lacks the fan's distance weights, and its ramp, sampled in frequency, shifts all values.
"""

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline

from .._compute import threads
from .._compute.simd import kernel
from .._errors import InputError
from .grid import Grid
from .orbit import TURN, Orbit, orbit_of
from .rays import Rays


def fbp(sinograms: np.ndarray, rays: Rays, grid: Grid, cutoff: float | None) -> np.ndarray:
    """Images ``[material, x, y]`` from line integrals ``[material, view, bin]`` in mm.

    The Hann window reaches zero at `cutoff` times the detector's Nyquist frequency. The default is that
    frequency or the image's, whichever is lower.
    """
    orbit = orbit_of(rays)
    weighted = sinograms * ray_shares(orbit) * np.cos(orbit.fan_angles)
    # Everything happens on an evenly spaced, flat detector through the axis.
    positions = orbit.radius * np.tan(orbit.positions) if orbit.radius else orbit.positions
    order = np.argsort(positions)
    positions, weighted = positions[order], weighted[..., order]
    step = float(np.diff(positions).min())
    even = positions[0] + step * np.arange(round(np.ptp(positions) / step) + 1)
    if even.size != positions.size or not np.allclose(even, positions, atol=1e-3 * step):
        weighted = CubicSpline(positions, weighted, axis=-1)(even)
    # An offset detector's filtered data reach past its short side.
    before, after = (max(0, int(np.ceil(side * (even[0] + even[-1]) / step))) + 2 for side in (1, -1))
    weighted = np.pad(weighted, [(0, 0), (0, 0), (before, after)])
    if cutoff is None:
        cutoff = min(1.0, step / float(grid.cell_sides.min()))
    filtered = np.ascontiguousarray(_ramp_filter(weighted, step, cutoff).transpose(1, 2, 0))
    x, y = (axis - centre for axis, centre in zip(grid.axes, rays.axis, strict=True))
    images = np.zeros((x.size, y.size, len(sinograms)))
    detector = even[0] - before * step, step, 1 / (orbit.radius or np.inf)
    threads.run(_backproject, x.size, images.size * len(filtered), filtered, orbit.angles, x, y, *detector, images)
    return np.moveaxis(images, -1, 0).astype(grid.dtype)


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
    response = scipy.fft.rfft(ramp).real * hann / step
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
