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

_LINE = 64  # bytes in a cache line, on which arrays start so that no vector load straddles two
_SMALL = 2**20  # bytes, that are not worth a file
_POLL_SECONDS = 0.004
_HEADROOM = 0.2  # of the memory that was free at the start, for what is touched between two looks


class _Files:
    def __init__(self, limit: float, folder: Path | None) -> None:
        self.limit, self._folder, self.is_done = limit, folder, threading.Event()
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._spare: dict[int, list[mmap.mmap]] = collections.defaultdict(list)
        self._lock = threading.Lock()

    def take(self, size: int) -> np.ndarray:
        """So many bytes. Their file is used again once no array refers to it, since fresh pages are slow to touch."""
        with self._lock:
            mapped = self._spare[size].pop() if self._spare[size] else self._new(size)
        values = np.frombuffer(mapped, np.uint8)
        weakref.finalize(values, _give_back, weakref.ref(self), mapped).atexit = False
        return values

    def _new(self, size: int) -> mmap.mmap:
        try:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                if hasattr(os, "posix_fallocate"):  # a disk that fills up later would kill the process
                    os.posix_fallocate(file.fileno(), 0, size)
                file.truncate(size)
                self._maps.add(mapped := mmap.mmap(file.fileno(), size))
        except OSError as error:
            raise InputError(
                f"the job does not fit into memory, and {self._folder or tempfile.gettempdir()} cannot take its "
                f"temporary files ({error.strerror}); allow more memory, or give an output on a disk with more room"
            ) from None
        return mapped

    def keep(self, mapped: mmap.mmap) -> None:
        self._spare[len(mapped)].append(mapped)

    def watch(self) -> None:
        process = psutil.Process()
        least = process.memory_info().rss
        room = max(self.limit - least, self.limit / 8)
        while not self.is_done.wait(_POLL_SECONDS):
            if (used := process.memory_info().rss) > max(self.limit - _HEADROOM * room, least + _HEADROOM * room / 2):
                with self._lock:
                    maps = list(self._maps)
                while maps and hasattr(mmap, "MADV_DONTNEED"):
                    maps.pop().madvise(mmap.MADV_DONTNEED)
                least = process.memory_info().rss
            least = min(least, used)


def _give_back(owner: "weakref.ref[_Files]", mapped: mmap.mmap) -> None:
    if (files := owner()) is not None:
        files.keep(mapped)


_FILES: contextvars.ContextVar[_Files | None] = contextvars.ContextVar("scratch files", default=None)


@contextmanager
def within(limit: float | None, folder: Path | None = None) -> Iterator[None]:
    """Hold the process to `limit` bytes, with files in `folder` or else the system's. None keeps arrays in memory."""
    if limit is None:
        yield
        return
    files = _Files(limit, folder)
    token, watcher = _FILES.set(files), threading.Thread(target=files.watch, name="odl-spectral-memory", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        files.is_done.set()
        watcher.join()
        _FILES.reset(token)


def limit() -> float:
    files = _FILES.get()
    return math.inf if files is None else files.limit


def empty(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    size, files = math.prod(shape) * np.dtype(dtype).itemsize, _FILES.get()
    raw = np.empty(size + _LINE, np.uint8) if files is None or size < _SMALL else files.take(size + _LINE)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    (values := empty(shape, dtype)).fill(0)
    return values


def copy(values: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    np.copyto(out := empty(values.shape, dtype or values.dtype), values, "unsafe")
    return out
