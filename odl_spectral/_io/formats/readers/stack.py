"""A stack of images that are read one at a time, as the pages of a TIFF file and the frames in a folder are."""

from collections.abc import Callable, Sequence

import numpy as np

from ...._errors import InputError, size_text
from .interface import Index


class LazyStack:
    """Images of one size along a new first axis, each read when it is needed."""

    def __init__(self, loaders: Sequence[Callable[[], np.ndarray]]) -> None:
        """Take one function for each image that reads it, and call the first to learn their size and type."""
        first = loaders[0]()
        self._loaders = loaders
        self.shape = (len(loaders), *first.shape)
        self.dtype = first.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        """Return a part of the stack."""
        along_stack = index[0] if index else slice(None)
        within_image = index[1:]
        positions = np.arange(len(self._loaders))[along_stack]
        if positions.ndim == 0:
            return self._read_part(int(positions), within_image)
        return np.array([self._read_part(position, within_image) for position in positions])

    def _read_part(self, position: int, index: Index) -> np.ndarray:
        """Return a copy of a part of one image, so that the rest of it is freed."""
        image = self._loaders[position]()
        if image.shape != self.shape[1:]:
            raise InputError(
                f"image {position + 1} is {size_text(image.shape)}, but the first is {size_text(self.shape[1:])}"
            )
        return np.array(image[index])
