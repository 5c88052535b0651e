"""Two filters over neighbouring pixels. Both repeat the values at the image's border."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._compute import threads
from ..._compute.simd import kernel


def laplacian(images: np.ndarray) -> np.ndarray:
    """Return ∇² of each slice of `images` ``[any, *image]``, for pixels of size 1.

    It leaves out z, since the end slices of a volume are seen too poorly.
    """
    total = np.zeros_like(images)
    for axis in (1, 2):
        differences = np.diff(images, axis=axis).swapaxes(0, axis)
        total_along_axis = total.swapaxes(0, axis)
        total_along_axis[:-1] += differences
        total_along_axis[1:] -= differences
    return total


def filter_three_points(images: np.ndarray, share: float, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Return `images` ``[any, *image]`` filtered by (share, 1 − 2 share, share) along each axis of the image.

    `allocate` makes the new arrays from a shape and a dtype.
    """
    for axis in range(1, images.ndim):
        length = images.shape[axis]
        if length > 1:
            stacks = np.ascontiguousarray(images).reshape(math.prod(images.shape[:axis]), length, -1)
            out = allocate(stacks.shape, stacks.dtype)
            _filter_on_threads(stacks, stacks.dtype.type(share), out)
            images = out.reshape(images.shape)
    return images


def _filter_on_threads(stacks: np.ndarray, share: np.floating, out: np.ndarray) -> None:
    """Filter all `stacks` ``[stack, axis, rest]`` along their middle axis, into `out`."""
    threads.run(functools.partial(_filter_stacks, stacks=stacks, share=share, out=out), len(stacks), stacks.size)


@kernel
def _filter_stacks(first: int, stop: int, stacks: np.ndarray, share: float, out: np.ndarray) -> None:
    """Filter the `stacks` from `first` to `stop`. Each is taken as one line, in which neighbours lie a stride apart."""
    length, stride = stacks.shape[1:]
    size = length * stride
    source = stacks.reshape(len(stacks), -1)
    target = out.reshape(len(stacks), -1)

    # For each part of a line: where it starts and ends, and how far back and ahead its neighbours lie.
    front = (0, stride, 0, stride)
    middle = (stride, size - stride, stride, stride)
    rear = (size - stride, size, stride, 0)
    for line in range(first, stop):
        for start, end, back, ahead in (front, middle, rear):
            before = source[line, start - back : end - back]
            here = source[line, start:end]
            after = source[line, start + ahead : end + ahead]
            result = target[line, start:end]
            for n in range(end - start):
                result[n] = here[n] + share * ((before[n] - here[n]) + (after[n] - here[n]))
