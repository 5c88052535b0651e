"""Functions of large arrays, computed a block at a time and on several threads, with their results in `scratch`."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import scratch, threads
from .arrays import blocks, mix, slice_along


def compute_in_blocks(function: Callable[[slice], np.ndarray], shape: Sequence[int], axis: int = 0) -> np.ndarray:
    """Call `function` with each of the `blocks` of `shape`, and join the arrays that it returns along their `axis`."""
    first_block, *other_blocks = blocks(shape)
    first_values = function(first_block)
    if not other_blocks:
        return first_values

    result_shape = list(first_values.shape)
    result_shape[axis] = shape[0]
    result = scratch.empty(result_shape, first_values.dtype)
    result[slice_along(axis, first_block)] = first_values

    def fill(block: slice) -> None:
        """Compute one block of the result."""
        np.copyto(result[slice_along(axis, block)], function(block))

    threads.each(fill, other_blocks, work=math.prod(shape))
    return result


def with_neighbours(function: Callable[[slice], np.ndarray], block: slice) -> np.ndarray:
    """Return the values ``[any, block, ...]`` of a stencil, which needs one neighbour beyond each end of the block.

    `function` is called with the wider block, and its values are cut back.
    """
    first = max(block.start - 1, 0)
    wider_values = function(slice(first, block.stop + 1))
    return wider_values[:, block.start - first : block.stop - first]


def elementwise(function: Callable[..., np.ndarray], *arrays: ArrayLike) -> np.ndarray:
    """Apply an elementwise `function` to arrays that broadcast against each other, a block at a time."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    if not shape:
        return function(*arrays)

    def apply_to_block(block: slice) -> np.ndarray:
        """Apply the function to one block of every array."""
        return function(*(of_views(values, block, len(shape)) for values in arrays))

    return compute_in_blocks(apply_to_block, shape)


def of_views(values: ArrayLike, views: slice | np.ndarray, rank: int) -> np.ndarray:
    """Return some views of an array that broadcasts against a sinogram with `rank` axes, the views first.

    An array that is the same in all views stays as small as it is.
    """
    values = np.asarray(values)
    varies_by_view = values.ndim == rank and len(values) > 1
    return values[views] if varies_by_view else values


def mix_in_blocks(coefficients: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return the images Σ_k coefficients[j, k] · images[k], as `mix` does, but a block at a time."""
    return compute_in_blocks(lambda block: mix(coefficients, images[:, block]), images.shape[1:], axis=1)


def advance(total: np.ndarray, old: float, step: np.ndarray, new: float) -> None:
    """Set total ← old · total + new · step in place, for images ``[any, *image]``."""

    def advance_block(block: slice) -> None:
        """Update one block of every image."""
        total[:, block] *= old
        total[:, block] += new * step[:, block]

    threads.each(advance_block, blocks(total.shape[1:]), work=total.size)
