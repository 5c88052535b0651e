"""The arrays behind ODL's elements, for the solvers that are handed a user's operator, and for the doors above."""

from collections.abc import Iterable, Iterator

import numpy as np
import odl
from numpy.typing import ArrayLike
from odl.core.set.space import LinearSpaceElement

from .._errors import InputError, size_text
from .._types import Element, ImageLike, PartsLike, Space


def inner_weights(space: Space) -> float | np.ndarray:
    """The weights w with which the inner product of a tensor or discretised space is Σ w x y."""
    weighting = space.weighting
    weights = float(weighting.const) if hasattr(weighting, "const") else np.asarray(weighting.array)
    if isinstance(space, odl.DiscretizedSpace) and space.is_uniform and not space.is_uniformly_weighted:
        # ODL counts only the part of a border cell that lies inside the domain.
        cells = np.ones(space.shape, space.dtype)
        for axis, (first, last) in enumerate(space.partition.boundary_cell_fractions):
            np.moveaxis(cells, axis, 0)[0] *= first
            np.moveaxis(cells, axis, 0)[-1] *= last
        return weights * cells
    return weights


def leaves(x: Element) -> Iterator[np.ndarray]:
    """The arrays of an element, through any nesting of product spaces. They are not copies."""
    if isinstance(x.space, odl.ProductSpace):
        for part in x.parts:
            yield from leaves(part)
    else:
        yield x.data


def stacked(x: Element) -> np.ndarray:
    """A copy of a power-space element as one array."""
    return np.stack(list(leaves(x)))


def assign(out: Element, arrays: Iterable[ArrayLike]) -> None:
    for target, array in zip(leaves(out), arrays, strict=True):
        target[...] = array


def checked_element(name: str, space: odl.ProductSpace, value: PartsLike, parts: str) -> Element:
    """`value` as an element of a product space, given as one or as a sequence of arrays or elements."""
    if value in space:
        return value
    if len(space) == 1 and getattr(value, "shape", None) == space[0].shape:
        value = [value]
    if not hasattr(value, "__len__") or len(value) != len(space):
        got = len(value) if hasattr(value, "__len__") else type(value).__name__
        raise InputError(f"{name} must hold one array for each of the {len(space)} {parts}, not {got}")
    element = space.element()
    for n, (target, part) in enumerate(zip(leaves(element), value, strict=True)):
        array = as_array(part)
        if array.shape != target.shape or array.dtype.kind not in "biuf":
            raise InputError(
                f"{name}[{n}] is {size_text(array.shape)} ({array.dtype}), "
                f"but the model needs {size_text(target.shape)} real numbers"
            )
        target[...] = array
    return element


def as_array(value: ImageLike) -> np.ndarray:
    """An array, also from an ODL element, which refuses `np.asarray`."""
    return np.asarray(value.data if isinstance(value, LinearSpaceElement) else value)
