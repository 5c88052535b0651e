"""The pixels of an image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """Evenly spaced pixel centres along each axis, their spacing in mm, and the precision of the values."""

    axes: tuple[np.ndarray, ...]
    cell_sides: np.ndarray
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def first(self) -> np.ndarray:
        """The centre of the first pixel."""
        return np.array([axis[0] for axis in self.axes])

    @property
    def extent(self) -> np.ndarray:
        return self.cell_sides * self.shape

    def plane(self) -> "Grid":
        return Grid(self.axes[:2], self.cell_sides[:2], self.dtype)

    def padded(self, ends: Sequence[tuple[int, int]]) -> tuple["Grid", tuple[slice, ...]]:
        """With so many more pixels at the two ends of each axis, and where the present ones then lie."""
        parts = list(zip(self.axes, self.cell_sides, ends, strict=True))
        axes = tuple(axis[0] + side * np.arange(-before, len(axis) + after) for axis, side, (before, after) in parts)
        return Grid(axes, self.cell_sides, self.dtype), tuple(
            slice(before, before + len(axis)) for axis, _, (before, _) in parts
        )

    def distance_from(self, point: np.ndarray) -> np.ndarray:
        """Each pixel's distance from the line along z through `point`."""
        x, y = np.ix_(*self.axes)[:2]
        return np.broadcast_to(np.hypot(x - point[0], y - point[1]), self.shape)
