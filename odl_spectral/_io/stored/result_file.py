"""Results as HDF5 files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._results.record import Record
from ..._results.result import Result, record_of, result_of
from ..files import PathLike
from .hdf5 import create_file, open_file
from .records import read_record, write_record

_MOST_READ_AT_ONCE = 2**25  # values; larger images stay on disk


def save_result(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as HDF5, with its images, its history, its findings and its provenance.

    The file appears only once it is whole, so a failure leaves any earlier one as it was. Later releases can read it.

    Parameters
    ----------
    result : Result
        The result to write.
    path : str or path-like
        The file, usually named ``.h5``. Its folder is made if it does not exist.
    overwrite : bool, optional
        Whether an existing file may be replaced. Default: False.

    Raises
    ------
    InputError
        If the file exists or cannot be written.

    See Also
    --------
    load_result : Read it again.
    reconstruct : Writes this file by itself if it is given an `output`.

    Examples
    --------
    Any program that reads HDF5 finds the basis images as ``[material, x, y]``:

    >>> import odl_spectral as osp
    >>> import h5py
    >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
    >>> osp.save_result(osp.reconstruct(scan, "two-step"), "two-step.h5")
    >>> with h5py.File("two-step.h5") as file:
    ...     file["basis"].shape
    (2, 32, 32)
    """
    record = record_of(result)
    parts = map(record.slice, range(record.slices)) if record.slices else [record]
    write_result(Path(path), record, parts, overwrite)


def write_result(path: Path, whole: Record, parts: Iterable[Record], overwrite: bool) -> None:
    """Write a result whose images and runs come from `parts`: each slice of a stack in turn, or else the `whole`."""
    with create_file(path, "result", overwrite) as file:
        write_record(file, whole.space, parts, whole.slices, provenance=whole.provenance, findings=whole.findings)


def load_result(path: PathLike) -> Result:
    """Read a result that this release or an earlier one wrote.

    The images of a stack or a large volume stay on disk until they are needed, so the file must stay as it is.

    Parameters
    ----------
    path : str or path-like
        A file from `save_result`, or the `output` of `reconstruct`.

    Returns
    -------
    Result
        The result as it was saved.

    Raises
    ------
    InputError
        If the file is missing or damaged, is no result, or has the format of a later release.

    See Also
    --------
    save_result

    Examples
    --------
    >>> import odl_spectral as osp
    >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
    >>> result = osp.reconstruct(scan, "two-step")
    >>> osp.save_result(result, "disc.h5")
    >>> loaded = osp.load_result("disc.h5")
    >>> loaded.method
    'two-step'
    >>> loaded.basis == result.basis
    True
    """
    path = Path(path)
    with open_file(path, "result") as file:
        stays_on_disk = file.attrs["stack"] or file["basis"].size > _MOST_READ_AT_ONCE
        images = _ImagesOnDisk(path.absolute()) if stays_on_disk else file["basis"][...]
        return result_of(read_record(file, images))


class _ImagesOnDisk:
    """The `Images` of a result file, which are read whenever they are indexed."""

    def __init__(self, path: Path) -> None:
        """Note when the file was last changed, so that another result's images are never taken for this one's."""
        self._path = path
        self._modified = path.stat().st_mtime_ns

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read the part of the images ``[material, *image]`` that the index selects."""
        with open_file(self._path, "result") as file:
            if self._path.stat().st_mtime_ns != self._modified:
                raise InputError("the file has changed since this result was loaded; load it again")
            return file["basis"][index]
