"""The table of all file formats for arrays, and the choice among them."""

from pathlib import Path

from ...._errors import InputError
from .hdf5 import Hdf5Reader
from .interface import ArraySource, FrameReader, Reader, read_start
from .matlab import MatlabReader
from .numpy_files import NpyReader, NpzReader
from .pictures import PictureReader
from .raw import RawReader
from .text import TextReader
from .tiff import TiffReader
from .unsupported import UnsupportedReader

#: The first reader that recognises a file reads it. A new one belongs anywhere above `UnsupportedReader`.
READERS: list[type[Reader]] = [
    NpyReader,
    NpzReader,
    TiffReader,
    PictureReader,  # after TIFF, because in a folder the pictures beside TIFF files are previews
    Hdf5Reader,
    MatlabReader,  # after HDF5, because MATLAB's files of version 7.3 are HDF5 files
    UnsupportedReader,
    RawReader,
    TextReader,  # last, because it takes any file
]


def choose_reader(source: ArraySource) -> Reader:
    """Return the reader for a single file."""
    if source.is_raw:
        return RawReader(source)
    start = read_start(source.path)
    reader = next(reader for reader in READERS if reader.recognises(source.path, start))
    if not reader.signatures:
        _refuse_missing_signature(source.path)
    return reader(source)


def frame_readers() -> list[type[FrameReader]]:
    """Return those readers of the table whose files can be the frames in a folder."""
    return [reader for reader in READERS if issubclass(reader, FrameReader)]


def _refuse_missing_signature(path: Path) -> None:
    """Raise if a file in which no signature was found is named like a format that always has one."""
    if any(reader.signatures and reader.owns_suffix(path) for reader in READERS):
        raise InputError(f"it is not a {path.suffix.lower()} file, or it is damaged")
