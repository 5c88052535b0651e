"""Grey PNG and JPEG pictures."""

from collections.abc import Iterator
from contextlib import contextmanager

import imagecodecs
import numpy as np

from ...._errors import InputError
from .interface import FrameReader, StoredArray, read_start

_PNG = b"\x89PNG"
_JPEG = b"\xff\xd8\xff"


class PictureReader(FrameReader):
    """The reader of a PNG or JPEG file."""

    signatures = (_PNG, _JPEG)
    suffixes = (".png", ".jpg", ".jpeg")

    @contextmanager
    def open(self) -> Iterator[StoredArray]:
        """Yield the picture, read whole."""
        yield self.read_frame()

    def read_frame(self) -> np.ndarray:
        """Return the grey values ``[row, bin]``."""
        content = self.source.path.read_bytes()
        image = imagecodecs.png_decode(content) if content.startswith(_PNG) else imagecodecs.jpeg8_decode(content)
        if image.ndim != 3:
            return image
        # Programs often save grey pictures as three equal colours, and with an alpha channel.
        has_colours = image.shape[2] >= 3
        if has_colours and np.ptp(image[..., :3], axis=2).any():
            raise InputError("it is a colour image; save one grey value per pixel")
        return image[..., 0]

    def describe_loss(self) -> str | None:
        """Return a warning of what 8 bits and JPEG's compression cost the readings, or None if there are more bits."""
        if self.read_frame().itemsize > 1:
            return None
        warning = (
            "the pictures have 8 bits, so where 5 % of a white beam passes, one grey level is 8 % of the reading. "
            "Such pictures often have a display curve or clipped air too, and then no value is quantitative"
        )
        if read_start(self.source.path).startswith(_JPEG):
            warning += ". JPEG's compression adds errors at edges, which error bars miss"
        return warning
