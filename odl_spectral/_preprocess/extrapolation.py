"""Readings beyond the ends of a detector that is too narrow for the object."""

import dataclasses
import itertools

import numpy as np
from scipy import optimize

from .._compute.arrays import fill_gaps
from .._compute.blockwise import compute_in_blocks, elementwise
from .._model.acquisition import RaySet
from .._model.equivalent import equivalent_paths, waterlike
from .._scan.readings import Readings
from .._scan.resampling import Padding
from .._tomo.rays import Rays
from .problem import Problem

_RIM = 0.12  # of the detector on each side, to which the object's outline is fitted
_GUESS = 0.04  # of a measured ray's weight: little enough not to fight those, and enough to settle the rest soon
_FADE = 0.08  # of the object's radius, over which what the outline misses at the last bin fades away
_LARGEST = 2.5  # times the scanned circle, beyond which nothing can be said about the object
_LAST = np.array([2, 1]) / 3  # the shares of the last bins
MARGIN = 1.06  # on the object's radius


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


def extrapolated(problem: Problem) -> tuple[Problem, float]:
    """With more bins, whose readings follow the object's outline on from the last measured ones. Also its radius."""
    model, acquisition, water = problem.scan.model, problem.scan.model.acquisition, waterlike(problem.scan.model)
    widest = max(
        range(len(problem.scan.readings)),
        key=lambda n: (getattr(acquisition.rays[n], "scanned_radius", 0), model.spectra[n].mean_energy),
    )

    def lengths(n: int) -> tuple[np.ndarray, np.ndarray]:
        channel, good = problem.scan.readings[n], problem.scan.readings[n].good
        paths = elementwise(
            lambda g: equivalent_paths(model.transmissions[n], g, water, len(model.materials), steps=4)[water],
            channel.data,
        )
        if channel.mask is not None:
            fill_gaps(paths.reshape(1, -1, good.shape[-1]), good.reshape(-1, good.shape[-1]))
        return paths, good

    rays, (known, good) = acquisition.rays[widest], lengths(widest)
    assert rays is not None
    row = np.s_[:, rays.central_row()] if rays.heights else np.s_[:]
    ellipse = _outline(rays.from_above(), known[row], good[row])
    radius = MARGIN * float(np.hypot(*(ellipse[:2] - rays.axis)) + ellipse[2:4].max())
    paddings = [_padding(part, radius, rays.scanned_radius) for part in acquisition.sets]
    wide_scan = problem.scan.pad(paddings)
    wide = wide_scan.model

    def continued(n: int, channel: Readings) -> Readings:
        own, inner, known = wide.acquisition.rays[n], wide.acquisition.set_of_channel(n).measured[-1], lengths(n)[0]
        assert own is not None
        chords = _chords(own, ellipse)[:, None] if own.heights else _chords(own, ellipse)
        # The outline's chords go on from the mean of each side's last few bins.
        last, edge = (np.stack([a[..., :2] @ _LAST, a[..., :-3:-1] @ _LAST], -1) for a in (known, chords[..., inner]))
        is_cut = np.broadcast_to(edge > max(0.2 * chords[..., inner].max(), 0.02 * radius), last.shape)
        density = np.median((last / np.maximum(edge, 1e-9))[is_cut]) if is_cut.any() else ellipse[5]
        beyond, bins = (
            np.abs(own.distances() - paddings[acquisition.set_of[n]].array(own.distances()[inner], 1)),
            np.arange(own.shape[-1]),
        )
        fade = np.exp(-((beyond / (_FADE * radius)) ** 2))

        def readings(views: slice) -> np.ndarray:
            missed = (last[views] - density * edge[views])[..., (bins >= inner.stop).astype(int)]
            paths = np.zeros((len(model.materials), *missed.shape), known.dtype)
            paths[water] = np.maximum(density * chords[views] + missed * fade, 0)
            data = wide.transmissions[n](paths)
            data[..., inner] = channel.data[views]
            return data

        return dataclasses.replace(wide_scan.readings[n], values=compute_in_blocks(readings, own.shape))

    channels = list(itertools.starmap(continued, enumerate(problem.scan.readings)))
    return dataclasses.replace(problem, scan=wide_scan.with_readings(channels)), radius


def _padding(part: RaySet, radius: float, widest: float) -> Padding:
    """The bins to add until the set sees `radius`. A half fan's short side gets none."""
    rays = part.rays
    assert rays is not None
    places = rays.along_detector()
    step, counts = places[1] - places[0], []
    for end, sign in ((0, -1), (-1, 1)):
        more = rays.with_bins(places[end] + sign * step * np.arange(len(places) * int(_LARGEST))).distances()
        counts.append(
            int(np.count_nonzero(np.maximum.accumulate(np.abs(more)) < radius)) if abs(more[0]) > 0.7 * widest else 0
        )
    return Padding(counts[0], counts[1], trust=_GUESS)
