"""The detector's offset and the direction of rotation, from lines that a scan measures twice.

The ray at the fan angle φ in the view at the angle t lies on the same line as its *conjugate* ray, at -φ in the view at
t + π - 2φ. The readings of the two agree only under the right geometry.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from .._errors import InputError
from .orbit import TURN, Orbit, orbit_of
from .rays import Rays

_LEAST_VIEWS = 4  # that a sinogram must have
_LEAST_BINS = 8  # that a sinogram must have
_BLUR_BINS = 1.5  # without it, interpolation would average noise away best at half-bin shifts
_BLUR_VIEWS = 1.0  # of a full turn, which has no ends for a blur to distort
_EXTRAPOLATION = 1.2  # steps past the last view to which a sinogram is extended, so that a half turn meets its mirror
_COMPARED_VIEWS = 90  # about so many views are compared with their conjugates
_LEAST_PAIRS = 12  # of conjugate rays, below which a mismatch is not judged
_FLAT = 1e-5  # of the sinogram's variance: readings that vary less, as in air, agree under any geometry

_TRIALS = 200  # shifts across the detector that the coarse search tries at most
_LEAST_TRIAL_STEP = 0.5  # bins between those shifts
_COARSE_BINS = 48  # about so many bins across the detector are compared in the coarse search
_BRACKET = 1.5  # steps of the coarse search, on each side of its best shift, within which that is refined
_LEAST_REACH = 2.6  # bins from the axis that the refinement always compares
_ACCURACY = 1e-3  # bins, to which the shift is refined
_WORST_MISMATCH = 1e9  # stands for infinity, with which the minimiser cannot compute


class _Sinogram(NamedTuple):
    """The `values` ``[view, bin]`` of views at ascending `angles` ``[view]``, in radians from the scan's first view."""

    angles: np.ndarray
    values: np.ndarray


class ConjugateRays:
    """A sinogram of a circular scan, prepared for comparing each ray with its conjugate.

    Attributes
    ----------
    bin_size
        The distance between the first two bins, in mm.
    """

    def __init__(self, sinogram: np.ndarray, good: np.ndarray | None, rays: Rays) -> None:
        """Sort, smooth and extend `sinogram` ``[view, bin]``, of which only the `good` readings count."""
        orbit = orbit_of(rays)
        self._is_full = orbit.is_full()
        if good is not None:
            sinogram = _fill_from_nearest(sinogram, good)
        angles, values = _sort_views(sinogram, orbit)
        if len(values) < _LEAST_VIEWS or values.shape[1] < _LEAST_BINS or not np.ptp(values, axis=1).any():
            raise InputError("estimating the offset needs an object in the scan, and more than a few views and bins")
        blur = (_BLUR_VIEWS if self._is_full else 0.0, _BLUR_BINS)
        smooth = _Sinogram(angles, ndimage.gaussian_filter(values, blur, mode=("wrap", "nearest")))

        if self._is_full:
            extended = _close_turn(smooth)
            compared_angles = angles[:: max(1, len(extended.angles) // _COMPARED_VIEWS)]
        else:
            step = float(np.median(orbit.gaps().steps))
            extended = _extrapolate_ends(smooth, step)
            # Lines come twice only near the ends of the arc.
            overlap = extended.angles[-1] - np.pi + 2 * np.ptp(orbit.fan_angles)
            compared_angles = np.linspace(-step / 2, overlap, int(np.clip(overlap / step, 1, _COMPARED_VIEWS)))

        self._rays = rays.of_views(slice(2)).from_above()  # two views are enough to tell where the bins lie
        self._angles = extended.angles
        self._spline = ndimage.spline_filter1d(extended.values, axis=1, mode="mirror")
        self._compared_angles = compared_angles[:, None]
        self._variance_floor = _FLAT * float(smooth.values.var())
        self.bin_size = float(np.hypot(*(rays.cells[1] - rays.cells[0])))

    def mismatch(self, shift: float, sign: int = 1, reach: float = np.inf, stride: int = 1) -> float:
        """Return mean (a - b)² / var (a + b) for the readings a and b of conjugate rays, or infinity if too few exist.

        The detector is taken to be moved by `shift` mm, and to turn the other way if `sign` is -1. Every `stride`-th
        bin counts, up to `reach` bins from the axis.
        """
        a, b = self.pairs(shift, sign, reach, stride)
        if not a.size:
            return np.inf
        return float((np.mean((a - b) ** 2) + self._variance_floor) / (np.var(a + b) + self._variance_floor))

    def pairs(
        self, shift: float = 0.0, sign: int = 1, reach: float = np.inf, stride: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the readings of some rays and of their conjugates, as for `mismatch`. Too few are returned as none."""
        orbit = orbit_of(self._rays.shift_detector(shift))
        bin_order = np.argsort(orbit.positions)
        bin_positions = orbit.positions[bin_order]
        spacing = np.ptp(bin_positions) / (bin_positions.size - 1)
        bins_on_short_side = min(-bin_positions[1], bin_positions[-2]) / spacing
        bins_from_axis = np.arange(0.5, min(bins_on_short_side, reach), stride)
        positions = spacing * np.concatenate([-bins_from_axis, bins_from_axis])

        fan_angles = np.zeros_like(positions) if orbit.radius is None else positions
        conjugate_angles = self._compared_angles + np.pi - 2 * sign * fan_angles
        last_angle = np.inf if self._is_full else self._angles[-1]
        has_conjugate = conjugate_angles <= last_angle
        if has_conjugate.sum() < _LEAST_PAIRS or len(bins_from_axis) < 2:
            return np.empty(0), np.empty(0)

        own_bins = np.interp(positions, bin_positions, bin_order)
        conjugate_bins = np.interp(-positions, bin_positions, bin_order)
        a = self._interpolate(self._compared_angles, own_bins)[has_conjugate]
        b = self._interpolate(conjugate_angles, conjugate_bins)[has_conjugate]
        return a, b

    def best_shift(self, sign: int = 1) -> tuple[float, float]:
        """Return by how many mm the detector must move for the least `mismatch`, and that mismatch.

        A coarse search lets the axis fall anywhere on the detector, and its best shift is then refined.
        """
        bins = self._spline.shape[1]
        middle = float(np.mean(self._rays.along_detector()))
        trial_step = max(bins / _TRIALS, _LEAST_TRIAL_STEP)
        trials = self.bin_size * np.arange(-bins / 2, bins / 2, trial_step) - middle
        stride = max(1, bins // _COARSE_BINS)
        mismatches = np.array([self.mismatch(trial, sign, stride=stride) for trial in trials])
        if not np.isfinite(mismatches).any():
            raise InputError("estimating the offset needs views over at least a half turn")
        coarse_shift = float(trials[mismatches.argmin()])

        # The reach stays inside the short side for every shift in the bracket, so the same bins count throughout.
        bins_on_short_side = bins / 2 - abs(coarse_shift + middle) / self.bin_size
        reach = max(bins_on_short_side - 2 * trial_step - 2, _LEAST_REACH)
        half_bracket = _BRACKET * trial_step * self.bin_size
        refined = optimize.minimize_scalar(
            lambda shift: min(self.mismatch(shift, sign, reach), _WORST_MISMATCH),
            bounds=(coarse_shift - half_bracket, coarse_shift + half_bracket),
            options={"xatol": _ACCURACY * self.bin_size},
        )
        return float(refined.x), self.mismatch(refined.x, sign)

    def _interpolate(self, angles: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Return the sinogram at `angles` and fractional `bins`: linear between views, and cubic between bins."""
        view_count, bin_count = self._spline.shape
        if self._is_full:
            angles = angles % TURN
        views = np.interp(angles, self._angles, np.arange(view_count))
        views, bins = np.broadcast_arrays(views, bins)
        view_before = np.minimum(views.astype(int), view_count - 2)

        # With the views laid end to end, a spline in one dimension serves them all.
        coefficients = self._spline.ravel()
        before = ndimage.map_coordinates(coefficients, [view_before * bin_count + bins], prefilter=False)
        after = ndimage.map_coordinates(coefficients, [(view_before + 1) * bin_count + bins], prefilter=False)
        return before + (views - view_before) * (after - before)


def _fill_from_nearest(sinogram: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Return the sinogram with each reading that is not `good` replaced by the nearest one that is."""
    bad = ~np.broadcast_to(good, sinogram.shape)
    nearest_good = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
    return sinogram[tuple(nearest_good)]


def _sort_views(sinogram: np.ndarray, orbit: Orbit) -> _Sinogram:
    """Return one view for each distinct angle, in ascending order. A short scan begins after its widest gap."""
    gaps = orbit.gaps()
    _, view_of_angle = np.unique(gaps.angle_of_view, return_index=True)
    first = 0 if orbit.is_full() else (int(gaps.steps.argmax()) + 1) % len(gaps.steps)
    angles = (np.roll(gaps.angles, -first) - gaps.angles[first]) % TURN
    return _Sinogram(angles, sinogram[np.roll(view_of_angle, -first)].astype(float))


def _close_turn(sinogram: _Sinogram) -> _Sinogram:
    """Return a full turn with its first view repeated at the end."""
    angles, values = sinogram
    return _Sinogram(np.append(angles, TURN), np.vstack([values, values[:1]]))


def _extrapolate_ends(sinogram: _Sinogram, step: float) -> _Sinogram:
    """Return a short scan, whose views are `step` radians apart, with a view extrapolated linearly beyond each end."""
    angles, values = sinogram
    before = values[0] + _EXTRAPOLATION * (values[0] - values[2]) / 2
    after = values[-1] + _EXTRAPOLATION * (values[-1] - values[-3]) / 2
    beyond = _EXTRAPOLATION * step
    return _Sinogram(np.concatenate([[-beyond], angles, [angles[-1] + beyond]]), np.vstack([before, values, after]))
