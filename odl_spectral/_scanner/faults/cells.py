"""Detector cells that read wrongly in every view, and so draw rings.

A centred object marks the same cells in every view too. But it marks both sides of the axis alike.
"""

import itertools

import numpy as np
import scipy.linalg
from scipy import ndimage

from ..._compute.arrays import fill_gaps
from .sinogram import Sinogram, cell_names, middle, spread

_VIEWS = 120  # from which a cell is judged
_WINDOW = 9  # bins; a fault may be up to four wide
_CLEAR = 7.0  # standard deviations
_LEAST_FAULT = 0.004  # in -ln transmission
_ONE_SIDED = 3.0  # times anything near the mirror image
_FOURTH = np.array([1, -4, 6, -4, 1]) / 70**0.5
_LEAST_GAIN_ERROR = 4e-4  # less draws no ring that shows
_EVIDENT = 2.0  # times what noise leaves in a median over the views
_SMOOTH = 0.02  # the curvature of gain errors below which they are not told from the object: waves of 16 bins


def _departures(g: np.ndarray) -> np.ndarray:
    """Of each reading from a straight line through its neighbours, which outliers among them do not move."""
    filled = g.copy()
    fill_gaps(filled[None, :, 0], ~np.isnan(g[:, 0]))
    windows, bins = (
        np.lib.stride_tricks.sliding_window_view(np.nan_to_num(filled), _WINDOW, axis=2),
        np.arange(g.shape[2]),
    )
    slopes = np.median(np.diff(windows), axis=-1)
    starts = np.median(windows - slopes[..., None] * np.arange(_WINDOW, dtype=g.dtype), axis=-1)
    nearest = np.clip(bins - _WINDOW // 2, 0, windows.shape[2] - 1)
    return g - starts[..., nearest] - slopes[..., nearest] * (bins - nearest)


def leave_out_bad_cells(sinogram: Sinogram) -> None:
    """Hot, weak and stuck cells."""
    g, mirror = sinogram.logarithm(_VIEWS if sinogram.good.shape[1] == 1 else _VIEWS // 4), sinogram.mirror
    if len(g) < 12 or g.shape[2] < 3 * _WINDOW:
        return
    departures = np.concatenate([_departures(g[:, row : row + 1]) for row in range(g.shape[1])], axis=1)
    size = middle(departures, 0)[0]
    usual = ndimage.median_filter(spread(departures - size, 0)[0], (1, 2 * _WINDOW + 1)) * 1.25 / len(g) ** 0.5
    usual = np.maximum(usual, 1.4826 * ndimage.median_filter(np.abs(size), (1, 4 * _WINDOW + 1)))
    usual = np.maximum(usual, sinogram.count_step())
    opposite = ndimage.maximum_filter1d(np.abs(size), 5)[:, mirror]
    is_central = np.abs(mirror - np.arange(len(mirror))) <= 2 * _WINDOW // 3
    bad = np.abs(size) > np.maximum(_CLEAR * usual, _LEAST_FAULT)
    # Nothing in an object is brighter than air. Elsewhere the other side must be clean, and near the axis, where
    # the two sides meet, at least the very cell opposite.
    impossible = (size < 0) & (middle(g, 0)[0] < -np.maximum(0.1, _CLEAR * usual))
    exact = np.abs(size)[:, mirror] + np.abs(size) * (mirror == np.arange(len(mirror)))
    is_alone = np.abs(size) > _ONE_SIDED * np.where(is_central, exact * (np.abs(size) < 0.2), opposite)
    # A stuck cell does not follow its neighbours from view to view.
    motion = spread(np.diff(g, axis=0), 0)[0]
    stuck = bad & (motion < 0.02 * ndimage.median_filter(motion, (1, _WINDOW)))
    # The edge of a centred object bends the profile, but does not come back to it on both sides.
    bad = (
        (bad & _is_spike(middle(g - middle(g, 2), 0)[0], size, bad) & (is_alone | (mirror < 0)))
        | (bad & impossible)
        | stuck
    )
    if (bad := bad & sinogram.good.any(axis=0)).any():
        sinogram.leave_out(bad, f"hot, weak or stuck cells are left out ({cell_names(bad)})")


def _is_spike(profile: np.ndarray, size: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Whether the profile on each side of a run of candidates, continued straight, passes the run on the same side."""
    spikes = np.zeros_like(candidates)
    for row, line in enumerate(profile):
        for (run,) in ndimage.find_objects(ndimage.label(candidates[row])[0]):
            for n in range(run.start, run.stop):
                sides = [
                    line[n] - line[edge] - (line[edge] - line[edge + step]) * abs(n - edge)
                    for edge, step in ((run.start - 1, -1), (run.stop, 1))
                    if 0 <= edge + step < len(line)
                ]
                spikes[row, n] = bool(sides) and all(0.5 < side / size[row, n] < 2 for side in sides)
    return spikes


def gain_error(sinogram: Sinogram) -> float:
    """The standard deviation of the cells' gains, or 0 without clear evidence of any."""
    g, mirror = sinogram.logarithm(3 * _VIEWS if sinogram.good.shape[1] == 1 else _VIEWS // 2), sinogram.mirror
    if len(g) < 12 or g.shape[2] < 3 * _WINDOW:
        return 0.0
    rough = ndimage.correlate1d(g, _FOURTH, 2, mode="constant", cval=np.nan)
    lasting = np.where(np.isnan(rough).all(axis=0), np.nan, middle(rough, 0)[0])
    noise = np.maximum(spread(rough - lasting, 0)[0] * 1.25 / len(g) ** 0.5, sinogram.count_step() + 1e-9)
    # What the two sides of the axis share may be the object's.
    unshared = lasting
    if np.mean(mirror >= 0) > 0.3:
        unshared = np.where(mirror >= 0, lasting - lasting[:, mirror], np.nan) / 2**0.5
    if min(spread(lasting / noise).item(), spread(unshared / noise).item()) < _EVIDENT:
        return 0.0
    size = min(
        spread(lasting).item(), spread(unshared).item(), 1.4826 * float(np.nanquantile(np.abs(lasting), 0.25)) / 0.4724
    )
    return size if size > _LEAST_GAIN_ERROR else 0.0


def even_gains(sinogram: Sinogram, size: float) -> None:
    """Take out what changes from cell to cell: the errors whose curvature is the one that lasts through the views."""
    g = sinogram.logarithm(3 * _VIEWS)
    bends = np.diff(g, 2)
    lasting, known = middle(bends, 0)[0], np.isfinite(bends).sum(axis=0) > 0
    noise = spread(bends - lasting, 0)[0] * 1.25 / len(g) ** 0.5
    errors = np.zeros(g.shape[1:])
    for row, (bend, usable) in enumerate(zip(lasting, known, strict=True)):
        # The object's own curvature is smooth, but for its edges.
        trust = usable / (_SMOOTH * size**2 + noise[row] ** 2 + np.maximum(bend**2 - 6 * (3 * size) ** 2, 0))
        bands = np.zeros((3, g.shape[2]))
        for a, b in itertools.combinations_with_replacement(range(3), 2):
            bands[2 - (b - a), b : b + len(trust)] += trust * (1, -2, 1)[a] * (1, -2, 1)[b]
        bands[2] += 1 / size**2
        errors[row] = scipy.linalg.solveh_banded(bands, np.convolve(trust * bend, [1, -2, 1]))
    sinogram.scale(
        np.exp(errors)[None],
        f"the cells' gains differ from the flat field's by about {size:.2%}, which draws rings; they are evened out",
    )
