"""Names for what annotations mean. ODL ships no types, so its classes check as anything but still read as meant."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from distributed import Client as Client
    from distributed import Future as Future
    from odl import DiscretizedSpace as ImageSpace
    from odl import LinearSpace as Space
    from odl.applications.tomo import Geometry as Geometry
    from odl.core.set.space import LinearSpaceElement as Element
else:  # the model on arrays and the command line's help load neither ODL nor Dask
    Client = Future = ImageSpace = Space = Geometry = Element = Any

#: One image or sinogram, as an ODL element or an array.
ImageLike: TypeAlias = Element | ArrayLike
#: An element of a product space, or one `ImageLike` for each of its parts.
PartsLike: TypeAlias = Element | Sequence[ImageLike] | np.ndarray
#: ``"circle"``, a boolean image, or None for all pixels.
Support: TypeAlias = str | ImageLike | None
Callback: TypeAlias = Callable[[Element], object]
#: What a solver needs to resume, by name. A checkpoint stores it.
State: TypeAlias = dict[str, Any]
#: A value that came from a TOML file and is not yet checked, and a table of them.
Toml: TypeAlias = Any
TomlTable: TypeAlias = Mapping[str, Toml]

#: Whether a band of detector rows goes on in another, before it and after it.
Cuts: TypeAlias = tuple[bool, bool]
Views: TypeAlias = slice | np.ndarray
#: What `Acquisition.through` applies between projection and backprojection.
OfPaths: TypeAlias = Callable[[int, Views, np.ndarray], np.ndarray | None]

__all__ = ["Client", "Element", "Future", "Geometry", "ImageSpace", "Space"]
