"""Joseph's projector for cone beams, and its exact transpose, applied to a few views at a time.

`cone_kernels` states the method. `cone_symmetry` builds the projector that the rest of the package uses on it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._compute import scratch, simd, threads
from .._errors import InputError
from . import cone_kernels as kernels
from .cone_kernels import COLUMN, PROFILE_LANES, ConeTable, PackedVolumes
from .fixed_point import steps_inside, to_fixed_point
from .grid import Grid
from .rays import Rays, index_lines

_TALLEST = 2**20  # slices; the kernels hold heights in fixed point, which must not overflow
_VIEWS_IN_BATCH = 16  # which cross each tile of voxels while it is in the cache


class Batch(NamedTuple):
    """A few views between their projection and their backprojection.

    Attributes
    ----------
    ray_set
        The index of the set of rays.
    views
        The views of that set.
    paths
        ``[image, view, row, bin]``: their line integrals, in mm.
    to_backproject
        ``[output, view, row, bin]``: room for the values that are to be backprojected.
    """

    ray_set: int
    views: slice
    paths: np.ndarray
    to_backproject: np.ndarray


class ConeTracer:
    """The line integrals, in mm, of volumes ``[x, y, z]`` along every ray of several cone beams."""

    def __init__(self, ray_sets: Sequence[Rays], grid: Grid) -> None:
        """Tabulate the rays for volumes on `grid`."""
        self._shape = grid.shape
        self._dtype = grid.dtype
        self._tables = [_build_table(rays, grid) for rays in ray_sets]
        self._data_shapes = [rays.shape for rays in ray_sets]

    def through(self, images: Sequence[np.ndarray], count: int, visit: Callable[[Batch], None]) -> np.ndarray:
        """Project `images`, let `visit` fill in each batch, and return the `count` backprojections of what it wrote.

        There may be no images, or no backprojections. The result is a view ``[output, x, y, z]``.
        """
        inputs = self._pack(images)
        outputs = self._zero_volumes(count)
        for ray_set, table in enumerate(self._tables):
            view_count = len(table.columns)
            path_buffer = self._batch_buffer(ray_set, len(images))
            value_buffer = self._batch_buffer(ray_set, count)
            for first in range(0, view_count, _VIEWS_IN_BATCH):
                size = min(_VIEWS_IN_BATCH, view_count - first)
                views = slice(first, first + size)
                batch_table = table.of_views(views)
                paths = path_buffer[:size]
                values = value_buffer[:size]
                if images:
                    self._project(inputs, batch_table, out=paths)
                visit(Batch(ray_set, views, _from_kernel_order(paths), _from_kernel_order(values)))
                if count:
                    self._backproject(values, batch_table, add_to=outputs)
        return np.moveaxis(self._voxels_of(outputs), -1, 0)

    def _batch_buffer(self, ray_set: int, images: int) -> np.ndarray:
        """Return room ``[view, bin, row, image]`` for one batch of a set of rays."""
        views, rows, bins = self._data_shapes[ray_set]
        return scratch.empty((min(_VIEWS_IN_BATCH, views), bins, rows, images), self._dtype)

    def _project(self, volumes: PackedVolumes, table: ConeTable, out: np.ndarray) -> None:
        """Write the line integrals of the volumes into `out` ``[view, bin, row, image]``."""
        bins = out.shape[1]
        threads.run(kernels.project, bins, out.size * self._shape[0], volumes=volumes, table=table, sums=out)
        threads.run(kernels.scale_by_step_length, len(out), out.size, table=table, sums=out)

    def _backproject(self, values: np.ndarray, table: ConeTable, add_to: PackedVolumes) -> None:
        """Add the backprojection of `values` ``[view, bin, row, image]`` to the volumes. The values are overwritten."""
        threads.run(kernels.scale_by_step_length, len(values), values.size, table=table, sums=values)
        # Threads own planes across the leading axis, so the two leading axes take turns.
        for axis in (0, 1):
            planes = self._shape[axis]
            work = values.size * planes
            threads.run(kernels.backproject, planes, work, leading_axis=axis, sums=values, table=table, volumes=add_to)

    def _zero_volumes(self, count: int) -> PackedVolumes:
        """Return `count` packed volumes of zeros."""
        nx, ny, nz = self._shape
        vectors = math.ceil((nz + 2) * count / len(PROFILE_LANES))
        values = scratch.zeros((nx + 2, ny + 2, vectors * len(PROFILE_LANES)), self._dtype)
        return PackedVolumes(values, simd.lanes_of(count))

    def _voxels_of(self, volumes: PackedVolumes) -> np.ndarray:
        """Return a view ``[x, y, z, image]`` of packed volumes, without their padding."""
        count = len(volumes.lanes)
        slices = self._shape[2]
        return volumes.values[1:-1, 1:-1, count : (slices + 1) * count].reshape(*self._shape, count)

    def _pack(self, images: Sequence[np.ndarray]) -> PackedVolumes:
        """Return the images in the layout of the kernels."""
        volumes = self._zero_volumes(len(images))
        voxels = self._voxels_of(volumes)

        def pack_plane(x: int) -> None:
            """Interleave one plane of the images, which is small enough to stay in the cache."""
            np.stack([image[x] for image in images], axis=-1, out=voxels[x])

        if images:
            threads.each(pack_plane, range(len(voxels)), voxels.size)
        return volumes


def _from_kernel_order(values: np.ndarray) -> np.ndarray:
    """Return a view ``[image, view, row, bin]`` of `values` ``[view, bin, row, image]``."""
    return values.transpose(3, 0, 2, 1)


def _build_table(rays: Rays, grid: Grid) -> ConeTable:
    """Return the rays in the indices of the padded volume, or raise `InputError` if they lie absurdly far above it."""
    thickness = float(grid.cell_sides[2])
    rows = rays.row_positions
    source_heights = (rays.source_heights - grid.first[2] + thickness) / thickness
    first_row_rises = (rays.detector_heights + rows[0] - rays.source_heights) / thickness
    row_pitch = (rows[-1] - rows[0]) / max(len(rows) - 1, 1) / thickness

    tallest = np.abs([source_heights, first_row_rises]).max() + abs(row_pitch) * len(rows)
    if tallest > _TALLEST:
        farthest = np.abs(rays.detector_heights[:, None] + rows).max()
        raise InputError(
            f"the detector reaches {farthest:.3g} mm from the volume's plane, which is "
            f"{thickness:g} mm per slice; check row_size, row_offset and pitch"
        )
    return ConeTable(
        columns=_describe_columns(rays, grid),
        source_heights=source_heights,
        first_row_rises=first_row_rises,
        row_pitch=float(row_pitch),
        slice_thickness=thickness,
        top=grid.shape[2] + 1,
    )


def _describe_columns(rays: Rays, grid: Grid) -> np.ndarray:
    """Return the `COLUMN` ``[view, bin]`` of each detector column."""
    point, direction = index_lines(rays, grid)
    columns = np.empty(point.shape[1:], COLUMN)
    columns["leading_axis"] = np.abs(direction[1]) > np.abs(direction[0])
    columns["length"] = np.hypot(*rays.lines().direction)
    for along, across in ((0, 1), (1, 0)):
        chosen = columns["leading_axis"] == along
        source = point[:, chosen]
        way = direction[:, chosen]
        in_first_plane = source[across] - source[along] * way[across] / way[along]
        start = to_fixed_point(in_first_plane + 1)  # past the padding
        slope = to_fixed_point(way[across] / way[along])
        first, stop = steps_inside(start, slope, limit=grid.shape[across] + 1, steps=grid.shape[along])
        columns["start"][chosen] = start
        columns["slope"][chosen] = slope
        columns["first"][chosen] = first
        columns["stop"][chosen] = stop
        columns["t"][chosen] = -source[along] / way[along]
        columns["dt"][chosen] = 1 / way[along]
    return columns
