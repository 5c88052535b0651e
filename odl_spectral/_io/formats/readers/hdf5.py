"""HDF5 files, among them NeXus files and MATLAB's of version 7.3."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ...._errors import InputError
from .interface import Index, Reader, StoredArray
from .variables import choose_variable

_MATLAB_CLASS = "MATLAB_class"  # the attribute in which MATLAB notes the type of each dataset
_MATLAB_INTEGERS = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
_MATLAB_NUMBERS = ("double", "single", "logical", *_MATLAB_INTEGERS)
_BROKEN_LINK_SIZE = 2  # more than a single number, so that a link that leads nowhere counts as an array


class BrokenLink(NamedTuple):
    """A link whose `target`, a file or a name within this one, is missing."""

    target: str


class Hdf5Reader(Reader):
    """The reader of one dataset in an HDF5 file."""

    signatures = (b"\x89HDF",)
    suffixes = (".h5", ".hdf5")
    keys = ("variable",)

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        """Return whether a file is HDF5. Its signature may come after a block of other content, as in MATLAB's."""
        return h5py.is_hdf5(path)

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the chosen dataset, of which only the parts that are asked for are read."""
        with h5py.File(self.source.path, "r") as file:
            dataset = _find_dataset(file, self.source.variable)
            yield _MatlabOrder(dataset) if _MATLAB_CLASS in dataset.attrs else dataset

    def read_image_keys(self, array: StoredArray) -> np.ndarray | None:
        """Return the image keys that an NXtomo file keeps beside its frames, unless they mark all frames as views."""
        if not isinstance(array, h5py.Dataset):
            return None
        keys = _read_keys_beside(array.file, array.name)
        if keys is None and self.source.variable:
            # The frames may lie in another file, and the keys beside the link to them.
            with h5py.File(self.source.path, "r") as file:
                keys = _read_keys_beside(file, self.source.variable)
        if keys is None or keys.shape != array.shape[:1] or not keys.any():
            return None
        return keys


class _MatlabOrder:
    """A dataset that MATLAB stored with its axes in reverse, shown as MATLAB does, and as its older files do."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        """Wrap the dataset without reading it."""
        self._dataset = dataset
        self.shape = dataset.shape[::-1]
        self.dtype = dataset.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        """Return a part of the array."""
        other_axes = (slice(None),) * (len(self.shape) - len(index))
        stored_index = (*index, *other_axes)[::-1]
        return self._dataset[stored_index].T


def walk_datasets(
    group: h5py.Group, prefix: str = "", ancestors: tuple[h5py.Group, ...] = ()
) -> Iterator[tuple[str, h5py.Dataset | BrokenLink]]:
    """Yield each dataset below a group under every name that it has, through links of all kinds.

    `prefix` is put before the names. `ancestors` are the groups above this one, to which a link may lead back.
    """
    visited = (*ancestors, group)
    for name in group:
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            link = group.get(name, getlink=True)
            target = getattr(link, "filename", None) or getattr(link, "path", name)
            yield prefix + name, BrokenLink(target)
            continue
        if isinstance(item, h5py.Dataset) and _is_array(item):
            yield prefix + name, item
        is_matlabs_own = name.startswith("#")  # such as #refs#
        if isinstance(item, h5py.Group) and not is_matlabs_own and item not in visited:
            yield from walk_datasets(item, f"{prefix}{name}/", visited)


def read_text_attribute(dataset: h5py.Dataset, name: str, default: str = "") -> str:
    """Return an attribute as a string. Files hold those as bytes or as text, and perhaps in an array."""
    value = dataset.attrs.get(name, default)
    first = np.ravel(np.asarray(value, object))[0]
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _is_array(dataset: h5py.Dataset) -> bool:
    """Return whether a dataset has a shape, and is not one of MATLAB's strings, cells or objects."""
    matlab_class = read_text_attribute(dataset, _MATLAB_CLASS, default="double")
    return matlab_class in _MATLAB_NUMBERS and dataset.shape is not None


def _find_dataset(file: h5py.File, variable: str | None) -> h5py.Dataset:
    """Return the dataset that `variable` names, or without a name the file's only array."""
    named = file.get(variable) if variable else None
    if isinstance(named, h5py.Dataset) and _MATLAB_CLASS not in named.attrs:
        return named

    items = dict(walk_datasets(file))
    if variable is None:
        # An array with several names is still one array.
        last_names = {item: name for name, item in items.items()}
        items = {name: item for item, name in last_names.items()}
    sizes = {name: _BROKEN_LINK_SIZE if isinstance(item, BrokenLink) else item.size for name, item in items.items()}
    name = choose_variable(variable, sizes)
    chosen = items[name]
    if isinstance(chosen, BrokenLink):
        raise InputError(f"'{name}' is a link to {chosen.target}, which is missing")
    return chosen


def _read_keys_beside(file: h5py.File, name: str) -> np.ndarray | None:
    """Return the entry "image_key" of the group that holds `name`, or None if it has none."""
    group = name.rpartition("/")[0]
    keys = file.get(f"{group}/image_key")
    return None if keys is None else np.array(keys)
