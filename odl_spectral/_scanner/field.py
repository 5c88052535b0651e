"""Objects that reach beyond the image, the scanned circle or the ends of a volume."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from .._compute.arrays import combine, fill_gaps
from .._model.acquisition import Acquisition, RaySet
from .._model.equivalent import equivalent_paths, waterlike
from .._model.forward import ForwardModel
from .._tomo.rays import Rays
from .scan import ChannelData, brightest

_SHADOW = 0.15  # of the deepest shadow: a ray this dark passes through the object
_RIM = 0.12  # of the detector on each side, to which the object's outline is fitted
_MARGIN = 1.06  # on the object's radius
_GUESS = 0.04  # of a measured ray's weight: little enough not to fight those, and enough to settle the rest soon
_FADE = 0.08  # of the object's radius, over which what the outline misses at the last bin fades away
_LARGEST = 2.5  # times the scanned circle, beyond which nothing can be said about the object


@dataclass(frozen=True, eq=False)
class Problem:
    """The problem that is solved in place of the user's, and the `window` that cuts their images out of its own."""

    model: ForwardModel
    channels: Sequence[ChannelData]
    support: np.ndarray
    window: tuple[slice, ...]
    measured: Sequence[tuple[slice, ...]]  # for each channel, the rays that the user gave

    def embedded(self, images: np.ndarray) -> np.ndarray:
        """The user's images, or a mask, among zeros."""
        whole = np.zeros((*images.shape[: -self.support.ndim], *self.support.shape), images.dtype)
        whole[(slice(None),) * (images.ndim - len(self.window)) + self.window] = images
        return whole

    def cut(self, images: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(images[(slice(None), *self.window)])


def plain_problem(model: ForwardModel, channels: Sequence[ChannelData], support: np.ndarray) -> Problem:
    return Problem(model, channels, support, (slice(None),) * support.ndim, [()] * len(channels))


@dataclass(frozen=True)
class Reach:
    """How far from the axis the object's shadow falls, in mm, and whether it falls on the outermost bins."""

    radius: float
    is_truncated: bool
    is_beyond_image: bool


def reach_of(model: ForwardModel, channels: Sequence[ChannelData]) -> Reach:
    grid, radius, is_truncated, is_beyond = model.grid, 0.0, False, False
    widest = max((rays.scanned_radius for rays in model.acquisition.rays if rays is not None), default=0.0)
    for ray_set, part in enumerate(model.acquisition.sets):
        if (rays := part.rays) is None:
            continue
        n = brightest(channels, model.acquisition.channels_of(ray_set))
        data, photons, mask = channels[n].data, channels[n].photons, channels[n].mask
        limit = max(_SHADOW * float(np.quantile(data, 0.99)), 0.05) + (0 if photons is None else 4 / np.sqrt(photons))
        shadow = np.moveaxis(
            (data > model.transmissions[n].air_level + limit) & (True if mask is None else mask), part.bin_axis, -1
        )
        shadow = shadow.reshape(len(shadow), -1, shadow.shape[-1]).mean(axis=1) > 0.02
        distances = np.abs(rays.distances())
        radius = max(radius, float(distances[shadow.mean(axis=0) > 0.02].max(initial=0)))
        is_truncated |= (
            rays.scanned_radius > 0.95 * widest and shadow[:, distances > 0.999 * distances.max()].mean() > 0.05
        )
        point, direction = rays.lines()
        normal = np.array([direction[1], -direction[0]]) / np.hypot(*direction)
        centre, half = (grid.first + (grid.extent - grid.cell_sides) / 2)[:2], grid.extent[:2] / 2
        missing = np.abs(combine(normal, point - centre[:, None, None])) > np.tensordot(half, np.abs(normal), 1)
        is_beyond |= bool(np.count_nonzero(shadow & missing) > max(0.02 * np.count_nonzero(missing), 10))
    return Reach(radius, bool(is_truncated), bool(is_beyond))


def width_message(model: ForwardModel, reach: Reach, is_handled: bool) -> str | None:
    if reach.is_truncated:
        across = 2 * max(rays.scanned_radius for rays in model.acquisition.rays if rays is not None)
        fate = (
            "Its outline is extrapolated, so values are less sure, most of all near the rim"
            if is_handled
            else "Values will be wrong; the default method, with no options, allows for this"
        )
        return f"the object is wider than the scanned circle ({across:.4g} mm): it shadows the outermost bins. {fate}"
    if reach.is_beyond_image:
        extent = " x ".join(f"{side:g}" for side in model.grid.extent[:2])
        fate = (
            "A larger image is solved, and yours is cut from it"
            if is_handled
            else "Values will be wrong, most of all near the border; enlarge shape or pixel_size"
        )
        return f"the object is wider than the image ({extent} mm): rays that miss the image are attenuated. {fate}"
    return None


def whole_problem(model: ForwardModel, channels: Sequence[ChannelData], support: np.ndarray, reach: Reach) -> Problem:
    """A problem whose images, and if need be whose detector, hold the whole object."""
    problem, rays = plain_problem(model, channels, support), model.acquisition.rays[0]
    if rays is None or not (reach.is_truncated or reach.is_beyond_image):
        return problem
    radius = _MARGIN * reach.radius
    if reach.is_truncated:
        problem, radius = _extrapolated(problem)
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
    return dataclasses.replace(problem, model=problem.model.on(larger), support=inside, window=window)


def _chords(rays: Rays, ellipse: np.ndarray) -> np.ndarray:
    """``[view, bin]`` for a centre, two radii and an angle."""
    point, direction = rays.lines()
    x, y, a, b, angle = ellipse[:5]
    normal = np.array([direction[1], -direction[0]]) / np.hypot(*direction)
    miss = normal[0] * (point[0] - x) + normal[1] * (point[1] - y)
    reach = (a * (normal[0] * np.cos(angle) + normal[1] * np.sin(angle))) ** 2 + (
        b * (normal[1] * np.cos(angle) - normal[0] * np.sin(angle))
    ) ** 2
    return 2 * a * b * np.sqrt(np.maximum(reach - miss**2, 0)) / reach


def _outline(rays: Rays, lengths: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The uniform ellipse that best explains the lengths along the outer bins. Inserts count as outliers."""
    views, distances, size = (
        slice(None, None, max(1, len(lengths) // 90)),
        np.abs(rays.distances()),
        rays.scanned_radius,
    )
    rays, lengths = rays.of_views(views), lengths[views]
    used = good[views] & (distances > (1 - 4 * _RIM) * distances.max())
    scale = float(np.quantile(lengths, 0.9))

    def misfit(terms: np.ndarray) -> np.ndarray:
        return (terms[5] * _chords(rays, terms[:5]) - lengths)[used] / scale

    terms = np.array([*rays.axis, 1.3 * size, 1.2 * size, 0.3, scale / (2.5 * size)])
    limits = (
        [*(rays.axis - size), 0.2 * size, 0.2 * size, -10, 0],
        [*(rays.axis + size), _LARGEST * size, _LARGEST * size, 10, np.inf],
    )
    for tolerance in (0.1, 0.02, 0.005):
        terms = optimize.least_squares(
            misfit, terms, bounds=limits, loss="cauchy", f_scale=tolerance, x_scale="jac", max_nfev=40
        ).x
    return terms


def _extrapolated(problem: Problem) -> tuple[Problem, float]:
    """With more bins, whose readings follow the object's outline on from the last measured ones. Also its radius."""
    model, acquisition, water = problem.model, problem.model.acquisition, waterlike(problem.model)
    widest = max(
        range(len(problem.channels)),
        key=lambda n: (getattr(acquisition.rays[n], "scanned_radius", 0), model.spectra[n].mean_energy),
    )

    def lengths(n: int) -> tuple[np.ndarray, np.ndarray]:
        channel = problem.channels[n]
        paths = equivalent_paths(model.transmissions[n], channel.data, water, len(model.materials), steps=4)
        good = np.broadcast_to(True if channel.mask is None else channel.mask, channel.data.shape)
        fill_gaps(paths.reshape(len(paths), -1, good.shape[-1]), good.reshape(-1, good.shape[-1]))
        return paths[water], good

    rays, (known, good) = acquisition.rays[widest], lengths(widest)
    assert rays is not None
    row = np.s_[:, rays.central_row()] if rays.heights else np.s_[:]
    ellipse = _outline(rays.from_above(), known[row], good[row])
    radius = _MARGIN * float(np.hypot(*(ellipse[:2] - rays.axis)) + ellipse[2:4].max())
    sets, ends = zip(*(_widened(part, radius, rays.scanned_radius) for part in acquisition.sets), strict=True)

    def padded(values: np.ndarray | None, n: int, axis: int = -1) -> Any:
        if values is None or np.ndim(values) < -axis or values.shape[axis] == 1:
            return values
        return np.pad(
            values,
            [ends[acquisition.set_of[n]] if a == values.ndim + axis else (0, 0) for a in range(values.ndim)],
            mode="edge",
        )

    spectra = [
        dataclasses.replace(s, weights=padded(s.weights, n, -2), efficiency=padded(s.efficiency, n))
        for n, s in enumerate(model.spectra)
    ]
    calibrations = [
        c if c is None or c.cells is None else dataclasses.replace(c, cells=tuple(padded(np.array(c.cells), n)))
        for n, c in enumerate(model.calibrations)
    ]
    wide = ForwardModel(
        Acquisition(model.grid, sets, acquisition.set_of, False), model.materials, spectra, calibrations
    )
    channels, measured = [], []
    for n, channel in enumerate(problem.channels):
        (before, after), own = ends[acquisition.set_of[n]], wide.acquisition.rays[n]
        assert own is not None
        inner = slice(before, own.shape[-1] - after)
        chords = _chords(own, ellipse)[:, None] if own.heights else _chords(own, ellipse)
        # The outline's chords go on from the mean of each side's last few bins.
        last, edge = (
            padded(ndimage.uniform_filter1d(part, 3, mode="nearest"), n) for part in (lengths(n)[0], chords[..., inner])
        )
        paths = np.zeros((len(model.materials), *last.shape), last.dtype)
        density = np.median(
            (last / np.maximum(edge, 0.02 * radius))[..., [0, -1]][
                np.broadcast_to(edge[..., [0, -1]] > 0.2 * edge.max(), last[..., [0, -1]].shape)
            ]
        )
        beyond = np.abs(own.distances() - padded(own.distances()[inner], n))
        paths[water] = np.maximum(
            density * chords + (last - density * edge) * np.exp(-((beyond / (_FADE * radius)) ** 2)), 0
        )
        data, is_added = wide.transmissions[n](paths), np.ones(own.shape[-1], bool)
        data[..., inner], is_added[inner] = channel.data, False
        mask = None if channel.mask is None else padded(np.broadcast_to(channel.mask, channel.data.shape), n) | is_added
        deficit = None if channel.deficit is None else padded(channel.deficit, n) * ~is_added
        channels.append(ChannelData(data, padded(channel.photons, n), mask, deficit, channel.dark_variance))
        measured.append((slice(None),) * (data.ndim - 1) + (inner,))
    return dataclasses.replace(problem, model=wide, channels=channels, measured=measured), radius


def _widened(part: RaySet, radius: float, widest: float) -> tuple[RaySet, tuple[int, int]]:
    """The set with bins added until it sees `radius`, and how many at each end. A half fan's short side gets none."""
    rays = part.rays
    assert rays is not None
    places = rays.along_detector()
    step, counts = places[1] - places[0], []
    for end, sign in ((0, -1), (-1, 1)):
        more = rays.with_bins(places[end] + sign * step * np.arange(len(places) * int(_LARGEST))).distances()
        counts.append(
            int(np.count_nonzero(np.maximum.accumulate(np.abs(more)) < radius)) if abs(more[0]) > 0.7 * widest else 0
        )
    wider = rays.with_bins(places[0] + step * np.arange(-counts[0], len(places) + counts[1]))
    trust = np.pad(np.ones(len(places)), counts, constant_values=_GUESS)
    return RaySet(wider, wider.shape, trust=trust), (counts[0], counts[1])
