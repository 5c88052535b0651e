"""A detector that is turned in its plane, whose readings are interpolated onto an upright one."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, stats

from .._compute.arrays import fill_gaps
from .._errors import InputError
from .._scan.readings import Readings

_SUPPORT = 4  # rows, beyond which the cubic spline has no weight to speak of
_SAMPLED_ROWS = 9


@dataclass(frozen=True, eq=False)
class Tilt:
    """The bins' axis is turned by `angle` towards +z. `bins` and `rows` are the cells' places in mm."""

    angle: float
    bins: np.ndarray
    rows: np.ndarray

    def _sources(self, rows: range) -> np.ndarray:
        """``[2, row, bin]``: the stored row and bin at which each upright cell lies."""
        u, v, cos, sin = self.bins, self.rows[rows][:, None], np.cos(self.angle), np.sin(self.angle)
        pairs = (v * cos - u * sin, self.rows), (u * cos + v * sin, self.bins)
        return np.array([(place - cells[0]) / (cells[1] - cells[0]) for place, cells in pairs])

    def needed(self, rows: range) -> range:
        places = self._sources(rows)[0]
        return range(max(int(places.min()) - _SUPPORT, 0), min(int(places.max()) + _SUPPORT + 2, len(self.rows)))

    def upright(self, stored: Readings, rows: range) -> Readings:
        """`stored` has the rows that are `needed`. Cells that the turned detector did not cover are masked."""
        places = self._sources(rows) - np.reshape([self.needed(rows).start, 0], (2, 1, 1))
        sizes = np.reshape(stored.data.shape[1:], (2, 1, 1))
        nearest = tuple(np.clip(np.round(places), 0, sizes - 1).astype(int))
        good = stored.good
        fill_gaps(stored.data.reshape(1, -1, good.shape[-1]), good.reshape(-1, good.shape[-1]))
        data = np.array([ndimage.map_coordinates(view, places, mode="nearest") for view in stored.data])
        good = good[:, nearest[0], nearest[1]] & ((places > -0.5) & (places < sizes - 0.5)).all(axis=0)

        def moved(values: np.ndarray | None) -> np.ndarray | None:
            if values is None or values.ndim < 3:
                return values
            return np.broadcast_to(values, (len(values), *stored.data.shape[1:]))[:, nearest[0], nearest[1]]

        return dataclasses.replace(
            stored,
            values=data * good,
            mask=None if good.all() else good,
            photons=moved(stored.photons),
            deficit=None,
            dark=None,
            flat_error=moved(stored.flat_error),
        )


def estimate_tilt(rows: np.ndarray, shift_of: Callable[[float, int], tuple[float, float]]) -> float:
    """From how the axis wanders across the detector with the height.

    `shift_of` gives, for an angle and a row, by how many mm the detector must move, and the mismatch that is left.
    """
    angle, chosen = 0.0, np.unique(np.linspace(0.1, 0.9, _SAMPLED_ROWS) * len(rows)).astype(int)
    for _ in range(3):
        found = {}
        for row in chosen.tolist():
            try:
                shift, mismatch = shift_of(angle, row)
            except InputError:  # a row with nothing in it
                continue
            if mismatch < 0.2:
                found[rows[row]] = shift
        if len(found) < 3:
            raise InputError("estimating the tilt needs an object in at least three rows, over a half turn or more")
        angle -= float(np.arctan(stats.theilslopes(list(found.values()), list(found)).slope))
    return angle
