"""Readings beyond the ends of a detector that is too narrow for the object."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from scipy import optimize

from .._compute.arrays import fill_gaps
from .._compute.blockwise import elementwise, gathered
from .._model.acquisition import Acquisition, RaySet
from .._model.equivalent import equivalent_paths, waterlike
from .._odl.scan import ChannelData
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
    model, acquisition, water = problem.model, problem.model.acquisition, waterlike(problem.model)
    widest = max(
        range(len(problem.channels)),
        key=lambda n: (getattr(acquisition.rays[n], "scanned_radius", 0), model.spectra[n].mean_energy),
    )

    def lengths(n: int) -> tuple[np.ndarray, np.ndarray]:
        channel, good = problem.channels[n], problem.channels[n].good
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
    sets, ends = zip(*(_widened(part, radius, rays.scanned_radius) for part in acquisition.sets), strict=True)

    def padded(values: np.ndarray | None, n: int, axis: int = -1) -> Any:
        if values is None or np.ndim(values) < -axis or values.shape[axis] == 1:
            return values
        widths = [ends[acquisition.set_of[n]] if a == values.ndim + axis else (0, 0) for a in range(values.ndim)]
        if values.ndim == -axis:
            return np.pad(values, widths, mode="edge")
        return gathered(lambda run: np.pad(values[run], widths, mode="edge"), values.shape)

    spectra = [
        dataclasses.replace(s, weights=padded(s.weights, n, -2), efficiency=padded(s.efficiency, n))
        for n, s in enumerate(model.spectra)
    ]
    calibrations = [
        c if c is None or c.cells is None else dataclasses.replace(c, cells=tuple(padded(np.array(c.cells), n)))
        for n, c in enumerate(model.calibrations)
    ]
    wide = model.changed(
        acquisition=Acquisition(model.grid, sets, acquisition.set_of, False), spectra=spectra, calibrations=calibrations
    )

    def continued(n: int, channel: ChannelData) -> ChannelData:
        own, inner, known = wide.acquisition.rays[n], inners[n], lengths(n)[0]
        assert own is not None
        chords = _chords(own, ellipse)[:, None] if own.heights else _chords(own, ellipse)
        # The outline's chords go on from the mean of each side's last few bins.
        last, edge = (np.stack([a[..., :2] @ _LAST, a[..., :-3:-1] @ _LAST], -1) for a in (known, chords[..., inner]))
        is_cut = np.broadcast_to(edge > max(0.2 * chords[..., inner].max(), 0.02 * radius), last.shape)
        density = np.median((last / np.maximum(edge, 1e-9))[is_cut]) if is_cut.any() else ellipse[5]
        beyond, bins = np.abs(own.distances() - padded(own.distances()[inner], n)), np.arange(own.shape[-1])
        fade, is_added = np.exp(-((beyond / (_FADE * radius)) ** 2)), (bins < inner.start) | (bins >= inner.stop)

        def readings(views: slice) -> np.ndarray:
            missed = (last[views] - density * edge[views])[..., (bins >= inner.stop).astype(int)]
            paths = np.zeros((len(model.materials), *missed.shape), known.dtype)
            paths[water] = np.maximum(density * chords[views] + missed * fade, 0)
            data = wide.transmissions[n](paths)
            data[..., inner] = channel.data[views]
            return data

        mask = None if channel.mask is None else elementwise(np.logical_or, padded(channel.good, n), is_added)
        deficit = None if channel.deficit is None else elementwise(np.multiply, padded(channel.deficit, n), ~is_added)
        return ChannelData(
            gathered(readings, own.shape), padded(channel.photons, n), mask, deficit, channel.dark_variance
        )

    inners = [slice(ends[n][0], sets[n].shape[-1] - ends[n][1]) for n in acquisition.set_of]
    channels = list(itertools.starmap(continued, enumerate(problem.channels)))
    measured = [(slice(None),) * (model.grid.ndim - 1) + (inner,) for inner in inners]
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
