"""A detector's blur, from the outline of an object in air.

Beside a smooth surface the path through the object grows as the square root of the depth. Whatever rounds that kink
off, beyond the width of a cell, is blur. So a Gaussian's width is fitted to each of some edges.
"""

import functools

import numpy as np
from scipy import optimize, special

from .._model.forward import ForwardModel
from .._scan.readings import Readings

_VIEWS = 20  # each of which has two edges
_FEWEST_EDGES = 12
_REACH = 7  # cells on each side of an edge
_DEEPEST = 0.99  # the quantile of the readings that stands for the deepest shadow
_SHADOW = 0.15  # of the usual shadow, at which an edge lies

_NARROWEST = 0.25  # cells; a narrower blur hides in the cell's own width
_WIDEST = 2.8  # cells; a wider one is the fit's way of missing an edge
_AGREEMENT = 0.125  # of the blur, or of one cell if that is more: how near to it half of the edges must lie

# The model of one edge. Lengths are in cells, from the first cell that is fitted.
_FINE = 8  # samples in a cell
_PLACES = np.arange(-_REACH * _FINE, 3 * _REACH * _FINE) / _FINE
_SUBSAMPLES = (np.arange(4) - 1.5) / (4 * _FINE)  # around each sample, which keep the model smooth in the edge's place
_WIDTHS = (0.05, 3.0)  # the limits of the Gaussian's standard deviation
_MOST_EVALUATIONS = 25


def estimate_blur(model: ForwardModel, channel: int, readings: Readings) -> float | None:
    """Return the standard deviation of a channel's blur in mm, or None if its edges are too few or disagree."""
    rays = model.acquisition.rays[channel]
    bin_axis = model.acquisition.bin_axes[channel]
    if rays is None or readings.shape[bin_axis] < 4 * _REACH:
        return None
    data = np.moveaxis(readings.data, bin_axis, -1)
    good = np.moveaxis(readings.good, bin_axis, -1)
    if rays.is_cone:
        data = data[:, rays.central_row()]
        good = good[:, rays.central_row()]

    edges = _find_edges(data, good)
    if len(edges) < _FEWEST_EDGES:
        return None
    widths = np.array([_fit_width(edge) for edge in edges])
    width = float(np.median(widths))
    if width > _WIDEST or np.median(np.abs(widths - width)) > _AGREEMENT * max(width, 1):
        return None
    if width <= _NARROWEST:
        return 0.0
    return width * float(np.abs(np.diff(rays.along_detector())).mean())


def _find_edges(data: np.ndarray, good: np.ndarray) -> list[np.ndarray]:
    """Return runs of good readings that rise out of air at their middle, from some views of a sinogram."""
    air, deepest = np.quantile(data, [1 - _DEEPEST, _DEEPEST])
    is_shadow = data > air + _SHADOW * (deepest - air)
    if not is_shadow.any():
        return []
    # Dense inserts set the deepest shadow, and the outline of a thin object lies far below a share of that.
    level = air + _SHADOW * (np.median(data[is_shadow]) - air)
    edges = []
    for view in np.unique(np.linspace(0, len(data) - 1, _VIEWS).astype(int)):
        for direction in (1, -1):
            line = data[view, ::direction]
            first_shadow = int(np.argmax(line > level))
            near = slice(first_shadow - _REACH, first_shadow + _REACH)
            if _REACH <= first_shadow <= len(line) - _REACH and good[view, ::direction][near].all():
                edges.append(line[near].astype(float))
    return edges


def _fit_width(edge: np.ndarray) -> float:
    """Return the blur in cells of one `edge`, whose readings are -ln transmission.

    At the depth d inside the edge, the sharp reading is air + a √d + b d + c d √d.
    """

    def residuals(parameters: np.ndarray) -> np.ndarray:
        """Return the misfit in the square root of the transmission, whose noise is the same in all cells."""
        place, width, air, a, b, c = parameters
        depth = np.maximum(np.add.outer(_SUBSAMPLES, _PLACES - place), 0) / _REACH
        sharp = air + np.sqrt(depth) * (a + c * depth) + b * depth
        transmission = np.exp(-np.clip(sharp, -1, 30)).mean(axis=0)
        return np.sqrt(_cell_responses(width) @ transmission) - np.exp(-edge / 2)

    start = [_REACH - 0.7, 0.6, edge[0], edge[-1], 0, 0]
    limits = np.transpose([(2, len(edge) - 2), _WIDTHS, *[(-np.inf, np.inf)] * 4])
    return float(optimize.least_squares(residuals, start, bounds=limits, max_nfev=_MOST_EVALUATIONS, ftol=1e-4).x[1])


@functools.lru_cache(maxsize=2)
def _cell_responses(width: float) -> np.ndarray:
    """Return the share ``[cell, place]`` that each of `_PLACES` has in a cell's reading, under a Gaussian blur."""
    borders = np.arange(2 * _REACH + 1) - 0.5
    below_border = special.ndtr(np.subtract.outer(borders, _PLACES) / width)
    return np.diff(below_border, axis=0) / _FINE
