"""Readings beyond the ends of a detector that is too narrow for the object.

Readings are turned into lengths of water, and a uniform ellipse is fitted to those of the outer bins. Its chords then
continue each view.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._compute.arrays import fill_gaps
from .._compute.blockwise import compute_in_blocks, elementwise
from .._model.equivalent import equivalent_paths, waterlike
from .._scan.readings import Readings
from .._scan.resampling import Padding
from .._scan.scan import ArrayScan
from .._tomo.rays import Rays

RADIUS_MARGIN = 1.06  # on the object's radius, which its shadow shows only roughly

_NEWTON_STEPS = 4  # that find the length of water behind a reading
_TRUST = 0.04  # of a measured ray's weight: little enough not to fight those, and enough to settle the rest soon
_LONG_SIDE = 0.7  # of the scanned circle's radius. An end that is nearer to the axis is a half fan's short side
_MOST_ADDED = 2  # times the detector's own bins, at each end

_FITTED_VIEWS = 90  # at least, if the scan has so many
_FITTED_BEYOND = 0.52  # of the outermost bin's distance from the axis: the outline is fitted to the bins further out
_THICK = 0.9  # the quantile of the lengths that stands for a ray through the object's middle
_START_RADII = (1.3, 1.2)  # times the scanned circle's. They differ, since a circle's angle has no effect
_START_ANGLE = 0.3  # radians, off the axes of a symmetric object
_SMALLEST = 0.2  # times the scanned circle's radius, for those of the ellipse
_LARGEST = 2.5  # likewise; beyond it nothing can be said about the object
_LARGEST_ANGLE = 10  # radians, which leaves the angle free
_OUTLIER_SCALES = (0.1, 0.02, 0.005)  # of a thick ray's length: the misfit that counts as an insert, fit by fit
_EVALUATIONS = 40  # at most, in each fit

_END_WEIGHTS = np.array([2, 1]) / 3  # of the outermost bin and the next, in the value at an end of the detector
_CUT_CHORD = 0.2  # of the longest chord: where the chord at an end is longer, that view is well truncated...
_CUT_RADIUS = 0.02  # ...if it also exceeds this share of the object's radius
_SHORTEST_CHORD = 1e-9  # mm, so that no length is divided by zero
_FADE = 0.08  # of the object's radius, over which what the outline misses at the last bin fades away


class _Ellipse(NamedTuple):
    """A uniform ellipse: its centre and radii in mm, the angle of its radius `a`, and its density over water's."""

    x: float
    y: float
    a: float
    b: float
    angle: float
    density: float

    def chords(self, rays: Rays) -> np.ndarray:
        """Return the length ``[view, bin]`` of each ray within the ellipse, seen from above.

        That is 2 a b √(w² − d²) / w², for a ray at the distance d from the centre, across which the ellipse has the
        half width w.
        """
        point, direction = rays.lines()
        normal_x, normal_y = np.array([direction[1], -direction[0]]) / np.hypot(*direction)
        distance = normal_x * (point[0] - self.x) + normal_y * (point[1] - self.y)
        along_a = normal_x * np.cos(self.angle) + normal_y * np.sin(self.angle)
        along_b = normal_y * np.cos(self.angle) - normal_x * np.sin(self.angle)
        width_squared = (self.a * along_a) ** 2 + (self.b * along_b) ** 2
        return 2 * self.a * self.b * np.sqrt(np.maximum(width_squared - distance**2, 0)) / width_squared

    def radius_about(self, axis: np.ndarray) -> float:
        """Return the radius of a circle about `axis` that holds the ellipse."""
        return float(np.hypot(self.x - axis[0], self.y - axis[1]) + max(self.a, self.b))


def extrapolate_readings(scan: ArrayScan) -> tuple[ArrayScan, float]:
    """Return the scan with more bins, whose readings follow the object's outline, and that outline's radius in mm."""
    acquisition = scan.model.acquisition
    widest = _widest_channel(scan)
    rays = acquisition.rays[widest]
    assert rays is not None
    row = np.s_[:, rays.central_row()] if rays.is_cone else np.s_[:]
    outline = _fit_outline(rays.from_above(), _water_lengths(scan, widest)[row], scan.readings[widest].good[row])
    radius = RADIUS_MARGIN * outline.radius_about(rays.axis)

    paddings = []
    for ray_set in acquisition.sets:
        assert ray_set.rays is not None
        paddings.append(_choose_padding(ray_set.rays, radius, rays.scanned_radius))
    wide_scan = scan.pad(paddings)
    readings = [_continue_channel(scan, wide_scan, channel, outline, radius) for channel in range(len(scan.readings))]
    return wide_scan.with_readings(readings), radius


def _widest_channel(scan: ArrayScan) -> int:
    """Return the channel that scans the largest circle, and among several the one of the highest energy."""

    def rank(channel: int) -> tuple[float, float]:
        """Return a channel's scanned radius and mean energy."""
        rays = scan.model.acquisition.rays[channel]
        return 0 if rays is None else rays.scanned_radius, scan.model.spectra[channel].mean_energy

    return max(range(len(scan.readings)), key=rank)


def _water_lengths(scan: ArrayScan, channel: int) -> np.ndarray:
    """Return the mm of water that would give each of a channel's readings. Bad ones are interpolated."""
    model = scan.model
    readings = scan.readings[channel]
    water = waterlike(model)

    def convert(data: np.ndarray) -> np.ndarray:
        """Return the lengths for some views."""
        paths = equivalent_paths(model.transmissions[channel], data, water, len(model.materials), steps=_NEWTON_STEPS)
        return paths[water]

    lengths = elementwise(convert, readings.data)
    if readings.mask is not None:
        bins = readings.shape[-1]
        fill_gaps(lengths.reshape(1, -1, bins), readings.good.reshape(-1, bins))
    return lengths


def _fit_outline(rays: Rays, lengths: np.ndarray, good: np.ndarray) -> _Ellipse:
    """Fit a uniform ellipse to the `good` `lengths` ``[view, bin]`` of the outer bins. Inserts count as outliers."""
    distances = np.abs(rays.distances())
    radius = rays.scanned_radius
    views = slice(None, None, max(1, len(lengths) // _FITTED_VIEWS))
    rays = rays.of_views(views)
    lengths = lengths[views]
    is_fitted = good[views] & (distances > _FITTED_BEYOND * distances.max())
    thickness = float(np.quantile(lengths, _THICK))

    def misfit(parameters: np.ndarray) -> np.ndarray:
        """Return by how much an ellipse misses the fitted lengths, over the object's thickness."""
        ellipse = _Ellipse(*parameters)
        return (ellipse.density * ellipse.chords(rays) - lengths)[is_fitted] / thickness

    x, y = rays.axis
    a, b = _START_RADII
    smallest = _SMALLEST * radius
    largest = _LARGEST * radius
    start = _Ellipse(x, y, a=a * radius, b=b * radius, angle=_START_ANGLE, density=thickness / ((a + b) * radius))
    lower = _Ellipse(x - radius, y - radius, a=smallest, b=smallest, angle=-_LARGEST_ANGLE, density=0)
    upper = _Ellipse(x + radius, y + radius, a=largest, b=largest, angle=_LARGEST_ANGLE, density=np.inf)

    parameters = np.array(start)
    for scale in _OUTLIER_SCALES:
        fit = optimize.least_squares(
            misfit,
            parameters,
            bounds=(lower, upper),
            loss="cauchy",
            f_scale=scale,
            x_scale="jac",
            max_nfev=_EVALUATIONS,
        )
        parameters = fit.x
    return _Ellipse(*parameters)


def _choose_padding(rays: Rays, radius: float, widest_radius: float) -> Padding:
    """Return the bins to add until the detector sees `radius`. An end far inside the `widest_radius` gets none."""
    positions = rays.along_detector()
    spacing = positions[1] - positions[0]

    def count_bins(end: float, step: float) -> int:
        """Count the bins from one end outwards whose rays pass within the radius."""
        outwards = rays.with_bins(end + step * np.arange(_MOST_ADDED * len(positions)))
        distances = np.abs(outwards.distances())
        if distances[0] <= _LONG_SIDE * widest_radius:
            return 0
        return int(np.count_nonzero(np.maximum.accumulate(distances) < radius))

    return Padding(before=count_bins(positions[0], -spacing), after=count_bins(positions[-1], spacing), trust=_TRUST)


def _continue_channel(
    scan: ArrayScan, wide_scan: ArrayScan, channel: int, outline: _Ellipse, radius: float
) -> Readings:
    """Return a channel's readings on the wide detector, where the outline's chords go on from the measured ends."""
    model = wide_scan.model
    water = waterlike(model)
    rays = model.acquisition.rays[channel]
    assert rays is not None
    measured = model.acquisition.set_of_channel(channel).measured[-1]

    chords = outline.chords(rays)
    if rays.is_cone:
        chords = chords[:, None]
    end_lengths = _at_both_ends(_water_lengths(scan, channel))
    end_chords = _at_both_ends(chords[..., measured])

    # Each channel has its own density, since an object that is not water has other lengths in another spectrum.
    is_cut = end_chords > max(_CUT_CHORD * chords[..., measured].max(), _CUT_RADIUS * radius)
    density = outline.density
    if is_cut.any():
        densities = end_lengths / np.maximum(end_chords, _SHORTEST_CHORD)
        density = np.median(densities[np.broadcast_to(is_cut, densities.shape)])

    bins = np.arange(rays.shape[-1])
    nearer_end = np.where(bins < measured.stop, 0, 1)
    distances = rays.distances()
    beyond_end = np.abs(distances - distances[np.clip(bins, measured.start, measured.stop - 1)])
    fade = np.exp(-((beyond_end / (_FADE * radius)) ** 2))

    def compute_views(views: slice) -> np.ndarray:
        """Return the wide readings of some views."""
        missed = (end_lengths[views] - density * end_chords[views])[..., nearer_end]
        paths = np.zeros((len(model.materials), *missed.shape), scan.readings[channel].data.dtype)
        paths[water] = np.maximum(density * chords[views] + missed * fade, 0)
        data = model.transmissions[channel](paths)
        data[..., measured] = scan.readings[channel].data[views]
        return data

    return dataclasses.replace(wide_scan.readings[channel], values=compute_in_blocks(compute_views, rays.shape))


def _at_both_ends(values: np.ndarray) -> np.ndarray:
    """Return the weighted means ``[..., end]`` of the first two and of the last two bins."""
    first = values[..., :2] @ _END_WEIGHTS
    last = values[..., :-3:-1] @ _END_WEIGHTS
    return np.stack([first, last], axis=-1)
