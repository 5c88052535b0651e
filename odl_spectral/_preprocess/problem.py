"""The problem that is solved in place of the user's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._compute import scratch
from .._model.forward import ForwardModel
from .._odl.scan import ChannelData


@dataclass(frozen=True, eq=False)
class Problem:
    """The problem that is solved in place of the user's, and the `window` that cuts their images out of its own."""

    model: ForwardModel
    channels: Sequence[ChannelData]
    support: np.ndarray
    window: tuple[slice, ...]
    measured: Sequence[tuple[slice, ...]]  # for each channel, the rays that the user gave

    @property
    def slices(self) -> slice:
        """The user's, of a volume."""
        return self.window[2] if len(self.window) == 3 else slice(None)

    def embedded(self, images: np.ndarray) -> np.ndarray:
        """The user's images, or a mask, among zeros."""
        whole = scratch.zeros((*images.shape[: -self.support.ndim], *self.support.shape), images.dtype)
        whole[(slice(None),) * (images.ndim - len(self.window)) + self.window] = images
        return whole

    def resampled(self, images: np.ndarray) -> np.ndarray:
        """A start from stored images: the user's, or those of an earlier release's grid for this problem."""
        if images.shape[1:] == self.support[self.window].shape:
            return self.embedded(images)
        factors = 1, *np.divide(self.support.shape, images.shape[1:])
        return ndimage.zoom(images, factors, order=1, mode="nearest", grid_mode=True)

    def cut(self, images: np.ndarray) -> np.ndarray:
        return scratch.copy(images[(slice(None), *self.window)])


def plain_problem(model: ForwardModel, channels: Sequence[ChannelData], support: np.ndarray) -> Problem:
    return Problem(model, channels, support, (slice(None),) * support.ndim, [()] * len(channels))
