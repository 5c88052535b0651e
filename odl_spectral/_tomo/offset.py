"""Lines that a scan measures twice agree only under the right geometry. That finds the axis and the direction."""

import numpy as np
from scipy import ndimage, optimize

from .._errors import InputError
from .orbit import TURN, orbit_of
from .rays import Rays

_BLUR = 1.5  # bins; without it, interpolation would average noise away best at half-bin shifts
_VIEWS = 90  # that are compared
_TRIALS = 200  # places across the detector
_BEYOND = 1.2  # steps past the last view to which a sinogram is extrapolated, so that a half turn meets its mirror
_LEAST_PAIRS = 12
_FLAT = 1e-5  # of the sinogram's variance: readings that vary less, as in air, agree under any geometry


class ConjugateRays:
    """A sinogram ``[view, bin]`` of a circular scan, compared with itself."""

    def __init__(self, sinogram: np.ndarray, good: np.ndarray | None, rays: Rays) -> None:
        self._rays, orbit = rays.of_views(slice(2)).from_above(), orbit_of(rays)
        if good is not None:
            bad = ~np.broadcast_to(good, sinogram.shape)
            sinogram = sinogram[tuple(ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True))]
        distinct, steps, which = orbit.gaps()
        views, self._is_full = sinogram[np.unique(which, return_index=True)[1]].astype(float), orbit.is_full()
        first = 0 if self._is_full else (int(steps.argmax()) + 1) % len(steps)
        self._angles, views = (np.roll(distinct, -first) - distinct[first]) % TURN, np.roll(views, -first, axis=0)
        if len(views) < 4 or views.shape[1] < 8 or not np.ptp(views, axis=1).any():
            raise InputError("estimating the offset needs an object in the scan, and more than a few views and bins")
        views = ndimage.gaussian_filter(views, (1.0 * self._is_full, _BLUR), mode=("wrap", "nearest"))
        step, self._floor = float(np.median(steps)), _FLAT * float(views.var())
        if self._is_full:
            self._angles, views = np.append(self._angles, TURN), np.vstack([views, views[:1]])
            self._own = self._angles[: -1 : max(1, len(views) // _VIEWS)]
        else:
            # Lines come twice only near the ends of the arc.
            before, after = (views[a] + _BEYOND * (views[a] - views[b]) / 2 for a, b in ((0, 2), (-1, -3)))
            self._angles = np.concatenate([[-_BEYOND * step], self._angles, [self._angles[-1] + _BEYOND * step]])
            views, room = np.vstack([before, views, after]), self._angles[-1] - np.pi + 2 * np.ptp(orbit.fan_angles)
            self._own = np.linspace(-step / 2, room, int(np.clip(room / step, 1, _VIEWS)))
        self._spline = ndimage.spline_filter1d(views, axis=1, mode="mirror")
        self.bin_size = float(np.hypot(*(rays.cells[1] - rays.cells[0])))

    def _at(self, angles: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Linear between views, and cubic between bins."""
        rows = np.interp(angles % TURN if self._is_full else angles, self._angles, np.arange(len(self._angles)))
        rows, bins = np.broadcast_arrays(rows, bins)
        low, count = np.minimum(rows.astype(int), len(self._spline) - 2), self._spline.shape[1]
        near, far = (
            ndimage.map_coordinates(self._spline.ravel(), [(low + n) * count + bins], prefilter=False) for n in (0, 1)
        )
        return near + (rows - low) * (far - near)

    def mismatch(self, shift: float, sign: int = 1, reach: float = np.inf, stride: int = 1) -> float:
        """With the detector moved by `shift` mm, and with `sign` -1 for the other direction of rotation.

        A ray at fan angle φ returns at -φ from the view that is π - 2φ later. Bins up to `reach` from the axis count.
        """
        orbit = orbit_of(self._rays.shifted(shift))
        order, count = np.argsort(orbit.positions), orbit.positions.size
        positions = orbit.positions[order]
        spacing = np.ptp(positions) / (count - 1)
        steps = np.arange(0.5, min(min(-positions[1], positions[-2]) / spacing, reach), stride)
        there = spacing * np.concatenate([-steps, steps])
        later = self._own[:, None] + np.pi - 2 * sign * there * (orbit.radius is not None)
        twice = np.ones(later.shape, bool) if self._is_full else later <= self._angles[-1]
        if twice.sum() < _LEAST_PAIRS or len(steps) < 2:
            return np.inf
        first, second = (
            self._at(angles, np.interp(side * there, positions, order))[twice]
            for angles, side in ((self._own[:, None], 1), (later, -1))
        )
        return float((np.mean((first - second) ** 2) + self._floor) / (np.var(first + second) + self._floor))

    def best_shift(self, sign: int = 1) -> tuple[float, float]:
        """By how many mm the detector must move, and the `mismatch` there."""
        count, size = self._spline.shape[1], self.bin_size
        middle = float(np.mean(self._rays.along_detector()))
        spacing = max(count / _TRIALS, 0.5)
        trials = size * np.arange(-count / 2, count / 2, spacing) - middle
        scores = np.array([self.mismatch(trial, sign, stride=max(1, count // 48)) for trial in trials])
        if not np.isfinite(scores).any():
            raise InputError("estimating the offset needs views over at least a half turn")
        best = float(trials[scores.argmin()])
        reach = count / 2 - abs(best + middle) / size - 2 * spacing - 2  # the same bins count throughout
        found = optimize.minimize_scalar(
            lambda shift: min(self.mismatch(shift, sign, max(reach, 2.6)), 1e9),
            bounds=(best - 1.5 * spacing * size, best + 1.5 * spacing * size),
            options={"xatol": 1e-3 * size},
        )
        return float(found.x), self.mismatch(found.x, sign)


Pairs = ConjugateRays  # ALIAS
