"""ODL's spaces of images and sinograms."""

from collections.abc import Sequence

import numpy as np
import odl
from numpy.typing import DTypeLike

from .._errors import InputError, positive, whole
from .._tomo.grid import Grid
from .._types import ImageSpace, Space


def float_type(dtype: DTypeLike) -> str:
    try:
        name = np.dtype(dtype.lower() if isinstance(dtype, str) else dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    return name


def image_space(
    shape: Sequence[int], pixel_size: float | Sequence[float], *, dtype: DTypeLike = "float32"
) -> odl.DiscretizedSpace:
    """Images ``[x, y]`` or ``[x, y, z]`` centred on the axis, with plain sums as inner products.

    `pixel_size` is in mm: one number, or one for each axis.
    """
    if not isinstance(shape, Sequence | np.ndarray) or len(shape) not in (2, 3):
        raise InputError(f"shape must be [x, y] or [x, y, z], not {shape!r}")
    counts = [whole("shape", n) for n in shape]
    sizes = pixel_size if isinstance(pixel_size, list | tuple | np.ndarray) else [pixel_size] * len(counts)
    if len(sizes) != len(counts):
        raise InputError(f"pixel_size has {len(sizes)} entries, but shape has {len(counts)}")
    half = np.array([positive("pixel_size", size) for size in sizes]) * counts / 2
    return odl.uniform_discr(-half, half, counts, dtype=float_type(dtype), weighting=1.0)


def plain_space(space: odl.DiscretizedSpace, ndim: int | None = None, dtype: DTypeLike | None = None) -> ImageSpace:
    """The grid of `space`, or of its first `ndim` axes, with plain sums as inner products."""
    part = space.partition if ndim is None else space.partition.byaxis[:ndim]
    half = part.cell_sides / 2
    low, high = part.grid.min_pt - half, part.grid.max_pt + half
    return odl.uniform_discr(low, high, part.shape, dtype=float_type(dtype or space.dtype), weighting=1.0)


def sinogram_space(shape: tuple[int, ...], dtype: DTypeLike) -> odl.DiscretizedSpace:
    labels = ("view", "bin") if len(shape) == 2 else ("view", "row", "bin")
    low, high = np.full(len(shape), -0.5), np.array(shape) - 0.5
    return odl.uniform_discr(low, high, shape, dtype=float_type(dtype), weighting=1.0, axis_labels=labels)


def check_image_space(space: Space) -> None:
    if not isinstance(space, odl.DiscretizedSpace) or not space.is_uniform or space.ndim not in (2, 3):
        raise InputError(f"images need a 2-D or 3-D space from odl.uniform_discr or image_space, not {space!r}")
    if space.impl != "numpy":
        raise InputError(
            f"images need a space with impl='numpy', not '{space.impl}'; for PyTorch, build the model on a NumPy "
            "space and wrap it with torch_module(model)"
        )
    float_type(space.dtype)


def grid_of(space: ImageSpace) -> Grid:
    return Grid(space.grid.coord_vectors, space.cell_sides, np.dtype(space.dtype))
