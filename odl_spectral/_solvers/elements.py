"""Conversion between ODL's elements and NumPy arrays.

An element of a product space is a tree, whose *leaves* are arrays: one for each material's image, say, or for each
channel's sinogram.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import odl
from numpy.typing import ArrayLike
from odl.core.set.space import LinearSpaceElement

from .._errors import InputError, size_text
from .._types import Element, ImageLike, PartsLike, Space

_REAL_KINDS = "biuf"  # NumPy's codes for booleans, signed and unsigned integers, and floats


def leaves(x: Element) -> Iterator[np.ndarray]:
    """Yield the arrays of an element, through any nesting of product spaces. They are not copies."""
    if isinstance(x.space, odl.ProductSpace):
        for part in x.parts:
            yield from leaves(part)
    else:
        yield x.data


def stack_leaves(x: Element) -> np.ndarray:
    """Copy the arrays of an element, which must all have one shape, into one array ``[leaf, *shape]``."""
    return np.stack(list(leaves(x)))


def assign(out: Element, arrays: Iterable[ArrayLike]) -> None:
    """Copy `arrays` into the element `out`, one into each of its leaves."""
    for target, array in zip(leaves(out), arrays, strict=True):
        target[...] = array


def as_array(value: ImageLike) -> np.ndarray:
    """Return an image or a sinogram as an array, even if it is an ODL element, which refuses `np.asarray`."""
    if isinstance(value, LinearSpaceElement):
        return np.asarray(value.data)
    return np.asarray(value)


def as_element(name: str, space: odl.ProductSpace, value: PartsLike, parts: str) -> Element:
    """Return a user's argument as an element of a product space, or raise `InputError`.

    Parameters
    ----------
    name
        The name of the argument, for messages.
    space
        A product of spaces of images or sinograms.
    value
        An element of `space`, which is returned as it is, or an array or element for each part, which are copied.
        If the space has only one part, that one's array will do.
    parts
        What the parts stand for, for messages: "materials" or "channels".
    """
    if value in space:
        return value
    if len(space) == 1 and getattr(value, "shape", None) == space[0].shape:
        value = [value]
    if not hasattr(value, "__len__") or len(value) != len(space):
        got = len(value) if hasattr(value, "__len__") else type(value).__name__
        raise InputError(f"{name} must hold one array for each of the {len(space)} {parts}, not {got}")

    element = space.element()
    for index, (target, part) in enumerate(zip(leaves(element), value, strict=True)):
        array = as_array(part)
        if array.shape != target.shape or array.dtype.kind not in _REAL_KINDS:
            raise InputError(
                f"{name}[{index}] is {size_text(array.shape)} ({array.dtype}), "
                f"but the model needs {size_text(target.shape)} real numbers"
            )
        target[...] = array
    return element


def inner_weights(space: Space) -> float | np.ndarray:
    """Return the weights w with which the inner product of a space is Σ w x y, as a number if they are all alike.

    For a product space they are the weights of its parts, whose own inner products have further weights.
    """
    weighting = space.weighting
    weights = float(weighting.const) if hasattr(weighting, "const") else np.asarray(weighting.array)
    if isinstance(space, odl.DiscretizedSpace) and space.is_uniform and not space.is_uniformly_weighted:
        return weights * _cell_fractions(space)
    return weights


def _cell_fractions(space: odl.DiscretizedSpace) -> np.ndarray:
    """Return the share of each cell that lies inside the domain. ODL counts only that part of a cell at the border."""
    fractions = np.ones(space.shape, space.dtype)
    for axis, (first, last) in enumerate(space.partition.boundary_cell_fractions):
        along_axis = np.moveaxis(fractions, axis, 0)
        along_axis[0] *= first
        along_axis[-1] *= last
    return fractions
