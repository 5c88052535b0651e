"""Cells, views and single readings that stand out alone.

An object can make one stand out too. So it is left out only if what would have seen that object shows nothing.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._compute.arrays import fill_gaps
from ..._findings import Finding
from .sinogram import SIGNIFICANT, Sinogram, robust_std

_ALONE = 6.0  # times the most that a witness may show. The tail of a thin wall's shadow is over a sixth of its peak
_IN_ONE_CHANNEL = 4.0  # the same for another channel, or twice the ratio of their photoelectric absorptions
_FRINGE = 0.05  # by which scatter or refraction may leave a cell brighter than air
_SIDE, _WIDEST = 3, 3  # cells on each side to compare with, and in a run of bad ones
_OPAQUE = 3.0  # in -ln transmission


@functools.cache
def _filters(width: int) -> np.ndarray:
    """For a run and the cells beside it: each one's departure from their parabola, then how the two sides disagree."""
    x = np.arange(width + 2 * _SIDE) - _SIDE - (width - 1) / 2
    sides, unit = np.abs(x) > width / 2, np.eye(len(x))
    departures = unit[~sides] - np.vander(x[~sides], 3) @ np.linalg.pinv(np.vander(x[sides], 3)) @ unit[sides]
    left, right = (np.linalg.pinv(np.vander(x[side], 2))[1] @ unit[side] for side in (sides & (x < 0), sides & (x > 0)))
    return np.vstack([departures, left - right, *np.diff(unit, 2, axis=0)[[0, -1]]])


def _lasting(g: np.ndarray, errors: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The medians of the `_filters` over the blocks, ``[filter, row, first bin]``, and their standard errors."""
    errors = ndimage.median_filter(np.median(errors, axis=0, keepdims=True), (1, 1, 2 * _SIDE + 1))  # if it were good
    windows = [
        np.lib.stride_tricks.sliding_window_view(
            np.pad(part, [(0, 0), (0, 0), (_SIDE, _SIDE)], mode="reflect").astype(np.float32), width + 2 * _SIDE, 2
        )
        for part in (g, errors**2)
    ]
    medians, noises = [], []
    for taps in _filters(width).astype(np.float32):
        medians.append(np.median(values := windows[0] @ taps, axis=0))
        noise = np.maximum(robust_std(values - medians[-1], 0), np.sqrt(windows[1][0] @ taps**2))
        noises.append(1.25 * noise / len(g) ** 0.5)
    return np.array(medians), np.array(noises)


def _could_be_a_wire(sinogram: Sinogram, width: int) -> np.ndarray:
    """For each run of bins, whether some point stays within it through the scan, as near the axis."""
    if (rays := sinogram.rays) is None:
        return np.ones(sinogram.good.shape[2] - width + 1, bool)
    direction, distances = rays.lines(slice(None, None, -(-len(rays.source) // 90)))[1], rays.distances()
    normals = direction[:, :, direction.shape[2] // 2].T / np.hypot(*direction[:, :, direction.shape[2] // 2])[:, None]
    miss = np.median(np.abs(1 - normals @ np.linalg.lstsq(normals, np.ones(len(normals)))[0]))
    bins = np.abs(np.convolve(distances / np.gradient(distances), np.ones(width) / width, "valid"))
    return miss * bins < (width + 1) / 2


def _witness(sinogram: Sinogram, limits: np.ndarray, width: int) -> np.ndarray:
    """The most that an object could show of itself beside each run, or else opposite it."""
    last = limits.shape[2] - 1
    across = np.convolve(sinogram.mirror, np.ones(width) / width, "valid") - (width - 1) / 2
    places = [np.clip(np.nan_to_num(nearest(across)).astype(int), 0, last) for nearest in (np.floor, np.ceil)]
    opposite = np.where(np.isnan(across), np.inf, limits[: width + 1, :, places].max(axis=(0, 2)))
    beside = limits[width:].max(axis=0)
    return np.where(_could_be_a_wire(sinogram, width), np.inf, np.minimum(beside, opposite))


def leave_out_bad_cells(sinograms: Sequence[Sinogram], gain_errors: Sequence[float]) -> None:
    """A centred wall marks the same cells in all views too. But its shadow has a tail towards the axis, and falls on
    the other side of the axis and on the other channels as well. A wire on the axis has only that last witness.
    """
    means = [sinogram.block_means() for sinogram in sinograms]
    bad, opaque = ([np.zeros(s.good.shape[1:], bool) for s in sinograms] for _ in range(2))
    for width in range(1, _WIDEST + 1):
        found = [_lasting(*part, width) for part in means]
        limits = [np.abs(values) + 2 * noises for values, noises in found]
        for n, (sinogram, (values, noises)) in enumerate(zip(sinograms, found, strict=True)):
            sizes, stop = np.abs(values[:width]), values.shape[2]
            size, beside = sizes.min(axis=0), np.abs(values[width:]).max(axis=0)
            is_clear = (sizes > beside + SIGNIFICANT * np.hypot(noises[:width], gain_errors[n])).all(axis=0)
            profile = np.median(means[n][0], axis=0)
            for end in (np.s_[:, : 2 * _SIDE], np.s_[:, -2 * _SIDE :]):  # these are compared with their reflection
                is_clear[end] &= size[end] > 2 * _ALONE * np.median(np.abs(np.diff(profile[end])), 1, keepdims=True)
            is_proven = size > _ALONE * _witness(sinogram, limits[n], width)
            for m in (m for m, other in enumerate(sinograms) if sinogram.shares_cells_with(other)):
                clearer = max(_IN_ONE_CHANNEL, 2 * (sinograms[m].energy / sinogram.energy) ** 3)
                is_proven |= size > clearer * limits[m][:width].max(axis=0)
            is_proven |= (values[0] < 0) & (-profile[:, :stop] > np.maximum(size / 2, _FRINGE))
            for step in range(width):
                bad[n][:, step : step + stop] |= is_clear & is_proven
            opaque[n][:, :stop] |= (
                is_clear & (width == 1) & (values[0] > np.maximum(_OPAQUE, _ALONE * limits[n][width]))
            )
    for sinogram, cells, unsure in zip(sinograms, bad, opaque, strict=True):
        cells &= sinogram.good.any(axis=0)
        sinogram.leave_out(cells, "bad cell", f"hot, weak or dead cells are left out ({sinogram.cell_names(cells)})")
        if (unsure := unsure & sinogram.good.any(axis=0)).any():
            text = f"{sinogram.cell_names(unsure)} is dark in every view. That is a dense wire on the axis, or else a"
            sinogram.findings.append(Finding("bad cell", f"{text} dead cell, which needs a 0 in the channel's mask"))


def leave_out_lost_views(sinogram: Sinogram) -> None:
    """An object's shadow moves from view to view, but the brightest readings stay bright."""
    values = np.where(sinogram.good, sinogram.transmission, 0).reshape(len(sinogram.good), -1)
    brightest = np.quantile(values, 0.95, axis=1)
    around = ndimage.median_filter(brightest, 11, mode="reflect")
    witness = 2 * np.maximum(
        ndimage.median_filter(np.abs(brightest - around), 11), (sinogram.shot.mean() * around) ** 0.5
    )
    lost = (brightest < around / 2) & (around - brightest > _ALONE * witness) & sinogram.good.any(axis=(1, 2))
    names = ", ".join(map(str, np.flatnonzero(lost)[:6])) + ", ..." * bool(lost.sum() > 6)
    sinogram.leave_out(lost[:, None, None], "lost view", f"views with no beam are left out ({names})")


def _stabilised(transmission: np.ndarray, shot: np.ndarray, read: np.ndarray) -> np.ndarray:
    """Anscombe's transform, after which the noise is 1."""
    shot, read = shot.astype(transmission.dtype), read.astype(transmission.dtype)
    return 2 * np.sqrt(np.maximum(transmission / shot + 3 / 8 + read / shot**2, 0))


def _surroundings(values: np.ndarray, order: np.ndarray, at: tuple[np.ndarray, ...]) -> np.ndarray:
    """The readings within one view and two bins of each of those, from the least to the greatest."""
    place, last = np.argsort(order)[at[0]], np.array(values.shape) - 1
    steps = [(a, b) for a in (-1, 0, 1) for b in range(-2, 3) if a or b]

    def reflected(index: np.ndarray, end: int) -> np.ndarray:
        return end - np.abs(end - np.abs(index))

    return np.sort(
        [values[order[reflected(place + a, last[0])], at[1], reflected(at[2] + b, last[2])] for a, b in steps], 0
    )


def _filled(sinogram: Sinogram) -> np.ndarray:
    if sinogram.good.all():
        return sinogram.transmission
    fill_gaps(values := sinogram.transmission[None].copy(), sinogram.good)
    return values[0]


def _is_peak(z: np.ndarray) -> np.ndarray:
    """Above both neighbours along the detector, or as one of a pair above the two beside that."""
    padded = np.pad(z, [(0, 0), (0, 0), (2, 2)], mode="reflect")
    sides = np.maximum(np.minimum(padded[..., :-4], padded[..., 1:-3]), np.minimum(padded[..., 3:-1], padded[..., 4:]))
    return z > sides + SIGNIFICANT


def leave_out_zingers(sinogram: Sinogram, same_rays: Sequence[Sinogram], gain_error: float) -> None:
    """A gap in the object is as bright as a direct hit, but no brighter than air, and other channels see it too."""
    values, order = _filled(sinogram), sinogram.view_order
    z = _stabilised(values, sinogram.shot, sinogram.read)
    at = np.nonzero(_is_peak(z))
    around, own = _surroundings(values, order, at), values[at]
    shot, read, air = (np.broadcast_to(part, z.shape)[at] for part in (sinogram.shot, sinogram.read, sinogram.air))
    low, middle, high = np.maximum(around[[2, len(around) // 2, -2]], shot)
    is_clear = z[at] > _stabilised(high * (1 + SIGNIFICANT * gain_error), shot, read) + SIGNIFICANT
    size, shown = np.log(np.maximum(own, shot) / high), []
    for other in same_rays:
        theirs, noise = _filled(other), np.broadcast_to(other.shot, z.shape)[at]
        usual = np.maximum(np.median(_surroundings(theirs, order, at), axis=0), noise)
        shown.append(np.where(other.good[at], np.abs(theirs[at] / usual - 1) + np.sqrt(noise / usual), np.inf))
    rough = np.log(high / low)
    is_proven = size > (np.maximum(_IN_ONE_CHANNEL * np.median(shown, axis=0), rough) if shown else _ALONE / 2 * rough)
    is_proven |= (
        z[at]
        > _stabilised(air * (1 + _FRINGE + SIGNIFICANT * gain_error) + 2 * (high - middle), shot, read) + SIGNIFICANT
    )
    which = np.zeros(z.shape, bool)
    which[at] = is_clear & is_proven & sinogram.good[at]
    text = f"{which.sum()} zingers, single readings far brighter than all around them, are left out"
    sinogram.leave_out(which, "zinger", text)
