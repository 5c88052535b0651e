"""The compiled loops of Joseph's projector for cone beams.

A *column* is all rays of one view and one bin. Seen from above they follow the same line, which steps from one plane
of voxels to the next along its *leading axis*: x or y, whichever is nearer to its direction. Each step first
interpolates sideways between two whole stacks of voxels, in full vectors, which gives a *profile* along z. Every ray
of the column then interpolates in that profile.

Heights are in slices, and are counted from the padding below the volume. Kernels that take `start` and `stop` write
only that part of their output, so each thread needs no buffer of its own.
"""

from typing import NamedTuple

import numpy as np

from .._compute import simd
from .._compute.simd import Lanes, inlined, kernel
from .fixed_point import FRACTION_BITS, FRACTION_MASK, ONE

PROFILE_LANES = simd.lanes_of(16)  # the vectors in which profiles are read and written

_TILE_PLANES = 32  # a tile's voxels stay in the cache while all views of a batch cross it
_TILE_BINS = 8  # the width of such a tile
_ROW_STRIDE = 3  # between rows that are spread in turn, since one that shares a voxel with the last must wait for it

#: The line of a column, seen from above. It crosses plane n of its leading axis at the padded index start + n · slope.
COLUMN = np.dtype(
    [
        ("leading_axis", np.int64),
        ("start", np.int64),  # in fixed point
        ("slope", np.int64),  # in fixed point
        ("first", np.int64),  # the first plane in which the line touches the volume
        ("stop", np.int64),  # the last such plane plus one
        ("t", np.float64),  # plane n lies at the share t + n · dt of the way from the source to the detector
        ("dt", np.float64),
        ("length", np.float64),  # of that way, in mm
    ]
)


class ConeTable(NamedTuple):
    """The rays of a cone beam in the indices of a padded volume. There is an entry for each column, and none per ray.

    Attributes
    ----------
    columns
        ``[view, bin]`` of `COLUMN`.
    source_heights
        ``[view]``: the height of the source.
    first_row_rises
        ``[view]``: the height of the first detector row above the source.
    row_pitch
        The height of each row above the one before.
    slice_thickness
        The unit of these heights, in mm.
    top
        The height of the padding above the volume.
    """

    columns: np.ndarray
    source_heights: np.ndarray
    first_row_rises: np.ndarray
    row_pitch: float
    slice_thickness: float
    top: int

    def of_views(self, views: slice) -> "ConeTable":
        """Return the table of some of the views."""
        return self._replace(
            columns=self.columns[views],
            source_heights=self.source_heights[views],
            first_row_rises=self.first_row_rises[views],
        )


class PackedVolumes(NamedTuple):
    """Volumes whose voxels lie side by side in the lanes of a vector.

    Attributes
    ----------
    values
        ``[padded x, padded y, padded z · image]``. There is one voxel of zeros all round, and the last axis is filled
        up to a multiple of `PROFILE_LANES`.
    lanes
        One lane for each image.
    """

    values: np.ndarray
    lanes: Lanes


class _RowFan(NamedTuple):
    """The rays of a column, seen from the side. The fields are those of `ConeTable` for one view."""

    source_height: float
    first_row_rise: float
    row_pitch: float
    top: int


@inlined
def _tile_order(planes: tuple[int, int], views: int, bins: tuple[int, int]) -> list[tuple[int, int, int]]:
    """Return (a tile's first plane, view, bin) for ranges of `planes` and `bins`, in an order that reuses the cache."""
    return [
        (first_plane, view, n)
        for first_plane in range(planes[0], planes[1], _TILE_PLANES)
        for first_bin in range(bins[0], bins[1], _TILE_BINS)
        for view in range(views)
        for n in range(first_bin, min(first_bin + _TILE_BINS, bins[1]))
    ]


@inlined
def _strides(values: np.ndarray, leading_axis: int) -> tuple[int, int]:
    """Return the flat strides of `PackedVolumes.values` along the leading axis and across it."""
    along_y = values.shape[2]
    along_x = values.shape[1] * along_y
    return (along_x, along_y) if leading_axis == 0 else (along_y, along_x)


@inlined
def _locate_rows(fan: _RowFan, t: float, images: int, below: np.ndarray, upper_weights: np.ndarray) -> tuple[int, int]:
    """Return the first row whose ray is inside the volume at the share `t` of its way, and the number of such rows.

    The ray of row r is then at the height::

        z = source_height + t · (first_row_rise + r · row_pitch)

    From their first entries on, `below` gets the index in a profile of the voxel below each of those rays, and
    `upper_weights` the weight of the voxel above it.
    """
    z = np.int64((fan.source_height + t * fan.first_row_rise) * ONE)
    dz = np.int64(t * fan.row_pitch * ONE)
    top = fan.top * ONE
    first = 0
    stop = len(below)
    last_z = z + (stop - 1) * dz
    if not (0 <= z < top and 0 <= last_z < top):
        if dz == 0:
            return 0, 0
        rising_z = z if dz > 0 else top - 1 - z  # falling rows are mirrored into rising ones
        rise = dz if dz > 0 else -dz
        first = max(0, -int(rising_z // rise))
        stop = min(stop, int((top - 1 - rising_z) // rise) + 1)

    real = upper_weights.dtype.type
    for n in range(stop - first):
        height = z + (first + n) * dz
        below[n] = (height >> FRACTION_BITS) * images
        upper_weights[n] = real(height & FRACTION_MASK) * real(1 / ONE)
    return first, stop - first


@kernel
def scale_by_step_length(start: int, stop: int, table: ConeTable, sums: np.ndarray) -> None:
    """Multiply the views `start` to `stop` of `sums` ``[view, bin, row, image]`` by the mm of each ray's steps.

    A ray that rises by h mm on its way to the detector has steps of the length |dt| √(length² + h²).
    """
    columns, _, first_row_rises, row_pitch, slice_thickness, _ = table
    for view in range(start, stop):
        for n in range(sums.shape[1]):
            column = columns[view, n]
            for row in range(sums.shape[2]):
                rise = (first_row_rises[view] + row * row_pitch) * slice_thickness
                step_length = abs(column.dt) * np.sqrt(column.length**2 + rise**2)
                for k in range(sums.shape[3]):
                    sums[view, n, row, k] *= step_length


@kernel
def project(start: int, stop: int, volumes: PackedVolumes, table: ConeTable, sums: np.ndarray) -> None:
    """Set the bins `start` to `stop` of `sums` ``[view, bin, row, image]`` to the sums of the samples along each ray.

    A ray crosses plane i at the index j + v across its leading axis and at the height m + w, with whole j and m. Its
    sum through a volume f is::

        Σ_i (1 - w) p_i[m] + w p_i[m + 1],    with the profile p_i = (1 - v) f[i, j, :] + v f[i, j + 1, :]
    """
    values, lanes = volumes
    columns, source_heights, first_row_rises, row_pitch, _, top = table
    images = len(lanes)
    bins = sums.shape[1]
    rows = sums.shape[2]
    planes = max(values.shape[0], values.shape[1])
    profile = np.empty(values.shape[2], values.dtype)
    below = np.empty(rows, np.uint32)
    upper_weights = np.empty(rows, sums.dtype)

    sums[:, start:stop] = 0
    for first_plane, view, n in _tile_order((0, planes), len(sums), (start, stop)):
        column = columns[view, n]
        fan = _RowFan(source_heights[view], first_row_rises[view], row_pitch, top)
        along, across = _strides(values, column.leading_axis)
        for plane in range(max(column.first, first_plane), min(column.stop, first_plane + _TILE_PLANES)):
            t = column.t + plane * column.dt
            first_row, rows_inside = _locate_rows(fan, t, images, below, upper_weights)

            position = column.start + plane * column.slope
            stack = (plane + 1) * along + (position >> FRACTION_BITS) * across
            far_weight = simd.splat(values, (position & FRACTION_MASK) / ONE, PROFILE_LANES)
            for m in range(0, profile.size, len(PROFILE_LANES)):
                near = simd.load(values, stack + m, PROFILE_LANES)
                far = simd.load(values, stack + across + m, PROFILE_LANES)
                simd.store(profile, m, near + far_weight * (far - near))

            for row in range(rows_inside):
                lower = simd.load(profile, below[row], lanes)
                upper = simd.load(profile, below[row] + images, lanes)
                ray = ((view * bins + n) * rows + first_row + row) * images
                simd.store(sums, ray, simd.load(sums, ray, lanes) + lower + upper_weights[row] * (upper - lower))


@kernel
def backproject(
    start: int, stop: int, leading_axis: int, sums: np.ndarray, table: ConeTable, volumes: PackedVolumes
) -> None:
    """Add the transpose of `project` to the planes `start` to `stop` of one axis, for the columns that it leads."""
    values, lanes = volumes
    columns, source_heights, first_row_rises, row_pitch, _, top = table
    images = len(lanes)
    bins = sums.shape[1]
    rows = sums.shape[2]
    along, across = _strides(values, leading_axis)
    profile = np.zeros(values.shape[2], values.dtype)
    below = np.empty(rows, np.uint32)
    upper_weights = np.empty(rows, sums.dtype)

    for first_plane, view, n in _tile_order((start, stop), len(sums), (0, bins)):
        column = columns[view, n]
        if column.leading_axis != leading_axis:
            continue
        fan = _RowFan(source_heights[view], first_row_rises[view], row_pitch, top)
        for plane in range(max(column.first, first_plane), min(column.stop, first_plane + _TILE_PLANES, stop)):
            t = column.t + plane * column.dt
            first_row, rows_inside = _locate_rows(fan, t, images, below, upper_weights)

            for phase in range(_ROW_STRIDE):
                for row in range(phase, rows_inside, _ROW_STRIDE):
                    value = simd.load(sums, ((view * bins + n) * rows + first_row + row) * images, lanes)
                    unsigned_row = np.uint32(row)  # which spares the check for a negative index
                    upper_share = upper_weights[unsigned_row] * value
                    lower = below[unsigned_row]
                    upper = lower + images
                    simd.store(profile, lower, simd.load(profile, lower, lanes) + (value - upper_share))
                    simd.store(profile, upper, simd.load(profile, upper, lanes) + upper_share)

            position = column.start + plane * column.slope
            stack = (plane + 1) * along + (position >> FRACTION_BITS) * across
            far_weight = simd.splat(values, (position & FRACTION_MASK) / ONE, PROFILE_LANES)
            for m in range(0, profile.size, len(PROFILE_LANES)):
                total = simd.load(profile, m, PROFILE_LANES)
                far_share = far_weight * total
                simd.store(profile, m, simd.splat(values, 0.0, PROFILE_LANES))  # for the next plane
                near = stack + m
                far = stack + across + m
                simd.store(values, near, simd.load(values, near, PROFILE_LANES) + (total - far_share))
                simd.store(values, far, simd.load(values, far, PROFILE_LANES) + far_share)
