"""An array in a file of any format. Large ones are read a part at a time. `readers` has the formats."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._errors import InputError, context, size_text
from ..files import check_exists
from .readers.folder import FolderReader
from .readers.frame_names import Frames
from .readers.interface import ArraySource, Index, Reader, StoredArray
from .readers.registry import choose_reader
from .readers.text import TextReader

#: The keys that only some formats take, and what a message calls those formats.
_KEY_OWNERS = {
    "variable": "a .npz, .mat or HDF5 file",
    "header": "raw binary",
    "column": "text",
    "decimal": "text",
    "pattern": "a folder",
}


class ArrayFile(ArraySource):
    """An array on disk, which is built like an `ArraySource` and read on demand.

    It holds no open file, so it can be sent to another process.
    """

    @functools.cached_property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape of the whole array, with its axes in the file's order."""
        with self._open() as array:
            return tuple(array.shape)

    @property
    def folder(self) -> Frames | None:
        """The files that hold the frames, or None if the array is a single file."""
        return self._reader.frames if isinstance(self._reader, FolderReader) else None

    def read(self, index: Index = ()) -> np.ndarray:
        """Return the part `index` of the array, by default all of it, as float64."""
        with self._open() as array:
            return np.array(array[index], dtype=float)

    def read_list(self) -> np.ndarray:
        """Return the file's content as one list of numbers, such as angles."""
        with context(self.path):
            check_exists(self.path)
            self._check_keys()
        if isinstance(self._reader, TextReader):
            return self._reader.read_list()  # a table may have other columns beside the list
        values = np.atleast_1d(self.read().squeeze())
        if values.ndim != 1:
            raise InputError(f"{self.path} holds a {size_text(values.shape)} array, not one list of numbers")
        return values

    def read_image_keys(self) -> np.ndarray | None:
        """Return the image keys ``[frame]`` that lie beside the frames, if any of them marks a flat or a dark field."""
        with self._open() as array:
            return self._reader.read_image_keys(array)

    def describe_loss(self) -> str | None:
        """Return a warning of what the format has cost the readings, or None if it keeps them as they are."""
        return self._reader.describe_loss()

    @functools.cached_property
    def _reader(self) -> Reader:
        """The reader for the file's format."""
        return FolderReader(self) if self.path.is_dir() else choose_reader(self)

    def _check_keys(self) -> None:
        """Raise if a key is given that the file's format would ignore."""
        allowed = self._reader.keys
        for key, owner in _KEY_OWNERS.items():
            if getattr(self, key) and key not in allowed:
                raise InputError(f"the key '{key}' applies only to {owner}, which this is not; remove it")

    @contextmanager
    def _open(self) -> Iterator[StoredArray]:
        """Yield the stored array. Any failure, within the block too, becomes an `InputError` that names the file."""
        with context(self.path):
            check_exists(self.path)
            try:
                self._check_keys()
                with self._reader.open() as array:
                    _check_holds_numbers(array)
                    yield array
            except InputError:
                raise
            except Exception as error:  # each library has its own exceptions for a damaged file
                raise InputError(f"cannot read it, and it may be damaged: {error}") from None


def _check_holds_numbers(array: StoredArray) -> None:
    """Raise unless the array holds real numbers, and at least one."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"it holds {array.dtype} values, not real numbers")
    if 0 in array.shape:
        raise InputError("the array is empty")
