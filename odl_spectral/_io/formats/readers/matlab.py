"""MATLAB's .mat files from before version 7.3. Later ones are HDF5 files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.io

from .interface import Reader, StoredArray
from .variables import choose_variable


class MatlabReader(Reader):
    """The reader of one array in a .mat file."""

    suffixes = (".mat",)
    keys = ("variable",)

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        """Return whether a file starts or is named like MATLAB's. Those of version 4 have no signature."""
        return start.startswith(b"MATLAB") or cls.owns_suffix(path)

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the chosen array, read whole, with all the axes that MATLAB shows."""
        variables = scipy.io.loadmat(self.source.path, struct_as_record=False)
        arrays = dict(_walk_arrays(variables))
        sizes = {name: array.size for name, array in arrays.items()}
        yield arrays[choose_variable(self.source.variable, sizes)]


def _walk_arrays(variables: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and values of each array of numbers. A field of a struct is named "struct/field"."""
    for name, value in variables.items():
        if name.startswith("_") or not isinstance(value, np.ndarray):
            continue
        if value.dtype.kind in "biufc":
            yield prefix + name, value
        elif value.dtype.kind == "O" and value.size == 1:
            content = value.item()
            is_struct = hasattr(content, "_fieldnames")
            if is_struct:
                yield from _walk_arrays(vars(content), f"{prefix}{name}/")
            else:  # a cell around one array
                yield from _walk_arrays({name: content}, prefix)
