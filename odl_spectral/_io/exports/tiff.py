"""Images as TIFF files for ImageJ."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import odl
import tifffile

from ..._errors import InputError
from ..._types import Element, ImageSpace
from ..files import PathLike, write_atomically


def save_tiff(image: Element, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an image or a volume as a TIFF file of 32-bit floats, with its pixel size in mm for ImageJ.

    A viewer shows x to the right and y up. A volume has one page for each slice, and the pages go up in z.

    Parameters
    ----------
    image : element of an ``odl.DiscretizedSpace``
        One image ``[x, y]`` or volume ``[x, y, z]``, such as ``result.monochromatic(70.0)`` or ``result.basis[0]``.
    path : str or path-like
        The file to write. Its folder is made if need be.
    overwrite : bool, default False
        Whether to replace a file that exists.

    Raises
    ------
    InputError
        If `image` is not one ODL image, or if the file may not or cannot be written.

    See Also
    --------
    save_result : Write a whole result, so that it can be loaded again.
    save_pictures : Draw a result.

    Examples
    --------
    The file's rows run along x, and the first is the top one. So the pixel of least x and greatest y comes first:

    >>> import odl_spectral as osp
    >>> import tifffile
    >>> image = osp.image_space((32, 16), 0.5).zero()
    >>> image.data[0, -1] = 7
    >>> osp.save_tiff(image, "image.tif")
    >>> page = tifffile.imread("image.tif")
    >>> page.shape, float(page[0, 0])
    ((16, 32), 7.0)
    """
    is_odl_image = isinstance(getattr(image, "space", None), odl.DiscretizedSpace)
    if not is_odl_image or image.space.ndim not in (2, 3):
        raise InputError("save_tiff needs one ODL image, such as result.monochromatic(70.0) or result.basis[0]")
    planes = np.moveaxis(np.atleast_3d(image.data), 2, 0)
    write_planes(planes, image.space, Path(path), overwrite)


def write_planes(planes: Iterable[np.ndarray], space: ImageSpace, path: Path, overwrite: bool) -> None:
    """Write the slices ``[x, y]`` of an image on `space` as the pages of a TIFF file, holding one at a time."""
    sides = space.cell_sides
    metadata: dict[str, str | float] = {"unit": "mm", "axes": "YX"}
    if space.ndim == 3:
        metadata["axes"] = "ZYX"
        metadata["spacing"] = float(sides[2])
    pages = (to_screen_order(plane, np.float32) for plane in planes)
    with write_atomically(path, overwrite) as temporary:
        tifffile.imwrite(
            temporary,
            pages,
            shape=space.shape[::-1],
            dtype=np.float32,
            imagej=True,
            resolution=(1 / sides[0], 1 / sides[1]),
            metadata=metadata,
        )


def to_screen_order(plane: np.ndarray, dtype: type[np.number]) -> np.ndarray:
    """Return a slice ``[x, y]`` as ``[row, column]`` in this type, with x to the right and y up."""
    return np.ascontiguousarray(plane.T[::-1], dtype)
