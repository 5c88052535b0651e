"""NumPy's .npy and .npz files."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .interface import Reader, StoredArray
from .variables import choose_variable

_ONE_NUMBER_BYTES = 136  # the size of a .npy file with one float64: a header of 128 bytes, and 8 more


class NpyReader(Reader):
    """The reader of a .npy file, which holds one array."""

    signatures = (b"\x93NUMPY",)
    suffixes = (".npy",)

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the array, mapped into memory."""
        yield np.load(self.source.path, mmap_mode="r")


class NpzReader(Reader):
    """The reader of a .npz file, which is a ZIP archive of .npy files."""

    signatures = (b"PK",)
    suffixes = (".npz",)
    keys = ("variable",)

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the chosen array, read whole."""
        with np.load(self.source.path) as archive:
            # The bytes beyond those of a single number stand for an array's size, so that the others are not read.
            sizes = {name: archive.zip.getinfo(f"{name}.npy").file_size - _ONE_NUMBER_BYTES for name in archive.files}
            yield archive[choose_variable(self.source.variable, sizes)]
