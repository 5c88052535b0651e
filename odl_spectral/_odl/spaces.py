"""ODL's spaces of images and sinograms.

Ours have plain sums as inner products. ODL's default weights them by the cell size, and the adjoint of its ray
transform is then only approximate on uneven views.
"""

from collections.abc import Sequence

import numpy as np
import odl
from numpy.typing import DTypeLike

from .._errors import InputError, positive, whole
from .._tomo.grid import Grid
from .._types import ImageSpace, Space


def image_space(
    shape: Sequence[int], pixel_size: float | Sequence[float], *, dtype: DTypeLike = "float32"
) -> odl.DiscretizedSpace:
    """Make the ODL space of images that are centred on the axis of rotation.

    Its inner product is the plain sum Σ x y over the pixels, where `odl.uniform_discr` by default multiplies that by
    the size of a pixel.

    Parameters
    ----------
    shape : sequence of int
        The numbers of pixels ``[x, y]``, or of voxels ``[x, y, z]``. z runs along the axis of rotation.
    pixel_size : float or sequence of float
        The side of a pixel in mm: one number, or one for each axis.
    dtype : str or numpy.dtype, optional
        The precision, ``"float32"`` or ``"float64"``. A model on this space computes in it. Default: ``"float32"``.

    Returns
    -------
    odl.DiscretizedSpace
        The space of one image, with coordinates in mm.

    Raises
    ------
    InputError
        If there are not two or three axes, a size is not positive, or `dtype` is another type.

    See Also
    --------
    SpectralModel : Takes this as the space of each basis image.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> space = osp.image_space((32, 16), 0.5)
    >>> space.min_pt.tolist(), space.max_pt.tolist()
    ([-8.0, -4.0], [8.0, 4.0])
    >>> float(space.one().inner(space.one()))
    512.0
    """
    if not isinstance(shape, Sequence | np.ndarray) or len(shape) not in (2, 3):
        raise InputError(f"shape must be [x, y] or [x, y, z], not {shape!r}")
    counts = [whole("shape", count) for count in shape]
    sizes = pixel_size if isinstance(pixel_size, list | tuple | np.ndarray) else [pixel_size] * len(counts)
    if len(sizes) != len(counts):
        raise InputError(f"pixel_size has {len(sizes)} entries, but shape has {len(counts)}")
    sides = np.array([positive("pixel_size", size) for size in sizes])
    half_extent = sides * counts / 2
    return odl.uniform_discr(-half_extent, half_extent, counts, dtype=float_type(dtype), weighting=1.0)


def plain_space(space: odl.DiscretizedSpace, ndim: int | None = None, dtype: DTypeLike | None = None) -> ImageSpace:
    """Return a space with the pixels of `space` and plain sums as inner products.

    It has only the first `ndim` axes if that is given, and another precision if `dtype` is.
    """
    partition = space.partition if ndim is None else space.partition.byaxis[:ndim]
    half_pixel = partition.cell_sides / 2
    low_corner = partition.grid.min_pt - half_pixel
    high_corner = partition.grid.max_pt + half_pixel
    precision = float_type(dtype or space.dtype)
    return odl.uniform_discr(low_corner, high_corner, partition.shape, dtype=precision, weighting=1.0)


def sinogram_space(shape: tuple[int, ...], dtype: DTypeLike) -> odl.DiscretizedSpace:
    """Return the space of sinograms ``[view, bin]`` or ``[view, row, bin]``, whose coordinates are their indices."""
    labels = ("view", "bin") if len(shape) == 2 else ("view", "row", "bin")
    low_corner = np.full(len(shape), -0.5)
    high_corner = np.array(shape) - 0.5
    return odl.uniform_discr(low_corner, high_corner, shape, dtype=float_type(dtype), weighting=1.0, axis_labels=labels)


def grid_of(space: ImageSpace) -> Grid:
    """Return the pixels of a space in the form that the code on arrays takes."""
    return Grid(space.grid.coord_vectors, space.cell_sides, np.dtype(space.dtype))


def check_image_space(space: Space) -> None:
    """Raise `InputError` unless `space` holds 2-D or 3-D NumPy images of floats on a uniform grid."""
    if not isinstance(space, odl.DiscretizedSpace) or not space.is_uniform or space.ndim not in (2, 3):
        raise InputError(f"images need a 2-D or 3-D space from odl.uniform_discr or image_space, not {space!r}")
    if space.impl != "numpy":
        raise InputError(
            f"images need a space with impl='numpy', not '{space.impl}'; for PyTorch, build the model on a NumPy "
            "space and wrap it with torch_module(model)"
        )
    float_type(space.dtype)


def float_type(dtype: DTypeLike) -> str:
    """Return the name of a type, in any letter case, as "float32" or "float64". Any other raises `InputError`."""
    try:
        name = np.dtype(dtype.lower() if isinstance(dtype, str) else dtype).name
    except TypeError:
        name = None
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    return name
