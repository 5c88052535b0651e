"""A detector that is turned in its plane, whose readings are interpolated onto an upright one."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, stats

from .._compute.arrays import fill_gaps
from .._errors import InputError
from .._scan.readings import Readings

_SPLINE_REACH = 4  # rows, beyond which the cubic spline has no weight to speak of
_SAMPLED_HEIGHTS = np.linspace(0.1, 0.9, 9)  # of the detector's height: the rows in which the axis is sought
_WORST_MISMATCH = 0.2  # between opposite rays; a row that is left with more does not show the axis
_LEAST_ROWS = 3  # that show the axis, for a line through them
_REFINEMENTS = 3  # of the angle, since rows that are still tilted show the axis only roughly


@dataclass(frozen=True, eq=False)
class Tilt:
    """How a detector is turned in its plane.

    Attributes
    ----------
    angle
        In radians, by which the bins' axis is turned towards +z.
    bins, rows
        The cells' positions along the detector's own axes, in mm.
    """

    angle: float
    bins: np.ndarray
    rows: np.ndarray

    def needed_rows(self, rows: range) -> range:
        """Return the stored rows from which these upright ones are interpolated."""
        stored_rows = self._stored_places(rows)[0]
        first = int(stored_rows.min()) - _SPLINE_REACH
        last = int(stored_rows.max()) + 1 + _SPLINE_REACH
        return range(max(first, 0), min(last + 1, len(self.rows)))

    def make_upright(self, stored: Readings, rows: range) -> Readings:
        """Interpolate these upright `rows` from the `stored` readings of their `needed_rows`.

        Cells that the turned detector did not cover are masked. Bad readings in `stored` are overwritten.
        """
        _, row_count, bin_count = stored.shape
        counts = np.reshape([row_count, bin_count], (2, 1, 1))
        places = self._stored_places(rows)
        places[0] -= self.needed_rows(rows).start
        is_covered = ((places > -0.5) & (places < counts - 0.5)).all(axis=0)
        nearest_row, nearest_bin = np.clip(np.round(places), 0, counts - 1).astype(int)

        def take_nearest(values: np.ndarray | None) -> np.ndarray | None:
            """Return the value of each upright cell's nearest stored one, if the values have the sinogram's axes."""
            if values is None or values.ndim < 3:
                return values
            return np.broadcast_to(values, (len(values), row_count, bin_count))[:, nearest_row, nearest_bin]

        # The spline would spread a bad reading over its neighbours.
        fill_gaps(stored.data.reshape(1, -1, bin_count), stored.good.reshape(-1, bin_count))
        data = np.array([ndimage.map_coordinates(view, places, mode="nearest") for view in stored.data])
        good = stored.good[:, nearest_row, nearest_bin] & is_covered
        return dataclasses.replace(
            stored,
            values=data * good,
            mask=None if good.all() else good,
            photons=take_nearest(stored.photons),
            deficit=None,
            dark=None,
            flat_error=take_nearest(stored.flat_error),
        )

    def _stored_places(self, rows: range) -> np.ndarray:
        """Return the fractional stored row and bin, ``[2, row, bin]``, of each cell in these upright rows."""
        u = self.bins
        v = self.rows[rows][:, None]
        along_rows = v * np.cos(self.angle) - u * np.sin(self.angle)
        along_bins = u * np.cos(self.angle) + v * np.sin(self.angle)
        return np.array([_as_index(along_rows, self.rows), _as_index(along_bins, self.bins)])


def _as_index(positions: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return positions in mm as fractional indices of evenly spaced cells."""
    return (positions - cells[0]) / (cells[1] - cells[0])


def estimate_tilt(rows: np.ndarray, shift_of: Callable[[float, int], tuple[float, float]]) -> float:
    """Estimate the angle in radians from how the axis wanders across the detector with the height.

    `rows` are the rows' positions in mm. `shift_of` gives, for an angle and the number of a row, by how many mm the
    detector must move for opposite rays to agree, and the mismatch that is left.
    """
    sampled_rows = np.unique(_SAMPLED_HEIGHTS * len(rows)).astype(int).tolist()
    angle = 0.0
    for _ in range(_REFINEMENTS):
        shift_at_height = {}
        for row in sampled_rows:
            try:
                shift, mismatch = shift_of(angle, row)
            except InputError:  # a row with nothing in it
                continue
            if mismatch < _WORST_MISMATCH:
                shift_at_height[rows[row]] = shift
        if len(shift_at_height) < _LEAST_ROWS:
            raise InputError("estimating the tilt needs an object in at least three rows, over a half turn or more")
        line = stats.theilslopes(list(shift_at_height.values()), list(shift_at_height))
        angle -= float(np.arctan(line.slope))
    return angle
