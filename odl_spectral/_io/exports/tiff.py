"""Images as TIFF files for ImageJ."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import odl
import tifffile

from ..._errors import InputError
from ..._types import Element, ImageSpace
from ..files import PathLike, atomic


def save_tiff(image: Element, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an ODL image as 32-bit floats with its pixel size. x points right, y up, and pages go up in z."""
    if not isinstance(getattr(image, "space", None), odl.DiscretizedSpace) or image.space.ndim not in (2, 3):
        raise InputError("save_tiff needs one ODL image, such as result.monochromatic(70.0) or result.basis[0]")
    write_planes(np.moveaxis(np.atleast_3d(image.data), 2, 0), image.space, Path(path), overwrite)


def write_planes(planes: Iterable[np.ndarray], space: ImageSpace, path: Path, overwrite: bool) -> None:
    sides = space.cell_sides
    metadata = {"unit": "mm", "axes": "ZYX"[-space.ndim :]} | ({"spacing": float(sides[2])} if space.ndim == 3 else {})
    with atomic(path, overwrite) as temporary:
        tifffile.imwrite(
            temporary,
            (np.ascontiguousarray(plane.T[::-1], np.float32) for plane in planes),
            shape=space.shape[::-1],
            dtype=np.float32,
            imagej=True,
            resolution=(1 / sides[0], 1 / sides[1]),
            metadata=metadata,
        )
