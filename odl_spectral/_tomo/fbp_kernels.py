"""The compiled, pixel-driven backprojections of `fbp`.

In the view at the angle t, with the source at the distance R from the axis, the point (x, y) falls on the virtual
detector at the position u, with the magnification M::

    M = 1 / (1 + (y cos t - x sin t) / R),    u = M · (x cos t + y sin t)

The point gains M² times the filtered data, which are interpolated linearly there. Each kernel adds to the part
`start` to `stop` of the images' first axis.
"""

from typing import NamedTuple

import numpy as np

from .._compute.simd import inlined, kernel


class FilteredViews(NamedTuple):
    """Filtered data on the virtual detector.

    Attributes
    ----------
    values
        ``[view, virtual bin, material]``, or ``[view, virtual bin, material, row]`` for a cone beam.
    angles
        ``[view]``: the angles t, in radians.
    first_position, step
        The u of the first bin and the spacing of the bins, in mm.
    inverse_radius
        1 / R, which is zero for a parallel beam.
    """

    values: np.ndarray
    angles: np.ndarray
    first_position: float
    step: float
    inverse_radius: float


class RowMap(NamedTuple):
    """What tells that a voxel falls on the row M · heights[z] · rows_per_mm[bin] - first_row of the filtered data.

    Attributes
    ----------
    heights
        ``[z]``: the evenly spaced heights of the slices above the source, in mm.
    rows_per_mm
        ``[virtual bin]``: how many rows one mm of height on the virtual detector spans.
    first_row
        The height of the first row above the source, in rows.
    zero_rows
        How many rows of zeros, 0 or 1, the data begin and end with.
    """

    heights: np.ndarray
    rows_per_mm: np.ndarray
    first_row: float
    zero_rows: tuple[int, int]


@kernel
def backproject_plane(
    start: int, stop: int, filtered: FilteredViews, pixels: tuple[np.ndarray, np.ndarray], images: np.ndarray
) -> None:
    """Add the views to `images` ``[x, y, material]``, whose `pixels` have these x and y in mm from the axis."""
    values, angles, first_position, step, inverse_radius = filtered
    x, y = pixels
    for view in range(angles.size):
        cos = np.cos(angles[view])
        sin = np.sin(angles[view])
        data = values[view]
        for i in range(start, stop):
            for j in range(y.size):
                magnification = 1 / (1 + (y[j] * cos - x[i] * sin) * inverse_radius)
                u = (x[i] * cos + y[j] * sin) * magnification
                position = (u - first_position) / step
                if 0 <= position < len(data) - 1:
                    n = int(position)
                    for k in range(data.shape[1]):
                        value = data[n, k] + (position - n) * (data[n + 1, k] - data[n, k])
                        images[i, j, k] += value * magnification**2


@inlined
def _slices_to_update(z: np.ndarray, first: float, last: float, zero_rows: tuple[int, int]) -> tuple[int, int]:
    """Return the range of the slices at the heights `z` that may gain something from the rows.

    The first and the last row pass at the heights `first` and `last`. Slices beyond a row of zeros gain nothing.
    """
    step = (z[-1] - z[0]) / (z.size - 1) if z.size > 1 else np.inf
    rows_rise = first <= last
    has_zeros_below = zero_rows[0] if rows_rise else zero_rows[1]
    has_zeros_above = zero_rows[1] if rows_rise else zero_rows[0]
    low = 0
    high = z.size
    if has_zeros_below:
        lowest = (min(first, last) - z[0]) / step
        low = int(min(max(lowest, 0), z.size))
    if has_zeros_above:
        highest = (max(first, last) - z[0]) / step
        high = int(min(max(highest + 2, low), z.size))  # rounds up, and goes one past the end
    return low, high


@kernel
def backproject_cone(
    start: int,
    stop: int,
    filtered: FilteredViews,
    row_map: RowMap,
    pixels: tuple[np.ndarray, np.ndarray],
    images: np.ndarray,
) -> None:
    """Add the views to `images` ``[x, y, material, z]``, whose `pixels` have these x and y in mm from the axis.

    All voxels above one pixel fall between the same two bins. So the data are first interpolated between those, which
    gives a profile over the rows, and each voxel then interpolates in that profile.
    """
    values, angles, first_position, step, inverse_radius = filtered
    z, rows_per_virtual_mm, first_row, zero_rows = row_map
    x, y = pixels
    real = images.dtype.type
    rows = values.shape[3]
    profile = np.zeros(rows + 1, images.dtype)  # a voxel on the last row reads one more, with no weight
    rows_below = np.empty(z.size, np.uint32)
    upper_weights = np.empty_like(z)

    for i in range(start, stop):
        for view in range(angles.size):
            cos = np.cos(angles[view])
            sin = np.sin(angles[view])
            data = values[view]
            for j in range(y.size):
                magnification = 1 / (1 + (y[j] * cos - x[i] * sin) * inverse_radius)
                u = (x[i] * cos + y[j] * sin) * magnification
                position = (u - first_position) / step
                if not 0 <= position < len(data) - 1:
                    continue
                n = int(position)
                next_bin_weight = real((position - n) * magnification**2)
                rows_per_mm = real(magnification * rows_per_virtual_mm[n])
                bin_weight = real(magnification**2) - next_bin_weight

                first_height = first_row / rows_per_mm
                last_height = (first_row + rows - 1) / rows_per_mm
                low, high = _slices_to_update(z, first_height, last_height, zero_rows)
                for m in range(high - low):
                    row = z[low + m] * rows_per_mm - real(first_row)
                    row = min(max(row, real(0)), real(rows - 1))
                    rows_below[m] = np.uint32(row)
                    upper_weights[m] = row - real(rows_below[m])

                for k in range(data.shape[1]):
                    for r in range(rows):
                        profile[r] = bin_weight * data[n, k, r] + next_bin_weight * data[n + 1, k, r]
                    voxels = images[i, j, k, low:high]
                    for m in range(high - low):
                        lower = profile[rows_below[m]]
                        upper = profile[rows_below[m] + np.uint32(1)]
                        voxels[m] += lower + upper_weights[m] * (upper - lower)
