"""Objects that reach beyond the image, the scanned circle or the ends of a volume."""

import dataclasses
from dataclasses import dataclass

import numpy as np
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
from .extrapolation import MARGIN, extrapolated
from .problem import Problem

_SHADOW = 0.15  # of the deepest shadow: a ray this dark passes through the object
_FAINT = 0.025  # in -ln transmission: more than an error of the air level or scatter is likely to be
_VIEWS = 3
_AROUND = 1.5  # times the scanned circle, that the image is given for a table or a holder
_LONGEST = 16  # times the image's width: the most slices that are added at one end


@dataclass(frozen=True)
class Reach:
    """How far from the axis the object's shadow falls, in mm, and whether it falls on the outermost bins."""

    radius: float
    is_truncated: bool
    is_beyond_image: bool
    is_grazed: bool  # whether anything, such as a table, shadows the outermost bins
    more_slices: tuple[int, int] = (0, 0)  # that a volume needs below and above, to hold what its rays see
    seen: tuple[float, float] = (-np.inf, np.inf)  # the heights between which the whole object is scanned


def reach_of(scan: ArrayScan, cuts: Cuts | None = None) -> Reach:
    """A band of rows, for which `cuts` are given, needs no more slices, and its cuts are no ends of the detector."""
    model, channels = scan.model, scan.readings
    grid, radius, is_truncated, is_beyond = model.grid, 0.0, False, False
    more, seen, is_grazed = np.zeros(2), (-np.inf, np.inf), False
    widest = max((rays.scanned_radius for rays in model.acquisition.rays if rays is not None), default=0.0)
    for ray_set, part in enumerate(model.acquisition.sets):
        if (rays := part.rays) is None:
            continue
        n = scan.brightest_channel(ray_set)
        rows, shadow, faint = _shadows(channels[n], model.transmissions[n].air_level, part.bin_axis)
        if rays.heights and not cuts:
            more = np.maximum(more, _more_slices(rays, grid, rows))
        distances = np.abs(rays.distances())
        radius = max(radius, float(distances[shadow.mean(axis=0) > 0.02].max(initial=0)))
        if rays.heights:
            near, (first, last) = (
                heights_at(rays, -radius),
                (rows[:, [0, -1]].mean(axis=0) > 0.02) & ~np.array(cuts or False),
            )
            seen = max(seen[0], near.min() if first else -np.inf), min(seen[1], near.max() if last else np.inf)
        if rays.scanned_radius > 0.95 * widest:
            is_truncated |= shadow[:, distances > 0.999 * distances.max()].mean() > 0.05
            is_grazed |= faint[:, distances > 0.999 * distances.max()].mean() > 0.05
        point, direction = rays.lines()
        normal = np.array([direction[1], -direction[0]]) / np.hypot(*direction)
        centre, half = (grid.first + (grid.extent - grid.cell_sides) / 2)[:2], grid.extent[:2] / 2
        missing = np.abs(combine(normal, point - centre[:, None, None])) > np.tensordot(half, np.abs(normal), 1)
        is_beyond |= bool(np.count_nonzero(shadow & missing) > max(0.02 * np.count_nonzero(missing), 10))
    radius = max(radius, _AROUND * widest) if is_grazed and not is_truncated else radius
    return Reach(radius, bool(is_truncated), bool(is_beyond), bool(is_grazed), (int(more[0]), int(more[1])), seen)


def _shadows(channel: Readings, air_level: np.ndarray | float, bin_axis: int) -> list[np.ndarray]:
    """Where the object's shadow falls ``[view, row]`` and ``[view, bin]``, and where any does ``[view, bin]``.

    All are judged over a few views.
    """
    shape = channel.data.shape
    data, level, good, photons = (
        np.moveaxis(np.broadcast_to(part, shape), bin_axis, -1).reshape(shape[0], -1, shape[bin_axis]).swapaxes(0, 1)
        for part in (channel.data, air_level, channel.good, np.inf if channel.photons is None else channel.photons)
    )

    def attenuation(rows: slice) -> np.ndarray:
        return ndimage.uniform_filter1d((data[rows] - level[rows]) * good[rows], _VIEWS, 1)

    depth = float(np.quantile(attenuation(sample_slice(data.shape))[:, sample_slice(shape)], 0.99))
    by_row, by_bin = np.empty(data.shape[:2]), np.zeros((2, *data.shape[1:]))
    for rows in blocks(data.shape):
        g = attenuation(rows) - 4 / np.sqrt(_VIEWS * photons[rows])
        by_row[rows] = (shadow := g > max(_SHADOW * depth, _FAINT / 2)).mean(axis=2)
        by_bin += [shadow.sum(axis=0), (g > max(_FAINT, _FAINT * depth / 2)).sum(axis=0)]
    return [share > 0.02 for share in (by_row.T, *(by_bin / len(data)))]


def _more_slices(rays: Rays, grid: Grid, shadow: np.ndarray) -> np.ndarray:
    """`shadow` is ``[view, row]``. An object may go on past an end if it shadows the rays that leave there."""
    side, counts = grid.cell_sides[2], []
    ranges, at_axis = height_ranges(rays, rays.scanned_radius), heights_at(rays, 0.0)
    for sign, end, extreme in zip((-1, 1), grid.axes[2][[0, -1]], ranges, strict=True):
        past = sign * (extreme - end) / side
        level = min(0.0, float((sign * (at_axis - end)).max()))
        leaving = shadow & (past > 0) & (sign * (at_axis - end) >= level - 1e-9)
        counts.append(np.ceil(past[shadow].max()) + 1 if leaving.sum() > 0.02 * len(shadow) else 0)
    return np.minimum(counts, _LONGEST * grid.shape[0])


def width_finding(model: ForwardModel, reach: Reach, is_handled: bool) -> Finding | None:
    if reach.is_truncated:
        across = 2 * max(rays.scanned_radius for rays in model.acquisition.rays if rays is not None)
        fate = (
            "Its outline is extrapolated, so values are less sure, most of all near the rim"
            if is_handled
            else "Values will be wrong; the default method, with no options, allows for this"
        )
        text = f"the object is wider than the scanned circle ({across:.4g} mm): it shadows the outermost bins"
        return Finding("truncation", f"{text}. {fate}")
    if reach.is_grazed:
        fate = "A larger image is solved to hold it" if is_handled else "Values near the rim will be too high"
        return Finding("truncation", f"something light, such as a table, reaches beyond the scanned circle. {fate}")
    if reach.is_beyond_image:
        extent = " x ".join(f"{side:g}" for side in model.grid.extent[:2])
        fate = (
            "A larger image is solved, and yours is cut from it"
            if is_handled
            else "Values will be wrong, most of all near the border; enlarge shape or pixel_size"
        )
        text = f"the object is wider than the image ({extent} mm): rays that miss the image are attenuated"
        return Finding("small image", f"{text}. {fate}")
    if model.grid.ndim == 3:
        z, slack = model.grid.axes[2], model.grid.cell_sides[2] / 2
        if count := np.count_nonzero((z < reach.seen[0] - slack) | (z > reach.seen[1] + slack)):
            return Finding(
                "end slices",
                f"the object goes on past the detector's rows, and {count} of the volume's end slices are not seen "
                "whole; do not trust them, or ask for fewer slices",
            )
    if any(reach.more_slices) and not is_handled:
        return Finding(
            "end slices",
            "the object seems to be longer than the volume, so values in its end slices may be wrong; add slices, "
            "or use the default method with no options, which allows for this",
        )
    return None


def whole_problem(scan: ArrayScan, support: np.ndarray, reach: Reach) -> Problem:
    """A problem whose images, and if need be whose detector, hold the whole object."""
    problem, rays = Problem.as_given(scan, support), scan.model.acquisition.rays[0]
    if rays is not None and (reach.is_truncated or reach.is_beyond_image or reach.is_grazed):
        problem = _wider(problem, rays, reach)
    if any(reach.more_slices):
        ends = [(0, 0), (0, 0), reach.more_slices]
        longer, window = problem.scan.model.grid.padded(ends)
        problem = dataclasses.replace(
            problem,
            scan=problem.scan.on_grid(longer),
            support=np.pad(problem.support, ends, mode="edge"),
            window=(*problem.window[:2], window[2]),
        )
    return problem


def _wider(problem: Problem, rays: Rays, reach: Reach) -> Problem:
    model, support = problem.scan.model, problem.support
    radius = MARGIN * reach.radius
    if reach.is_truncated:
        problem, radius = extrapolated(problem)
    if not rays.parallel:
        radius = min(radius, 0.68 * float(np.hypot(*(rays.source[0] - rays.axis))))  # the source stays outside
    grid = model.grid
    ends = [
        (
            int(max(np.ceil((axis[0] - centre + radius) / side), 0)),
            int(max(np.ceil((centre + radius - axis[-1]) / side), 0)),
        )
        for axis, centre, side in zip(grid.axes, rays.axis, grid.cell_sides, strict=False)
    ]
    larger, window = grid.padded([*ends, (0, 0)][: grid.ndim])
    inside = (larger.distance_from(rays.axis) <= radius) | np.pad(support, [*ends, (0, 0)][: grid.ndim])
    return dataclasses.replace(problem, scan=problem.scan.on_grid(larger), support=inside, window=window)
