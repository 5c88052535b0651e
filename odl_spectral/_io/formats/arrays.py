"""Arrays from .npy, .npz, .mat, HDF5, TIFF, PNG, JPEG, raw binary and text. Large ones are read a part at a time."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
import tifffile

from ..._errors import InputError, MissingKeysError, context, size_text, suggestion
from ..files import check_exists
from .containers import Reversed, hdf5_entries, matlab_arrays
from .frames import (
    JPEG,
    PICTURES,
    PNG,
    RAW,
    TIFF,
    Folder,
    Pages,
    list_frames,
    read_frame,
    read_picture,
    start_of,
    tiff_scale,
)
from .tables import read_numbers
from .text import read_table

Index = tuple[slice | int | np.ndarray, ...]
#: Anything with a shape and a dtype that is indexed like an array.
Stored: TypeAlias = Any
Opener: TypeAlias = Callable[[], contextlib.AbstractContextManager[Stored]]
_OWNERS = {
    "variable": "a .npz, .mat or HDF5 file",
    "header": "raw binary",
    "column": "text",
    "decimal": "text",
    "pattern": "a folder",
}
_NOT_READ = {
    "DICOM": ((b"DICM",), (".dcm", ".dicom", ".ima")),
    "MetaImage": ((b"ObjectType", b"NDims"), (".mha", ".mhd")),
    "Zeiss Xradia": ((), (".txrm", ".txm", ".xrm")),
    "NRRD": ((b"NRRD0",), (".nrrd", ".nhdr")),
    "NIfTI": ((), (".nii",)),
    "ESRF Data Format": ((), (".edf",)),
    "FITS": ((b"SIMPLE  =",), (".fits",)),
    "Excel": ((), (".xls",)),
    "BMP and GIF": ((b"GIF8",), (".bmp", ".gif")),
    "gzip": ((b"\x1f\x8b",), (".gz",)),
}


@dataclass(frozen=True)
class ArrayFile:
    """Where an array is stored.

    `variable` names it within a container. Raw binary needs `dtype` and `shape`, and may skip `header` bytes.
    Text takes `column` and `decimal`. In a folder, `pattern` chooses the files.
    """

    path: Path
    variable: str | None = None
    dtype: str | None = None
    shape: tuple[int, ...] | None = None
    header: int = 0
    column: int | None = None
    decimal: str | None = None
    pattern: str | None = None

    @functools.cached_property
    def stored_shape(self) -> tuple[int, ...]:
        with self._open() as array:
            return tuple(array.shape)

    def read(self, index: Index = ()) -> np.ndarray:
        with self._open() as array:
            values = np.array(array[index], dtype=float)
        return values if self._scale == (0, 1) else self._scale[0] + self._scale[1] * values

    @functools.cached_property
    def _scale(self) -> tuple[float, float]:
        if self._opener() != self._tiff:
            return 0, 1
        with tifffile.TiffFile(self.path) as file:
            return tiff_scale(file)

    @functools.cached_property
    def folder(self) -> Folder | None:
        return list_frames(self.path, self.pattern, self._is_raw) if self.path.is_dir() else None

    @property
    def _is_raw(self) -> bool:
        return self.dtype is not None or self.shape is not None

    def loss(self) -> str | None:
        """What it costs that the readings were saved as pictures."""
        first = self.folder.files[0] if self.folder else self.path
        if self._is_raw or not (start := start_of(first)).startswith((PNG, JPEG)) or read_picture(first).itemsize > 1:
            return None
        text = (
            "the pictures have 8 bits, so where 5 % of a white beam passes, one grey level is 8 % of the reading. "
            "Such pictures often have a display curve or clipped air too, and then no value is quantitative"
        )
        return text + ". JPEG's compression adds errors at edges, which error bars miss" * start.startswith(JPEG)

    def image_keys(self) -> np.ndarray | None:
        """Those that an NXtomo file keeps beside its frames, if any of them marks a flat or a dark."""
        with self._open() as array:
            if not isinstance(array, h5py.Dataset):
                return None
            keys = array.file.get(f"{array.name.rpartition('/')[0]}/image_key")
            if keys is None and self.variable:
                with h5py.File(self.path, "r") as file:
                    keys = file.get(f"{self.variable.rpartition('/')[0]}/image_key")
                    keys = None if keys is None else keys[()]
            return np.array(keys) if np.shape(keys) == array.shape[:1] and np.any(keys) else None

    def read_list(self) -> np.ndarray:
        """The file as one list of numbers."""
        with context(self.path):
            check_exists(self.path)
            if self._checked_opener() == self._text:
                return read_numbers(self.path, column=self.column, decimal=self.decimal)
        values = np.atleast_1d(self.read().squeeze())
        if values.ndim != 1:
            raise InputError(f"{self.path} holds a {size_text(values.shape)} array, not one list of numbers")
        return values

    @contextmanager
    def _open(self) -> Iterator[Stored]:
        with context(self.path):
            check_exists(self.path)
            try:
                with self._checked_opener()() as array:
                    if array.dtype.kind not in "biuf":
                        raise InputError(f"it holds {array.dtype} values, not real numbers")
                    if 0 in array.shape:
                        raise InputError("the array is empty")
                    yield array
            except InputError:
                raise
            except Exception as error:  # each library has its own exceptions for a damaged file
                raise InputError(f"cannot read it, and it may be damaged: {error}") from None

    def _checked_opener(self) -> Opener:
        opener = self._opener()
        takes = {
            "variable": (self._npz, self._hdf5, self._matlab),
            "header": (self._raw, self._frames) if self._is_raw else (self._raw,),
            "column": (self._text,),
            "decimal": (self._text,),
            "pattern": (self._frames,),
        }
        for key, openers in takes.items():
            if getattr(self, key) and opener not in openers:
                raise InputError(f"the key '{key}' applies only to {_OWNERS[key]}, which this is not; remove it")
        return opener

    def _opener(self) -> Opener:
        """Chosen by content, because people rename files."""
        if self.path.is_dir():
            return self._frames
        if self._is_raw:
            return self._raw
        start = start_of(self.path)
        if start.startswith((PNG, JPEG)):
            return self._picture
        if start.startswith(b"\x93NUMPY"):
            return self._npy
        if start.startswith(b"PK"):
            return self._npz
        if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return self._tiff
        if h5py.is_hdf5(self.path):
            return self._hdf5
        suffix = self.path.suffix.lower()
        if suffix in (".npy", ".npz", ".h5", ".hdf5", *TIFF, *PICTURES):
            raise InputError(f"it is not a {suffix} file, or it is damaged")
        if start.startswith(b"MATLAB") or suffix == ".mat":
            return self._matlab
        for name, (marks, suffixes) in _NOT_READ.items():
            if start.startswith(marks) or start[128:] in marks or suffix in suffixes:
                raise InputError(
                    f"{name} files are not read. Convert it to TIFF, HDF5 or .npy; or, if it is not compressed, give "
                    "dtype, shape and header to read it as raw binary"
                )
        return self._raw if suffix in RAW else self._text

    def _choose(self, sizes: dict[str, int]) -> str:
        if self.variable is None:
            arrays = [name for name, size in sizes.items() if size > 1] or list(sizes)
            if len(arrays) != 1:
                largest = sorted(arrays, key=lambda name: -sizes[name])[:8]
                raise MissingKeysError(
                    f'it holds {len(arrays)} arrays; name one with variable = "...": {", ".join(largest)}',
                    ("variable",),
                )
            return arrays[0]
        for name in (self.variable.strip("/"), self.variable.replace(".", "/")):
            if name in sizes:
                return name
        raise InputError(f"it has no array variable = '{self.variable}'; {suggestion(self.variable, sizes)}")

    @contextmanager
    def _npy(self) -> Iterator[Stored]:
        yield np.load(self.path, mmap_mode="r")

    @contextmanager
    def _npz(self) -> Iterator[Stored]:
        with np.load(self.path) as archive:
            sizes = {name: archive.zip.getinfo(f"{name}.npy").file_size - 136 for name in archive.files}
            yield archive[self._choose(sizes)]

    @contextmanager
    def _hdf5(self) -> Iterator[Stored]:
        with h5py.File(self.path, "r") as file:
            direct = file.get(self.variable) if self.variable else None
            if isinstance(direct, h5py.Dataset) and "MATLAB_class" not in direct.attrs:
                yield direct
                return
            found = dict(hdf5_entries(file))
            if self.variable is None:  # an array with several names is still one array
                found = {name: item for item, name in {item: name for name, item in found.items()}.items()}
            name = self._choose({name: 2 if isinstance(item, str) else item.size for name, item in found.items()})
            if isinstance(dataset := found[name], str):
                raise InputError(f"'{name}' is a link to {dataset}, which is missing")
            yield Reversed(dataset) if "MATLAB_class" in dataset.attrs else dataset

    @contextmanager
    def _matlab(self) -> Iterator[Stored]:
        found = matlab_arrays(self.path)
        yield found[self._choose({name: array.size for name, array in found.items()})]

    @contextmanager
    def _tiff(self) -> Iterator[Stored]:
        with tifffile.TiffFile(self.path) as file:
            first, pages = file.series[0], file.pages
            tiff_scale(file)
            if first.dataoffset is not None and len(file.series) == 1:
                yield tifffile.memmap(self.path, mode="r")
            elif len(pages) > 1 and len(pages[0].shape) == 2:
                yield Pages([page.asarray for page in pages])
            else:
                yield first.asarray()

    @contextmanager
    def _picture(self) -> Iterator[Stored]:
        yield read_picture(self.path)

    @contextmanager
    def _frames(self) -> Iterator[Stored]:
        assert self.folder is not None
        yield Pages(
            [functools.partial(self._mapped if self._is_raw else read_frame, file) for file in self.folder.files]
        )

    @contextmanager
    def _raw(self) -> Iterator[Stored]:
        yield self._mapped(self.path)

    def _mapped(self, path: Path) -> np.ndarray:
        if self.dtype is None or self.shape is None:
            raise MissingKeysError(
                'raw binary needs its layout, such as dtype = "<u2", shape = [720, 552]', ("dtype", "shape")
            )
        try:
            dtype = np.dtype(self.dtype)
        except (TypeError, ValueError, SyntaxError):
            raise InputError(f'dtype = {self.dtype!r} is not a type such as "float32" or ">u2"') from None
        needed, size = int(np.prod(self.shape)) * dtype.itemsize + self.header, path.stat().st_size
        if needed != size:
            raise InputError(
                f"{'it' if path == self.path else path.name} has {size} bytes, but shape = {list(self.shape)} of "
                f"{dtype} "
                f"with header = {self.header} needs {needed}"
            )
        return np.memmap(path, dtype, "r", self.header, self.shape)

    @contextmanager
    def _text(self) -> Iterator[Stored]:
        table = read_table(self.path, decimal=self.decimal)
        yield table.values[:, table.numeric] if self.column is None else self.read_list()
