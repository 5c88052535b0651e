"""What a reader is given, and what it must provide."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

#: A part of an array, with one entry for each of its leading axes.
Index = tuple[slice | int | np.ndarray, ...]

_START_LENGTH = 132  # bytes that tell a file's format; DICOM's signature comes latest, and ends here


@dataclass(frozen=True)
class ArraySource:
    """Where an array is stored, in the keys of a scan file.

    Attributes
    ----------
    path
        The file, or a folder with one file for each frame.
    variable
        The array's name, in a file that holds several.
    dtype, shape, header
        The layout of raw binary, and the number of bytes to skip before it.
    column, decimal
        The column of a text file, counting from 1, and its decimal mark.
    pattern
        The files to take from a folder, such as ``"proj_*.tif"``.
    """

    path: Path
    variable: str | None = None
    dtype: str | None = None
    shape: tuple[int, ...] | None = None
    header: int = 0
    column: int | None = None
    decimal: str | None = None
    pattern: str | None = None

    @property
    def is_raw(self) -> bool:
        """Whether a layout is given, which makes the file raw binary whatever it looks like."""
        return self.dtype is not None or self.shape is not None


class StoredArray(Protocol):
    """A NumPy array, or something that reads only those parts of one that are asked for."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    @property
    def dtype(self) -> np.dtype:
        """The type in which the values are stored."""

    def __getitem__(self, index: Any, /) -> Any:
        """Return the part of the array that an `Index` selects."""


class Reader(ABC):
    """The reader of one array in one file format. A subclass needs only `open`, and `signatures` or `suffixes`.

    Attributes
    ----------
    signatures
        The bytes with one of which every file of the format starts, if there are such.
    suffixes
        The usual ends of the files' names, in lower case and with the dot.
    keys
        Which of "variable", "header", "column", "decimal" and "pattern" the format takes. The others are refused.
    source
        Where the array is.
    """

    signatures: ClassVar[tuple[bytes, ...]] = ()
    suffixes: ClassVar[tuple[str, ...]] = ()
    keys: tuple[str, ...] = ()

    def __init__(self, source: ArraySource) -> None:
        """Note where the array is, without opening the file."""
        self.source = source

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        """Return whether a file, whose first bytes are `start`, has this format.

        The content decides where it can, because people rename files.
        """
        if cls.signatures:
            return start.startswith(cls.signatures)
        return cls.owns_suffix(path)

    @classmethod
    def owns_suffix(cls, path: Path) -> bool:
        """Return whether a file is named like those of this format."""
        return path.suffix.lower() in cls.suffixes

    @abstractmethod
    def open(self) -> AbstractContextManager[StoredArray]:
        """Open the file for the length of a ``with`` block, and give its array.

        The caller puts the file's name before an `InputError`, and reports any other exception as a damaged file.
        """

    def read_image_keys(self, array: StoredArray) -> np.ndarray | None:
        """Return what the file says each frame of the open `array` is: a view (0), a flat (1) or a dark field (2).

        None means that all frames are views.
        """
        return None

    def describe_loss(self) -> str | None:
        """Return a warning of what the format has cost the readings, or None if it keeps them as they are."""
        return None


class FrameReader(Reader):
    """The reader of a format whose files can also be the frames in a folder."""

    @abstractmethod
    def read_frame(self) -> np.ndarray:
        """Return the whole file as one frame ``[row, bin]``."""


def read_start(path: Path) -> bytes:
    """Return the first bytes of a file, from which `Reader.recognises` tells its format."""
    with path.open("rb") as file:
        return file.read(_START_LENGTH)
