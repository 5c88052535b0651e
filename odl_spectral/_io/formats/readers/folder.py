"""Folders with one file for each frame."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...._errors import InputError, context
from .frame_names import Frames, order_frames
from .interface import ArraySource, FrameReader, Reader, StoredArray, read_start
from .raw import RawReader, map_raw_file
from .registry import frame_readers
from .stack import LazyStack
from .tiff import TiffReader


class FolderReader(Reader):
    """The reader of a folder, whose files are raw binary or have the format of any `FrameReader` in the registry."""

    def __init__(self, source: ArraySource) -> None:
        """Note where the folder is, without listing it."""
        super().__init__(source)
        self.keys = ("pattern", "header") if source.is_raw else ("pattern",)

    @functools.cached_property
    def frames(self) -> Frames:
        """The files that are frames, in the order of their numbers."""
        return order_frames(self._list_files(), refuse_strays=self.source.pattern is None)

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the array ``[frame, ...]``, of which only the frames that are asked for are read."""
        yield LazyStack([functools.partial(self._read_frame, path) for path in self.frames.files])

    def describe_loss(self) -> str | None:
        """Return a warning of what the first frame's format has cost the readings, or None."""
        if self.source.is_raw:
            return None
        return _choose_frame_reader(self.frames.files[0]).describe_loss()

    def _read_frame(self, path: Path) -> np.ndarray:
        """Return the frame in one of the files."""
        if self.source.is_raw:
            return map_raw_file(self.source, path)
        with context(path.name):
            return _choose_frame_reader(path).read_frame()

    def _list_files(self) -> list[Path]:
        """Return the files that match the pattern, or without one those of the first format that has any here."""
        pattern = self.source.pattern
        visible = [path for path in self.source.path.iterdir() if path.is_file() and not path.name.startswith(".")]
        if pattern is not None:
            files = [path for path in visible if path.match(pattern)]
        elif self.source.is_raw:
            files = [path for path in visible if RawReader.owns_suffix(path)]
        else:
            files = _select_first_format(visible)
        if files:
            return files

        if pattern:
            wanted = f"files like '{pattern}'"
        elif self.source.is_raw:
            wanted = "raw frames"
        else:
            wanted = ".tif, .png or .jpg files"
        raise InputError(
            f'the folder holds no {wanted}; choose files with pattern = "...", and give raw ones dtype and shape'
        )


def _select_first_format(files: list[Path]) -> list[Path]:
    """Return the files that are named like the first format of the table of which there are any."""
    for reader in frame_readers():
        selected = [path for path in files if reader.owns_suffix(path)]
        if selected:
            return selected
    return []


def _choose_frame_reader(path: Path) -> FrameReader:
    """Return the reader for one frame. A file that none recognises is taken for a TIFF file, and fails as one."""
    start = read_start(path)
    for reader in frame_readers():
        if reader.recognises(path, start):
            return reader(ArraySource(path))
    return TiffReader(ArraySource(path))
