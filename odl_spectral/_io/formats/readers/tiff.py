"""TIFF files with one grey image or a stack of them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import tifffile

from ...._errors import InputError
from .interface import FrameReader, Index, StoredArray
from .stack import LazyStack


class TiffReader(FrameReader):
    """The reader of a TIFF or BigTIFF file."""

    signatures = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    suffixes = (".tif", ".tiff")

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the image or the stack: mapped into memory if it lies in one piece, and else page by page."""
        with tifffile.TiffFile(self.source.path) as file:
            series = file.series[0]
            _check_readable(file)
            stored: StoredArray
            if series.dataoffset is not None and len(file.series) == 1:
                stored = tifffile.memmap(self.source.path, mode="r")
            elif len(file.pages) > 1 and len(file.pages[0].shape) == 2:
                stored = LazyStack([page.asarray for page in file.pages])
            else:
                stored = series.asarray()
            yield _apply_calibration(file, stored)

    def read_frame(self) -> np.ndarray:
        """Return the whole file as one frame ``[row, bin]``."""
        with tifffile.TiffFile(self.source.path) as file:
            _check_readable(file)
            return _apply_calibration(file, file.asarray())[()]


class _Rescaled:
    """An array whose readings are intercept + slope · stored value."""

    def __init__(self, stored: StoredArray, intercept: float, slope: float) -> None:
        """Wrap the stored array without reading it."""
        self._stored = stored
        self._intercept = intercept
        self._slope = slope
        self.shape = stored.shape
        self.dtype = stored.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        """Return a part of the readings, as float64."""
        return self._intercept + self._slope * np.array(self._stored[index], dtype=float)


def _apply_calibration(file: tifffile.TiffFile, stored: StoredArray) -> StoredArray:
    """Return the readings under the file's ImageJ calibration, which is how ImageJ saves signed 16-bit images."""
    metadata = file.imagej_metadata or {}
    intercept = float(metadata.get("c0", 0))
    slope = float(metadata.get("c1", 1))
    if intercept == 0 and slope == 1:
        return stored
    return _Rescaled(stored, intercept, slope)


def _check_readable(file: tifffile.TiffFile) -> None:
    """Raise if the file is in colour, or has a compression or a calibration that cannot be undone."""
    page = file.pages.first
    is_colour = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    # tifffile also writes a plain stack of three or four frames as the planes of a colour image.
    if is_colour and not (file.is_shaped and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE):
        raise InputError('it is a colour image; save one grey value per pixel (in tifffile, photometric="minisblack")')
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        compression = getattr(page.compression, "name", page.compression)
        raise InputError(f"its compression, {compression}, cannot be read; save it without")
    calibration_function = (file.imagej_metadata or {}).get("cf", 0)
    if calibration_function != 0:
        raise InputError("it has an ImageJ calibration that is no straight line; convert it to 32-bit there")
