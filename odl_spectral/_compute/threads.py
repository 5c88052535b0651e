"""Run kernels on several threads.

The kernels release the GIL and run on a plain pool. Unlike numba's `prange` this is safe after a fork and
when called from several threads, as Dask does. The number of threads is numba's: `NUMBA_NUM_THREADS` or
`numba.set_num_threads`. Kernels split their *output* among threads, so results do not depend on that number.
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

_LIMIT = contextvars.ContextVar("threads", default=1 << 20)
_WORK_PER_THREAD = 200_000  # in inner-loop steps; less does not pay for waking a thread


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="odl-spectral")


@contextmanager
def at_most(count: int) -> Iterator[None]:
    token = _LIMIT.set(count)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def thread_count(work: float) -> int:
    # Asking numba would start its own threads, after which a program can no longer fork safely. Until they
    # have started, nobody has called `set_num_threads` either.
    chosen = numba.get_num_threads() if getattr(parallel, "_is_initialized", True) else numba.config.NUMBA_NUM_THREADS
    return max(1, min(chosen, _LIMIT.get(), int(work // _WORK_PER_THREAD)))


def run(function: Callable[..., None], count: int, work: float, *args: object) -> None:
    """Call `function(start, stop, *args)` on ranges that together cover `range(count)`."""
    threads = min(thread_count(work), max(count, 1))
    cuts = [count * n // threads for n in range(threads + 1)]
    others = [_pool(os.getpid()).submit(function, cuts[n], cuts[n + 1], *args) for n in range(1, threads)]
    try:
        function(cuts[0], cuts[1], *args)
    finally:
        if others:
            wait(others)
    for future in others:
        future.result()


def each(function: Callable[[Item], Value], items: Sequence[Item], work: float) -> list[Value]:
    """`function` of every item, for array code that releases the GIL. Several items get one thread each."""
    if len(items) == 1:
        return [function(items[0])]
    context, values = contextvars.copy_context(), dict[int, Value]()

    def some(start: int, stop: int) -> None:
        with at_most(1):
            values.update((n, function(items[n])) for n in range(start, stop))

    run(lambda start, stop: context.copy().run(some, start, stop), len(items), work)
    return [values[n] for n in range(len(items))]
