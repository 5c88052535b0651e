"""Kernels and array code on several threads.

The kernels release the GIL and run on a plain pool. Unlike numba's `prange` this is safe after a fork and
when called from several threads, as Dask does. The number of threads is numba's: `NUMBA_NUM_THREADS` or
`numba.set_num_threads`. Kernels split their *output* among threads, so results do not depend on that number.

Callers state the `work` of a task, as a rough count of the steps of its inner loop. Small tasks get fewer threads.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import numba
from numba.np.ufunc import parallel

Item = TypeVar("Item")
Value = TypeVar("Value")

_WORK_PER_THREAD = 200_000  # steps of an inner loop; less does not pay for waking a thread
_TRANSFORM_WORK = 4  # steps that a fast Fourier or cosine transform counts for each value
_UNLIMITED = 1 << 20  # more threads than any machine has

_LIMIT = contextvars.ContextVar("threads", default=_UNLIMITED)


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return the pool of a process. A forked child has none of its parent's threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="odl-spectral")


@contextmanager
def at_most(count: int) -> Iterator[None]:
    """Let the code inside the context use no more than `count` threads."""
    token = _LIMIT.set(count)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def _numba_thread_count() -> int:
    """Return the number of threads that the user has chosen for numba."""
    # Asking numba would start its own threads, after which a program can no longer fork safely. Until they
    # have started, nobody has called `set_num_threads` either.
    if getattr(parallel, "_is_initialized", True):
        return numba.get_num_threads()
    return numba.config.NUMBA_NUM_THREADS


def thread_count(work: float) -> int:
    """Return how many threads to use for so much `work`."""
    worthwhile = int(work // _WORK_PER_THREAD)
    return max(1, min(_numba_thread_count(), _LIMIT.get(), worthwhile))


def transform_thread_count(size: int) -> int:
    """Return how many threads to use for the Fourier or cosine transform of `size` values."""
    return thread_count(_TRANSFORM_WORK * size)


def run(function: Callable[..., None], count: int, work: float, *args: object, **keywords: object) -> None:
    """Call ``function(start, stop, *args, **keywords)`` on several threads, with ranges that cover ``range(count)``.

    The calling thread takes the first range. All threads have ended when this returns or raises.
    """
    threads = min(thread_count(work), max(count, 1))
    bounds = [count * n // threads for n in range(threads + 1)]
    futures = [
        _pool(os.getpid()).submit(function, bounds[n], bounds[n + 1], *args, **keywords) for n in range(1, threads)
    ]
    try:
        function(bounds[0], bounds[1], *args, **keywords)
    finally:
        if futures:
            wait(futures)
    for future in futures:
        future.result()  # raises what the thread raised


def each(function: Callable[[Item], Value], items: Sequence[Item], work: float) -> list[Value]:
    """Return `function` of every item, computed on several threads. It should be array code that releases the GIL.

    A single item may use all threads itself. Several items get one thread each.
    """
    if len(items) == 1:
        return [function(items[0])]
    callers_context = contextvars.copy_context()
    values: dict[int, Value] = {}

    def compute(start: int, stop: int) -> None:
        """Compute the values of a range of items."""
        with at_most(1):
            for n in range(start, stop):
                values[n] = function(items[n])

    def compute_in_context(start: int, stop: int) -> None:
        """Compute them with the caller's context variables, such as the files of `scratch`."""
        callers_context.copy().run(compute, start, stop)

    run(compute_in_context, len(items), work)
    return [values[n] for n in range(len(items))]
