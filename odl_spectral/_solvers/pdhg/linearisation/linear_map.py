"""The forward model, linearised ray by ray."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ...._compute.arrays import combine
from ...._model.acquisition import Acquisition, over_blocks

Value = TypeVar("Value")


class LinearMap:
    """The map B from basis images x to one sinogram for each channel s: (B x)_s = Σ_k slopes_sk · A_s x_k.

    A_s is the channel's projector. Channels that measure the same rays share a projection, so the *paths* A x are one
    array ``[material, *rays]`` for each distinct set of rays, in mm.

    Attributes
    ----------
    acquisition
        The projectors.
    slopes
        For each channel, the derivatives ``[material, *rays]`` of its weighted readings with respect to the paths.
    ray_sets
        For each channel, its rays.
    """

    def __init__(self, acquisition: Acquisition, slopes: Sequence[np.ndarray]) -> None:
        self.acquisition = acquisition
        self.slopes = slopes
        self.ray_sets = [acquisition.sets[number] for number in acquisition.set_of]

    def project(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the paths of the `images` ``[material, *image]``."""
        return self.acquisition.projector.forward(images)

    def apply(self, images: np.ndarray) -> list[np.ndarray]:
        """Return B `images`."""
        paths = self.project(images)
        return self.assemble(lambda channel, views: self.apply_to_paths(paths, channel, views))

    def apply_to_paths(self, paths: Sequence[np.ndarray], channel: int, views: slice) -> np.ndarray:
        """Return B x on some views of a channel, from the `paths` of x."""
        channel_paths = paths[self.acquisition.set_of[channel]]
        return combine(self.slopes[channel][:, views], channel_paths[:, views])

    def transpose(self, sinograms: Sequence[np.ndarray]) -> np.ndarray:
        """Return Bᵀ `sinograms`, as images ``[material, *image]``."""
        return self.acquisition.backproject(self.slopes, sinograms, self.acquisition.set_of)

    def map_blocks(self, function: Callable[[int, slice], Value]) -> list[Value]:
        """Return ``function(channel, views)`` for blocks of views that cover all channels, on several threads."""
        return over_blocks(function, self.ray_sets)

    def assemble(self, function: Callable[[int, slice], np.ndarray]) -> list[np.ndarray]:
        """Return each channel's whole sinogram, of which ``function(channel, views)`` gives a block."""
        sinograms = [np.empty(rays.shape, self.slopes[0].dtype) for rays in self.ray_sets]
        self.map_blocks(lambda channel, views: np.copyto(sinograms[channel][views], function(channel, views)))
        return sinograms
