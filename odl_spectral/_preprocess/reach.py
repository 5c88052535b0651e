"""How far the object reaches: beyond the image, the scanned circle or the ends of a volume."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .._compute.arrays import blocks, combine, sample_slice
from .._findings import Finding
from .._model.forward import ForwardModel
from .._scan.readings import Readings
from .._scan.scan import ArrayScan
from .._tomo.grid import Grid
from .._tomo.heights import height_ranges, heights_at
from .._tomo.rays import Rays
from .._types import Cuts

_AVERAGED_VIEWS = 3  # over which a shadow is judged
_NOISE_MARGIN = 4  # standard deviations, by which a shadow must exceed its threshold
_DEEPEST = 0.99  # the quantile of the readings that stands for the deepest shadow
_OBJECT = 0.15  # of the deepest shadow: a ray this dark passes through the object
_FAINT = 0.025  # in -ln transmission: more than an error of the air level or scatter is likely to be
_FAINT_SHARE = 0.0125  # of the deepest shadow, if that is more
_LEAST_OBJECT = _FAINT / 2  # in -ln transmission: the least shadow of an object, however light

_SOME = 0.02  # of the views, rows, bins or rays: a shadow on fewer may be noise or a bad cell
_LEAST_RAYS = 10  # beside the image, that must be shadowed as well
_SOME_AT_THE_ENDS = 0.05  # of the outermost bins' readings, which a truncated object shadows
_OUTERMOST = 0.999  # of the largest distance from the axis, so that both ends of a centred detector count
_AS_WIDE = 0.95  # of the widest scanned circle. Only such detectors show truncation, since they cover the others

_ROOM_FOR_TABLE = 1.5  # times the scanned circle, that the image is given for a table or a holder
_MOST_SLICES = 16  # times the image's width: the most slices that are added at one end
_SAME_HEIGHT = 1e-9  # mm, within which heights are equal but for rounding


@dataclass(frozen=True)
class Reach:
    """How far the object reaches, as its shadow shows.

    Attributes
    ----------
    radius
        The distance in mm from the axis within which it lies, as far as the detector sees.
    is_truncated
        Whether it shadows the outermost bins.
    is_beyond_image
        Whether it shadows rays that miss the image.
    is_grazed
        Whether anything, even something as light as a table, shadows the outermost bins.
    more_slices
        How many slices a volume needs below and above, to hold what its rays see.
    seen
        The heights in mm between which the object's whole width is scanned.
    """

    radius: float
    is_truncated: bool
    is_beyond_image: bool
    is_grazed: bool
    more_slices: tuple[int, int] = (0, 0)
    seen: tuple[float, float] = (-np.inf, np.inf)


class _Shadows(NamedTuple):
    """Where the object's shadow falls, ``[view, row]`` and ``[view, bin]``, and where any does, ``[view, bin]``."""

    on_rows: np.ndarray
    on_bins: np.ndarray
    faint_on_bins: np.ndarray


def measure_reach(scan: ArrayScan, cuts: Cuts | None = None) -> Reach:
    """Find how far the object reaches, from the brightest channel of each set of rays.

    `cuts` are given for a band of rows. That needs no more slices, and its cuts are no ends of the detector.
    """
    model = scan.model
    widest = _widest_scanned_radius(model)
    radius = 0.0
    is_truncated = False
    is_grazed = False
    is_beyond_image = False
    more_slices = (0, 0)
    seen = (-np.inf, np.inf)

    for number, ray_set in enumerate(model.acquisition.sets):
        rays = ray_set.rays
        if rays is None:
            continue
        channel = scan.brightest_channel(number)
        shadows = _find_shadows(scan.readings[channel], model.transmissions[channel].air_level, ray_set.bin_axis)

        distances = np.abs(rays.distances())
        is_shadowed = shadows.on_bins.mean(axis=0) > _SOME
        radius = max(radius, float(distances[is_shadowed].max(initial=0)))
        is_beyond_image |= _is_beyond_image(rays, model.grid, shadows.on_bins)

        if rays.scanned_radius > _AS_WIDE * widest:
            is_outermost = distances > _OUTERMOST * distances.max()
            is_truncated |= bool(shadows.on_bins[:, is_outermost].mean() > _SOME_AT_THE_ENDS)
            is_grazed |= bool(shadows.faint_on_bins[:, is_outermost].mean() > _SOME_AT_THE_ENDS)

        if rays.is_cone:
            lowest, highest = _seen_heights(rays, radius, shadows.on_rows, cuts)
            seen = (max(seen[0], lowest), min(seen[1], highest))
        if rays.is_cone and not cuts:
            below, above = _count_more_slices(rays, model.grid, shadows.on_rows)
            more_slices = (max(more_slices[0], below), max(more_slices[1], above))

    if is_grazed and not is_truncated:
        radius = max(radius, _ROOM_FOR_TABLE * widest)
    return Reach(
        radius=radius,
        is_truncated=is_truncated,
        is_beyond_image=is_beyond_image,
        is_grazed=is_grazed,
        more_slices=more_slices,
        seen=seen,
    )


def _widest_scanned_radius(model: ForwardModel) -> float:
    """Return the radius in mm of the largest circle that any channel scans, or 0 if no geometry is known."""
    return max((rays.scanned_radius for rays in model.acquisition.rays if rays is not None), default=0.0)


def _find_shadows(readings: Readings, air_level: np.ndarray | float, bin_axis: int) -> _Shadows:
    """Find where a channel's readings are darker than air, over a few views and beyond their noise."""
    shape = readings.shape

    def by_rows(values: ArrayLike) -> np.ndarray:
        """Return what broadcasts against the readings as an array ``[row, view, bin]``."""
        bins_last = np.moveaxis(np.broadcast_to(values, shape), bin_axis, -1)
        return bins_last.reshape(shape[0], -1, shape[bin_axis]).swapaxes(0, 1)

    data = by_rows(readings.data)
    air = by_rows(air_level)
    good = by_rows(readings.good)
    photons = by_rows(np.inf if readings.photons is None else readings.photons)

    def attenuation(rows: slice) -> np.ndarray:
        """Return how much darker than air some rows are. Bad readings count as air."""
        return ndimage.uniform_filter1d((data[rows] - air[rows]) * good[rows], _AVERAGED_VIEWS, axis=1)

    deepest = float(np.quantile(attenuation(sample_slice(data.shape))[:, sample_slice(shape)], _DEEPEST))
    object_threshold = max(_OBJECT * deepest, _LEAST_OBJECT)
    faint_threshold = max(_FAINT_SHARE * deepest, _FAINT)

    row_count, view_count, bin_count = data.shape
    share_of_bins = np.empty((row_count, view_count))
    shadowed_rows = np.zeros((view_count, bin_count))
    faint_rows = np.zeros((view_count, bin_count))
    for rows in blocks(data.shape):
        at_least = attenuation(rows) - _NOISE_MARGIN / np.sqrt(_AVERAGED_VIEWS * photons[rows])
        is_object = at_least > object_threshold
        share_of_bins[rows] = is_object.mean(axis=2)
        shadowed_rows += is_object.sum(axis=0)
        faint_rows += (at_least > faint_threshold).sum(axis=0)
    return _Shadows(
        on_rows=share_of_bins.T > _SOME,
        on_bins=shadowed_rows / row_count > _SOME,
        faint_on_bins=faint_rows / row_count > _SOME,
    )


def _is_beyond_image(rays: Rays, grid: Grid, shadow: np.ndarray) -> bool:
    """Tell whether the `shadow` ``[view, bin]`` falls on rays that miss the image."""
    point, direction = rays.lines()
    normal = np.array([direction[1], -direction[0]]) / np.hypot(*direction)
    centre = (grid.first + (grid.extent - grid.cell_sides) / 2)[:2]
    from_centre = np.abs(combine(normal, point - centre[:, None, None]))
    half_width = np.tensordot(grid.extent[:2] / 2, np.abs(normal), 1)  # of the image, across each ray
    misses = from_centre > half_width
    return bool(np.count_nonzero(shadow & misses) > max(_SOME * np.count_nonzero(misses), _LEAST_RAYS))


def _seen_heights(rays: Rays, radius: float, shadow: np.ndarray, cuts: Cuts | None) -> tuple[float, float]:
    """Return the heights between which an object of this radius is seen whole, from its `shadow` ``[view, row]``.

    There is no limit at an end where the object stops short of the last row, or where the rows were only cut.
    """
    is_cut_below, is_cut_above = cuts or (False, False)
    goes_on_below = shadow[:, 0].mean() > _SOME and not is_cut_below
    goes_on_above = shadow[:, -1].mean() > _SOME and not is_cut_above
    at_entry = heights_at(rays, -radius)  # where the cone is narrowest
    lowest = at_entry.min() if goes_on_below else -np.inf
    highest = at_entry.max() if goes_on_above else np.inf
    return lowest, highest


def _count_more_slices(rays: Rays, grid: Grid, shadow: np.ndarray) -> tuple[int, int]:
    """Return how many slices below and above the volume would hold the rays in the `shadow` ``[view, row]``.

    An object may go on past an end only if it shadows the rays that leave the volume there.
    """
    bottom, top = grid.axes[2][[0, -1]]
    lowest, highest = height_ranges(rays, rays.scanned_radius)
    at_axis = heights_at(rays, 0.0)

    def count(furthest_past: np.ndarray, past_at_axis: np.ndarray) -> int:
        """Count for one end, from the mm ``[view, row]`` by which rays are past it at the most and at the axis."""
        slices_past = furthest_past / grid.cell_sides[2]
        # The rays that tell are past the end at the axis. If there are none, those nearest to it have to do.
        least_past = min(0.0, float(past_at_axis.max()))
        is_leaving = (slices_past > 0) & (past_at_axis >= least_past - _SAME_HEIGHT)
        if np.count_nonzero(shadow & is_leaving) <= _SOME * len(shadow):
            return 0
        needed = int(np.ceil(slices_past[shadow].max())) + 1
        return min(needed, _MOST_SLICES * grid.shape[0])

    return count(bottom - lowest, bottom - at_axis), count(highest - top, at_axis - top)


def reach_finding(model: ForwardModel, reach: Reach, is_handled: bool) -> Finding | None:
    """Return the gravest way in which the object is too large, if any. `is_handled` if the problem is enlarged."""
    return _width_finding(model, reach, is_handled) or _length_finding(model.grid, reach, is_handled)


def _width_finding(model: ForwardModel, reach: Reach, is_handled: bool) -> Finding | None:
    """Report what is wider than the scanned circle or the image."""
    if reach.is_truncated:
        diameter = 2 * _widest_scanned_radius(model)
        text = f"the object is wider than the scanned circle ({diameter:.4g} mm): it shadows the outermost bins"
        if is_handled:
            outcome = "Its outline is extrapolated, so values are less sure, most of all near the rim"
        else:
            outcome = "Values will be wrong; the default method, with no options, allows for this"
        return Finding("truncation", f"{text}. {outcome}")

    if reach.is_grazed:
        text = "something light, such as a table, reaches beyond the scanned circle"
        outcome = "A larger image is solved to hold it" if is_handled else "Values near the rim will be too high"
        return Finding("truncation", f"{text}. {outcome}")

    if reach.is_beyond_image:
        extent = " x ".join(f"{side:g}" for side in model.grid.extent[:2])
        text = f"the object is wider than the image ({extent} mm): rays that miss the image are attenuated"
        if is_handled:
            outcome = "A larger image is solved, and yours is cut from it"
        else:
            outcome = "Values will be wrong, most of all near the border; enlarge shape or pixel_size"
        return Finding("small image", f"{text}. {outcome}")
    return None


def _length_finding(grid: Grid, reach: Reach, is_handled: bool) -> Finding | None:
    """Report an object that is longer than the rows see, or than the volume."""
    if grid.ndim == 3:
        lowest, highest = reach.seen
        heights = grid.axes[2]
        half_slice = grid.cell_sides[2] / 2
        unseen = np.count_nonzero((heights < lowest - half_slice) | (heights > highest + half_slice))
        if unseen:
            return Finding(
                "end slices",
                f"the object goes on past the detector's rows, and {unseen} of the volume's end slices are not seen "
                "whole; do not trust them, or ask for fewer slices",
            )
    if any(reach.more_slices) and not is_handled:
        return Finding(
            "end slices",
            "the object seems to be longer than the volume, so values in its end slices may be wrong; add slices, "
            "or use the default method with no options, which allows for this",
        )
    return None
