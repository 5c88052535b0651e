"""An array on disk, seen as ``[view, row, bin]`` whatever the order of its axes, and the part of it that is wanted."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..formats.arrays import ArrayFile
from ..formats.readers.interface import Index


class Axes(NamedTuple):
    """Which of a file's axes holds the views, the rows and the bins. None means that the values do not vary so."""

    view: int | None
    row: int | None
    bin: int | None


class EnergyEntry(NamedTuple):
    """A file's energy axis, and the index along it that belongs to the channel."""

    axis: int
    position: int


@dataclass(frozen=True, eq=False)
class DetectorArray:
    """One of a channel's arrays: its data, a flat or dark field, its photons or its mask.

    Attributes
    ----------
    file, axes
        Where it is stored, and in what order.
    energy
        The channel's entry, if the file has an energy axis.
    is_repeated
        Whether its frames are repeated exposures that are to be averaged, and not the views of the scan.
    views, rows, bins
        The stored frames, rows and bins that are selected, in increasing order. None selects all.
    reverse
        Whether the bins are stored in the other order.
    """

    file: ArrayFile
    axes: Axes
    energy: EnergyEntry | None = None
    is_repeated: bool = False
    views: np.ndarray | None = None
    rows: range | None = None
    bins: range | None = None
    reverse: bool = False

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The numbers of frames, rows and bins in the file."""
        return tuple(1 if axis is None else self.file.stored_shape[axis] for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of frames, rows and bins that are selected."""
        pairs = zip((self.views, self.rows, self.bins), self.stored_shape, strict=True)
        return tuple(stored if selected is None else len(selected) for selected, stored in pairs)

    @property
    def frame_numbers(self) -> np.ndarray:
        """The numbers in the file of the frames that are selected."""
        return np.arange(self.stored_shape[0]) if self.views is None else self.views

    def as_exposures(self, frames: np.ndarray) -> "DetectorArray":
        """Return these of the file's frames, as repeated exposures."""
        return dataclasses.replace(self, views=frames, is_repeated=True)

    def select(self, views: slice, rows: slice) -> "DetectorArray":
        """Return the part that goes with some of the data's views and rows. What all of them share stays whole."""
        part = self
        if not self.is_repeated and self.shape[0] > 1:
            part = dataclasses.replace(part, views=self.frame_numbers[views])
        if self.stored_shape[1] > 1:
            row_numbers = self.rows or range(self.stored_shape[1])
            part = dataclasses.replace(part, rows=row_numbers[rows])
        return part

    def read(self) -> np.ndarray:
        """Return the values ``[view, row, bin]``. Repeated exposures are averaged into one view."""
        frames = self.read_frames()
        return frames.mean(axis=0, keepdims=True) if self.is_repeated else frames

    def read_frames(self) -> np.ndarray:
        """Return each selected frame ``[frame, row, bin]``, with a length of 1 for any axis that the file lacks."""
        stored = self.file.read(self._index())
        present = [axis for axis in self.axes if axis is not None]
        single = [axis for axis in range(stored.ndim) if axis not in present]
        shape = [1 if axis is None else stored.shape[axis] for axis in self.axes]
        frames = stored.transpose(*present, *single).reshape(shape)
        return frames[..., ::-1].copy() if self.reverse else frames

    def _index(self) -> Index:
        """Return the index of the selected part in the file. It keeps all of the file's axes."""
        index: list[slice | np.ndarray] = [slice(None)] * len(self.file.stored_shape)
        if self.axes.view is not None and self.views is not None:
            is_unbroken = self.views[-1] - self.views[0] == len(self.views) - 1
            index[self.axes.view] = slice(self.views[0], self.views[-1] + 1) if is_unbroken else self.views
        for axis, cells in ((self.axes.row, self.rows), (self.axes.bin, self.bins)):
            if axis is not None and cells is not None:
                index[axis] = slice(cells.start, cells.stop, cells.step)
        if self.energy is not None:
            index[self.energy.axis] = slice(self.energy.position, self.energy.position + 1)
        return tuple(index)
