"""Large arrays, which live in temporary files while a job has too little memory for them.

The files are mapped, so code that fills such arrays in place or block by block is the same either way, and so are its
results. The process gives their pages back to the system whenever it nears its limit.
"""

import collections
import contextvars
import math
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import DTypeLike

from .._errors import InputError

_CACHE_LINE = 64  # bytes; arrays start on a cache line, so that no vector load straddles two
_SMALL = 2**20  # bytes, below which an array is not worth a file
_POLL_SECONDS = 0.004  # between two looks at the process's memory
_HEADROOM = 0.2  # of the memory that was free at the start, for what is touched between two looks
_LEAST_FREE = 1 / 8  # of the limit, that counts as free at the start even if less is


class _Files:
    """The mapped temporary files of one job.

    Attributes
    ----------
    limit
        The bytes that the process should stay within.
    is_done
        The event that ends `watch`.
    """

    def __init__(self, limit: float, folder: Path | None) -> None:
        """Start with no files. They will be made in `folder`, or else in the system's temporary one."""
        self.limit = limit
        self.is_done = threading.Event()
        self._folder = folder
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._spare_by_size: dict[int, list[mmap.mmap]] = collections.defaultdict(list)
        self._lock = threading.Lock()

    def take(self, size: int) -> np.ndarray:
        """Return an array of `size` bytes in a file.

        The file is used again once no array refers to it, since fresh pages are slow to touch.
        """
        with self._lock:
            spare = self._spare_by_size[size]
            memory_map = spare.pop() if spare else self._new(size)
        values = np.frombuffer(memory_map, np.uint8)
        finaliser = weakref.finalize(values, _give_back, weakref.ref(self), memory_map)
        finaliser.atexit = False
        return values

    def keep(self, memory_map: mmap.mmap) -> None:
        """Keep a file that is no longer in use, for the next array of its size."""
        self._spare_by_size[len(memory_map)].append(memory_map)

    def watch(self) -> None:
        """Release the files' pages whenever the process nears its limit, until the job is done."""
        process = psutil.Process()
        baseline = process.memory_info().rss  # the least that has been used since the last release
        headroom = _HEADROOM * max(self.limit - baseline, _LEAST_FREE * self.limit)
        while not self.is_done.wait(_POLL_SECONDS):
            used = process.memory_info().rss
            # If other arrays alone bring the process near its limit, a release waits until there is something to gain.
            if used > max(self.limit - headroom, baseline + headroom / 2):
                self._release_pages()
                baseline = process.memory_info().rss
            baseline = min(baseline, used)

    def _release_pages(self) -> None:
        """Give the pages of all files back to the system, where it allows that. Their contents stay in the files."""
        if not hasattr(mmap, "MADV_DONTNEED"):
            return
        with self._lock:
            maps = list(self._maps)
        while maps:
            maps.pop().madvise(mmap.MADV_DONTNEED)

    def _new(self, size: int) -> mmap.mmap:
        """Create and map a nameless file of `size` bytes, or raise `InputError` if the folder cannot take it."""
        try:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                if hasattr(os, "posix_fallocate"):  # a disk that fills up later would kill the process
                    os.posix_fallocate(file.fileno(), 0, size)
                file.truncate(size)
                memory_map = mmap.mmap(file.fileno(), size)
        except OSError as error:
            raise InputError(
                f"the job does not fit into memory, and {self._folder or tempfile.gettempdir()} cannot take its "
                f"temporary files ({error.strerror}); allow more memory, or give an output on a disk with more room"
            ) from None
        self._maps.add(memory_map)
        return memory_map


def _give_back(owner: "weakref.ref[_Files]", memory_map: mmap.mmap) -> None:
    """Hand the file of a deleted array back to its owner, unless that job has ended."""
    files = owner()
    if files is not None:
        files.keep(memory_map)


_FILES: contextvars.ContextVar[_Files | None] = contextvars.ContextVar("scratch files", default=None)


@contextmanager
def within(limit: float | None, folder: Path | None = None) -> Iterator[None]:
    """Hold the process to `limit` bytes, with files in `folder` or else the system's. None keeps arrays in memory."""
    if limit is None:
        yield
        return
    files = _Files(limit, folder)
    token = _FILES.set(files)
    watcher = threading.Thread(target=files.watch, name="odl-spectral-memory", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        files.is_done.set()
        watcher.join()
        _FILES.reset(token)


def limit() -> float:
    """Return the bytes that the enclosing `within` allows, or infinity if there is none."""
    files = _FILES.get()
    return math.inf if files is None else files.limit


def empty(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Return an array with any contents that starts on a cache line. Under a limit, a large one lies in a file."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    files = _FILES.get()
    if files is None or size < _SMALL:
        buffer = np.empty(size + _CACHE_LINE, np.uint8)
    else:
        buffer = files.take(size + _CACHE_LINE)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


def zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Return an array of zeros, placed as by `empty`."""
    values = empty(shape, dtype)
    values.fill(0)
    return values


def copy(values: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Return a C-ordered copy, placed as by `empty`, and converted to `dtype` if one is given."""
    result = empty(values.shape, dtype or values.dtype)
    np.copyto(result, values, casting="unsafe")
    return result
