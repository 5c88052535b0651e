"""Finding the axis on the detector, from the two measurements that a full turn makes of each line."""

import numpy as np
from scipy import ndimage, optimize

from .._errors import InputError
from .orbit import TURN, Orbit

_BLUR = 1.5  # bins; without it, interpolation would average noise away best at half-bin shifts


def axis_bin(sinogram: np.ndarray, good: np.ndarray | None, orbit: Orbit) -> float:
    """The fractional bin onto which the axis projects.

    The orbit only has to give the right spacing of the bins, not the right offset.
    """
    if not orbit.is_full():
        raise InputError("estimating the offset needs a full turn of views")
    if good is not None:
        bad = ~np.broadcast_to(good, sinogram.shape)
        sinogram = sinogram[tuple(ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True))]
    distinct, _, which = orbit.gaps()
    views = sinogram[np.unique(which, return_index=True)[1]].astype(float)
    views = ndimage.gaussian_filter(views, (1.0, _BLUR), mode=("wrap", "nearest"))
    if not np.ptp(views, axis=1).any():
        raise InputError("estimating the offset needs an object in the scan")
    count, bins = views.shape
    spline = ndimage.spline_filter(np.pad(views, [(8, 8), (0, 0)], mode="wrap"), mode="mirror")
    index = np.arange(bins)
    nominal = np.interp(0, np.sort(orbit.positions), np.argsort(orbit.positions))
    fan = np.polynomial.Chebyshev.fit(index - nominal, orbit.fan_angles, min(9, bins - 1))
    some = distinct[:: max(1, count // 180), None]

    def sample(angles: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows = np.interp((angles - distinct[0]) % TURN, [*(distinct - distinct[0]), TURN], np.arange(count + 1))
        points = np.broadcast_arrays(rows + 8, columns)
        return ndimage.map_coordinates(spline, points, prefilter=False, mode="mirror")

    def mismatch(centre: float, reach: float) -> float:
        """A ray at fan angle φ returns at -φ from the view that is π - 2φ later."""
        shifts = np.arange(0.5, reach)
        there = sample(some, centre + shifts)
        back = sample(some + np.pi - 2 * fan(shifts), centre - shifts)
        return float(np.mean((there - back) ** 2) / (np.var(there + back) + 1e-12))

    def room(centre: float) -> float:
        return min(centre, bins - 1 - centre)

    centre, spacing = (bins - 1) / 2, bins / 32
    for half_width in (12, 4, 4):
        trials = [c for c in centre + spacing * np.arange(-half_width, half_width + 1) if room(c) > 2]
        centre, spacing = min(trials, key=lambda c: mismatch(c, room(c))), spacing / 4
    margin = max(4 * spacing, 0.5)
    found = optimize.minimize_scalar(
        mismatch, bounds=(centre - margin, centre + margin), args=(room(centre) - margin,), options={"xatol": 1e-3}
    )
    return float(found.x)
