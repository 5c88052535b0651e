"""The arrays within HDF5 and MATLAB files, by name."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def hdf5_entries(
    group: h5py.Group, prefix: str = "", above: tuple[h5py.Group, ...] = ()
) -> Iterator[tuple[str, h5py.Dataset | str]]:
    """Every name of a dataset, through links of all kinds. A link that leads nowhere comes with its target."""
    for name in group:
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            link = group.get(name, getlink=True)
            yield prefix + name, getattr(link, "filename", None) or getattr(link, "path", name)
            continue
        if isinstance(item, h5py.Dataset):
            if text_of(item.attrs.get("MATLAB_class", "double")) in _NUMERIC and item.shape is not None:
                yield prefix + name, item
        elif isinstance(item, h5py.Group) and not name.startswith("#") and item not in (*above, group):
            yield from hdf5_entries(item, f"{prefix}{name}/", (*above, group))


def text_of(value: object) -> str:
    """A string as HDF5 files hold them: bytes or text, perhaps in an array."""
    item = np.ravel(np.asarray(value, object))[0]
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def matlab_arrays(path: Path) -> dict[str, np.ndarray]:
    """Those of a file from before v7.3, with all the axes that MATLAB shows."""

    def arrays(prefix: str, values: Mapping[str, object]) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in values.items():
            if name.startswith("_") or not isinstance(value, np.ndarray):
                continue
            if value.dtype.kind == "O" and value.size == 1:  # a struct, or a cell around one array
                inner = value.item()
                yield from (
                    arrays(f"{prefix}{name}/", vars(inner))
                    if hasattr(inner, "_fieldnames")
                    else arrays(prefix, {name: inner})
                )
            elif value.dtype.kind in "biufc":
                yield prefix + name, value

    return dict(arrays("", scipy.io.loadmat(path, struct_as_record=False)))


class Reversed:
    """MATLAB's HDF5 files store axes in reverse; this shows them as MATLAB does, and as its older files do."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return self._dataset[(*index, *[slice(None)] * (len(self.shape) - len(index)))[::-1]].T
