"""Functions of large arrays, a block at a time and on several threads, with their results in `scratch`."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import scratch, threads
from .arrays import blocks, mix


def gathered(function: Callable[[slice], np.ndarray], shape: Sequence[int], axis: int = 0) -> np.ndarray:
    """The values of `function` for runs along the first axis of `shape`, joined along their `axis`."""
    first, *others = blocks(shape)
    values = function(first)
    if not others:
        return values
    out = scratch.empty((*values.shape[:axis], shape[0], *values.shape[axis + 1 :]), values.dtype)
    out[(slice(None),) * axis + (first,)] = values
    threads.each(lambda run: np.copyto(out[(slice(None),) * axis + (run,)], function(run)), others, math.prod(shape))
    return out


def with_neighbours(function: Callable[[slice], np.ndarray], run: slice) -> np.ndarray:
    """Values ``[any, run, ...]`` of a `function` that also needs the neighbour beyond each end of the run."""
    first = max(run.start - 1, 0)
    return function(slice(first, run.stop + 1))[:, run.start - first : run.stop - first]


def elementwise(function: Callable[..., np.ndarray], *arrays: ArrayLike) -> np.ndarray:
    """`function` of arrays that broadcast against each other."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    if not shape:
        return function(*arrays)
    return gathered(lambda run: function(*(of_views(values, run, len(shape)) for values in arrays)), shape)


def of_views(values: ArrayLike, views: slice | np.ndarray, rank: int) -> np.ndarray:
    """Of an array that broadcasts against one of this `rank`. What is the same in all views stays as small as it is."""
    values = np.asarray(values)
    return values[views] if values.ndim == rank and len(values) > 1 else values


def mixed(coefficients: np.ndarray, images: np.ndarray) -> np.ndarray:
    """`mix` by a matrix."""
    return gathered(lambda run: mix(coefficients, images[:, run]), images.shape[1:], 1)


def advance(total: np.ndarray, old: float, step: np.ndarray, new: float) -> None:
    """total ← old · total + new · step, for images ``[any, *image]``."""

    def some(run: slice) -> None:
        total[:, run] *= old
        total[:, run] += new * step[:, run]

    threads.each(some, blocks(total.shape[1:]), total.size)
