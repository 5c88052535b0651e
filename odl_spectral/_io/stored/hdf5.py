"""Opening the package's own HDF5 files, each of which states its kind and its format."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ..._errors import InputError, context
from ..._version import __version__
from ..files import check_exists, check_format, write_atomically

#: The format that is written, for each kind of file.
_FORMATS = {"result": 3, "checkpoint": 5}


@contextmanager
def create_file(path: Path, kind: str, overwrite: bool) -> Iterator[h5py.File]:
    """Yield an empty "result" or "checkpoint" to fill. It appears at `path` only once it is whole."""
    with write_atomically(path, overwrite) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(kind=f"odl-spectral {kind}", format=_FORMATS[kind], version=__version__)
        yield file


@contextmanager
def open_file(path: Path, kind: str) -> Iterator[h5py.File]:
    """Yield a "result" or "checkpoint" to read. A failure to read it, within the block too, becomes an `InputError`."""
    with context(path):
        check_exists(path)
        try:
            with h5py.File(path, "r") as file:
                if file.attrs.get("kind") != f"odl-spectral {kind}":
                    raise InputError(f"this is not an odl-spectral {kind}")
                check_format(format_of(file), _FORMATS[kind], kind)
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"this is not an odl-spectral {kind}, or it is damaged: {error}") from None


def format_of(file: h5py.File) -> int:
    """Return the number of the format in which a file was written."""
    return int(file.attrs["format"])
