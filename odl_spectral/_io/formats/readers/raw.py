"""Raw binary, whose layout the scan file states."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...._errors import InputError, MissingKeysError
from .interface import ArraySource, Reader, StoredArray


class RawReader(Reader):
    """The reader of a file that holds nothing but an array's values, perhaps after a header."""

    suffixes = (".raw", ".bin", ".img", ".vol")
    keys = ("header",)

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the array, mapped into memory."""
        yield map_raw_file(self.source, self.source.path)


def map_raw_file(source: ArraySource, path: Path) -> np.ndarray:
    """Map a file into memory in the layout of `source`. It is the source's own file, or a frame in its folder."""
    if source.dtype is None or source.shape is None:
        message = 'raw binary needs its layout, such as dtype = "<u2", shape = [720, 552]'
        raise MissingKeysError(message, ("dtype", "shape"))
    try:
        dtype = np.dtype(source.dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f'dtype = {source.dtype!r} is not a type such as "float32" or ">u2"') from None
    needed_bytes = source.header + int(np.prod(source.shape)) * dtype.itemsize
    actual_bytes = path.stat().st_size
    if needed_bytes != actual_bytes:
        subject = "it" if path == source.path else path.name
        raise InputError(
            f"{subject} has {actual_bytes} bytes, but shape = {list(source.shape)} of {dtype} "
            f"with header = {source.header} needs {needed_bytes}"
        )
    return np.memmap(path, dtype, mode="r", offset=source.header, shape=source.shape)
