"""Formats that are not read, but are recognised so that the message can name them."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from ...._errors import InputError
from .interface import Reader, StoredArray, read_start

_PREAMBLE_LENGTH = 128  # the bytes that come before DICOM's signature


class _Format(NamedTuple):
    """The name of a format, and the suffixes and signatures that give it away."""

    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()


_FORMATS = (
    _Format("DICOM", (".dcm", ".dicom", ".ima"), (b"DICM",)),
    _Format("MetaImage", (".mha", ".mhd"), (b"ObjectType", b"NDims")),
    _Format("Zeiss Xradia", (".txrm", ".txm", ".xrm")),
    _Format("NRRD", (".nrrd", ".nhdr"), (b"NRRD0",)),
    _Format("NIfTI", (".nii",)),
    _Format("ESRF Data Format", (".edf",)),
    _Format("FITS", (".fits",), (b"SIMPLE  =",)),
    _Format("Excel", (".xls",)),
    _Format("BMP and GIF", (".bmp", ".gif"), (b"GIF8",)),
    _Format("gzip", (".gz",), (b"\x1f\x8b",)),
)


class UnsupportedReader(Reader):
    """A stand-in for the readers that are lacking, which says what to do instead."""

    keys = ("variable", "header", "column", "decimal", "pattern")  # all, since removing one would not help

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        """Return whether a file has one of the formats that are not read."""
        return _identify_format(path, start) is not None

    def open(self) -> AbstractContextManager[StoredArray]:
        """Refuse the file."""
        name = _identify_format(self.source.path, read_start(self.source.path))
        raise InputError(
            f"{name} files are not read. Convert it to TIFF, HDF5 or .npy; or, if it is not compressed, give "
            "dtype, shape and header to read it as raw binary"
        )


def _identify_format(path: Path, start: bytes) -> str | None:
    """Return the name of the format that a file's first bytes or its suffix point to, or None."""
    for candidate in _FORMATS:
        has_signature = start.startswith(candidate.signatures) or start[_PREAMBLE_LENGTH:] in candidate.signatures
        if has_signature or path.suffix.lower() in candidate.suffixes:
            return candidate.name
    return None
