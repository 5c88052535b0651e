"""The pixels of an image, or the voxels of a volume."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid of pixels ``[x, y]`` or voxels ``[x, y, z]``.

    Attributes
    ----------
    axes
        The evenly spaced pixel centres along each axis, in mm.
    cell_sides
        ``[axis]``: their spacing, in mm.
    dtype
        The precision of the values on the grid.
    """

    axes: tuple[np.ndarray, ...]
    cell_sides: np.ndarray
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of pixels along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def first(self) -> np.ndarray:
        """The centre ``[axis]`` of the first pixel, in mm."""
        return np.array([axis[0] for axis in self.axes])

    @property
    def extent(self) -> np.ndarray:
        """The size ``[axis]`` of the whole grid from edge to edge, in mm."""
        return self.cell_sides * self.shape

    def plane(self) -> "Grid":
        """Return the grid ``[x, y]`` of one slice."""
        return Grid(self.axes[:2], self.cell_sides[:2], self.dtype)

    def pad(self, ends: Sequence[tuple[int, int]]) -> tuple["Grid", tuple[slice, ...]]:
        """Return a larger grid, and the index at which the present pixels lie in it.

        `ends` gives for each axis how many pixels to add before the first and after the last.
        """
        axes = []
        window = []
        for axis, side, (before, after) in zip(self.axes, self.cell_sides, ends, strict=True):
            axes.append(axis[0] + side * np.arange(-before, len(axis) + after))
            window.append(slice(before, before + len(axis)))
        return Grid(tuple(axes), self.cell_sides, self.dtype), tuple(window)

    def distance_from(self, point: np.ndarray) -> np.ndarray:
        """Return each pixel's distance in mm from the line along z through `point`."""
        x, y = np.ix_(*self.axes)[:2]
        return np.broadcast_to(np.hypot(x - point[0], y - point[1]), self.shape)
