"""A detector's blur, from the object's outline."""

import numpy as np
from scipy import optimize, special

from .._model.forward import ForwardModel
from .._scan.readings import Readings

_EDGES, _LEAST_EDGES = 40, 12
_REACH = 7  # cells on each side of an edge
_FINE = 8  # samples in a cell
_SHADOW = 0.12  # of the deepest shadow, at which an edge lies
_LEAST = 0.25  # cells; a narrower blur hides in the cell's own width
_AGREEMENT = 0.25  # of the blur, or of one cell if that is more, within which half of the edges must lie


def estimate_blur(model: ForwardModel, number: int, channel: Readings) -> float | None:
    """In mm. Beside a smooth surface in air the path grows as a square root, and what rounds that off is blur.

    None if the scan has too few such edges, or if they disagree.
    """
    rays, axis = model.acquisition.rays[number], model.acquisition.bin_axes[number]
    if rays is None or channel.data.shape[axis] < 4 * _REACH:
        return None
    g, good = (np.moveaxis(part, axis, -1) for part in (channel.data, channel.good))
    g, good = (part[:, rays.central_row()] if rays.is_cone else part for part in (g, good))
    level, widths = _SHADOW * float(np.quantile(g, 0.99)), []
    for view in np.unique(np.linspace(0, len(g) - 1, _EDGES // 2).astype(int)):
        for line, usable in ((g[view], good[view]), (g[view, ::-1], good[view, ::-1])):
            first = int(np.argmax(line > level))
            near = slice(first - _REACH, first + _REACH)
            if _REACH <= first <= len(line) - _REACH and usable[near].all():
                widths.append(_width(line[near].astype(float)))
    if (
        len(widths) < _LEAST_EDGES
        or np.median(np.abs(np.subtract(widths, cells := np.median(widths)))) > _AGREEMENT * max(cells, 1) / 2
    ):
        return None
    return float(cells * np.abs(np.diff(rays.along_detector())).mean()) if cells > _LEAST else 0.0


def _width(g: np.ndarray) -> float:
    """In cells, for readings that rise out of air near their middle."""
    cells, places = np.arange(len(g)), np.arange(-_REACH * _FINE, (len(g) + _REACH) * _FINE) / _FINE

    def misfit(terms: np.ndarray) -> np.ndarray:
        edge, width, air, *shape = terms
        depth = np.maximum(np.add.outer(places - edge, (np.arange(4) - 1.5) / (4 * _FINE)), 0) / _REACH
        passed = np.exp(-np.clip(air + sum(a * depth ** ((n + 1) / 2) for n, a in enumerate(shape)), -1, 30)).mean(
            axis=1
        )
        apart = np.subtract.outer(cells, places)
        shares = special.ndtr((apart + 0.5) / width) - special.ndtr((apart - 0.5) / width)
        return (shares @ passed / _FINE) ** 0.5 - np.exp(-g / 2)

    limits = np.transpose([(2, len(g) - 2), (0.05, 3), *[(-np.inf, np.inf)] * 4])
    return float(
        optimize.least_squares(misfit, [_REACH - 0.7, 0.6, g[0], g[-1], 0, 0], bounds=limits, max_nfev=25).x[1]
    )
