"""The problem that is solved in place of the user's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._compute import scratch
from .._scan.scan import ArrayScan


@dataclass(frozen=True, eq=False)
class Problem:
    """A scan whose images, and whose detector, may be larger than the user's, so that they hold the whole object.

    Attributes
    ----------
    support
        The pixels that may differ from zero.
    window
        Where the user's pixels lie among these, with one slice for each axis of an image.
    """

    scan: ArrayScan
    support: np.ndarray
    window: tuple[slice, ...]

    @classmethod
    def as_given(cls, scan: ArrayScan, support: np.ndarray) -> "Problem":
        """Return the problem on the user's own pixels."""
        return cls(scan, support, window=(slice(None),) * support.ndim)

    def embed(self, images: np.ndarray) -> np.ndarray:
        """Place the user's images, or a mask, among zeros on the problem's pixels."""
        leading_axes = images.shape[: -self.support.ndim]
        whole = scratch.zeros((*leading_axes, *self.support.shape), images.dtype)
        whole[(slice(None),) * len(leading_axes) + self.window] = images
        return whole

    def cut_out(self, images: np.ndarray) -> np.ndarray:
        """Return a copy of the user's part of the problem's images ``[material, *image]``."""
        return scratch.copy(images[:, *self.window])

    def start_from(self, stored: np.ndarray) -> np.ndarray:
        """Return a start from stored images: the user's, or those on an earlier release's grid for this problem."""
        if stored.shape[1:] == self.support[self.window].shape:
            return self.embed(stored)
        factors = np.divide(self.support.shape, stored.shape[1:])
        return ndimage.zoom(stored, (1, *factors), order=1, mode="nearest", grid_mode=True)
