"""Arrays from .npy, .npz, .mat, HDF5, TIFF, raw binary and text. Large ones are read a part at a time."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import tifffile

from .._errors import InputError, context, size_text, suggestion
from .files import check_exists
from .tables import read_numbers
from .text import read_table

Index = tuple[Any, ...]
_TIFF = (".tif", ".tiff")
_RAW = (".raw", ".bin", ".img", ".vol")


@dataclass(frozen=True)
class ArrayFile:
    """Where an array is stored.

    `variable` names it within a container. Raw binary needs `dtype` and `shape`, and may skip `header` bytes.
    Text takes `column` and `decimal`.
    """

    path: Path
    variable: str | None = None
    dtype: str | None = None
    shape: tuple[int, ...] | None = None
    header: int = 0
    column: int | None = None
    decimal: str | None = None

    @functools.cached_property
    def stored_shape(self) -> tuple[int, ...]:
        with self._open() as array:
            return tuple(array.shape)

    def read(self, index: Index = ()) -> np.ndarray:
        with self._open() as array:
            return np.array(array[index], dtype=float)

    def read_list(self) -> np.ndarray:
        """The file as one list of numbers."""
        with context(self.path):
            check_exists(self.path)
            if self._opener() == self._text:
                return read_numbers(self.path, column=self.column, decimal=self.decimal)
        values = np.atleast_1d(self.read().squeeze())
        if values.ndim != 1:
            raise InputError(f"{self.path} holds a {size_text(values.shape)} array, not one list of numbers")
        return values

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with context(self.path):
            check_exists(self.path)
            try:
                with self._opener()() as array:
                    if array.dtype.kind not in "biuf":
                        raise InputError(f"it holds {array.dtype} values, not real numbers")
                    if 0 in array.shape:
                        raise InputError("the array is empty")
                    yield array
            except InputError:
                raise
            except Exception as error:  # each library has its own exceptions for a damaged file
                raise InputError(f"cannot read it, and it may be damaged: {error}") from None

    def _opener(self) -> Callable[[], Any]:
        """Chosen by content, because people rename files."""
        if self.path.is_dir():
            return self._tiff_folder
        if self.dtype is not None or self.shape is not None:
            return self._raw
        with self.path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"\x93NUMPY"):
            return self._npy
        if start.startswith(b"PK"):
            return self._npz
        if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return self._tiff
        if h5py.is_hdf5(self.path):
            return self._hdf5
        suffix = self.path.suffix.lower()
        if suffix in (".npy", ".npz", ".h5", ".hdf5", *_TIFF):
            raise InputError(f"it is not a {suffix} file, or it is damaged")
        if start.startswith(b"MATLAB") or suffix == ".mat":
            return self._matlab
        return self._raw if suffix in _RAW else self._text

    def _choose(self, sizes: dict[str, int]) -> str:
        if self.variable is None:
            arrays = [name for name, size in sizes.items() if size > 1] or list(sizes)
            if len(arrays) != 1:
                largest = sorted(arrays, key=lambda name: -sizes[name])[:8]
                raise InputError(f'it holds {len(arrays)} arrays; name one with variable = "...": {", ".join(largest)}')
            return arrays[0]
        for name in (self.variable.strip("/"), self.variable.replace(".", "/")):
            if name in sizes:
                return name
        raise InputError(f"it has no array variable = '{self.variable}'; {suggestion(self.variable, sizes)}")

    @contextmanager
    def _npy(self) -> Iterator[Any]:
        yield np.load(self.path, mmap_mode="r")

    @contextmanager
    def _npz(self) -> Iterator[Any]:
        with np.load(self.path) as archive:
            sizes = {name: archive.zip.getinfo(f"{name}.npy").file_size - 136 for name in archive.files}
            yield archive[self._choose(sizes)]

    @contextmanager
    def _hdf5(self) -> Iterator[Any]:
        with h5py.File(self.path, "r") as file:
            names: list[str] = []
            file.visit(names.append)
            found = {name: file[name] for name in names if not name.startswith("#")}
            dataset = found[self._choose({n: d.size for n, d in found.items() if isinstance(d, h5py.Dataset)})]
            yield _Reversed(dataset) if "MATLAB_class" in dataset.attrs else dataset

    @contextmanager
    def _matlab(self) -> Iterator[Any]:
        def arrays(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
            for name, value in struct.items():
                if isinstance(value, dict):
                    yield from arrays(f"{prefix}{name}/", value)
                elif not name.startswith("__") and isinstance(value, np.ndarray | float | int):
                    yield prefix + name, np.asarray(value)

        found = dict(arrays("", scipy.io.loadmat(self.path, simplify_cells=True)))
        yield found[self._choose({name: array.size for name, array in found.items()})]

    @contextmanager
    def _tiff(self) -> Iterator[Any]:
        with tifffile.TiffFile(self.path) as file:
            first, pages = file.series[0], file.pages
            if pages[0].photometric == tifffile.PHOTOMETRIC.RGB and not file.is_shaped:
                raise InputError("it is a colour image; save the readings as one grey value per pixel")
            if first.dataoffset is not None and len(file.series) == 1:
                yield tifffile.memmap(self.path, mode="r")
            elif len(pages) > 1 and len(pages[0].shape) == 2:
                yield _Pages([page.asarray for page in pages])
            else:
                yield first.asarray()

    @contextmanager
    def _tiff_folder(self) -> Iterator[Any]:
        files = [f for f in self.path.iterdir() if f.suffix.lower() in _TIFF and not f.name.startswith(".")]
        if not files:
            raise InputError("the folder holds no .tif or .tiff files")
        files.sort(key=lambda f: [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", f.stem.lower())])
        yield _Pages([functools.partial(tifffile.imread, file) for file in files])

    @contextmanager
    def _raw(self) -> Iterator[Any]:
        if self.dtype is None or self.shape is None:
            raise InputError('raw binary needs its layout, such as dtype = "<u2", shape = [720, 552]')
        try:
            dtype = np.dtype(self.dtype)
        except (TypeError, ValueError, SyntaxError):
            raise InputError(f'dtype = {self.dtype!r} is not a type such as "float32" or ">u2"') from None
        needed, size = int(np.prod(self.shape)) * dtype.itemsize + self.header, self.path.stat().st_size
        if needed != size:
            raise InputError(
                f"it has {size} bytes, but shape = {list(self.shape)} of {dtype} "
                f"with header = {self.header} needs {needed}"
            )
        yield np.memmap(self.path, dtype, "r", self.header, self.shape)

    @contextmanager
    def _text(self) -> Iterator[Any]:
        table = read_table(self.path, decimal=self.decimal)
        yield table.values[:, table.numeric] if self.column is None else self.read_list()


class _Reversed:
    """MATLAB's HDF5 files store axes in reverse; this shows them as MATLAB does, and as its older files do."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._dataset[(*index, *[slice(None)] * (len(self.shape) - len(index)))[::-1]].T


class _Pages:
    """Images of one size along a new first axis, each read when it is needed."""

    def __init__(self, pages: list[Callable[[], np.ndarray]]) -> None:
        first = pages[0]()
        self._pages, self.shape, self.dtype = pages, (len(pages), *first.shape), first.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        def part(number: int) -> np.ndarray:
            page = self._pages[number]()
            if page.shape != self.shape[1:]:
                raise InputError(
                    f"image {number + 1} is {size_text(page.shape)}, but the first is {size_text(self.shape[1:])}"
                )
            return page[index[1:]].copy()

        numbers = range(len(self._pages))[index[0] if index else slice(None)]
        return part(numbers) if isinstance(numbers, int) else np.array([part(n) for n in numbers])
