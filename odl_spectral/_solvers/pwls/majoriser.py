"""The quadratic that lies above the penalty and touches it, as in iteratively reweighted least squares."""

import itertools
import math

import numpy as np

from ..._compute import scratch, simd, threads
from . import kernels
from .certainty import Certainty
from .filters import filter_three_points
from .penalty import Penalty
from .tensors import count_entries, outer_products

_NEIGHBOUR_SHARE = 1 / 3  # that of each neighbour in a mean over three pixels
_TILE_PIXELS = 2**16  # whose weights are computed together, so that the arrays on the way stay small
_LEAST_TILE_SIDE = 48  # pixels along x and y, so that the halo stays a small part of a tile
_HALO = 3  # pixels, over which a weight depends on the images: one for the difference, and one for each mean
_WORK_PER_WEIGHT = 10  # inner-loop steps, by which the number of threads is chosen

Tile = tuple[slice, ...]


class Majoriser:
    """The quadratic ½ zᵀ R z = ½ Σ_pixels Σ_axes Δzᵀ Ω Δz, for the forward differences Δz along the axis.

    The penalty's f is concave in the structure tensor S, so its tangent lies above it. S is a local mean of Δz Δzᵀ, and
    so that tangent is this quadratic plus a constant, with::

        Ω = the mean over 3^D pixels of β/D · h · 2 f′(S / σ²)

    Call `update` before anything else.

    Attributes
    ----------
    certainty
        h and σ².
    hessian
        R = ∇ᵀ Ω ∇.
    """

    def __init__(self, penalty: Penalty, certainty: Certainty) -> None:
        self._penalty = penalty
        self.certainty = certainty
        self._shape = certainty.curvature.shape

        axes = len(self._shape)
        components = len(certainty.whitening)
        weights_shape = (axes, count_entries(components), math.prod(self._shape))
        self.hessian = kernels.WeightedLaplacian(
            weights=scratch.empty(weights_shape, certainty.curvature.dtype),
            strides=tuple(math.prod(self._shape[axis + 1 :]) for axis in range(axes)),
            components=simd.lanes_of(components),
        )

    def update(self, whitened: np.ndarray, weight: float) -> None:
        """Majorise `weight` times the penalty at the images `whitened`, which are z ``[component, *image]``."""
        strength = weight * self._penalty.strength
        work = _WORK_PER_WEIGHT * self.hessian.weights.size
        threads.each(lambda tile: self._update_tile(whitened, strength, tile), _cut_into_tiles(self._shape), work)

    def apply_hessian(self, whitened: np.ndarray) -> np.ndarray:
        """Return R z for any z ``[component, *image]``, which is also the majoriser's gradient there."""
        flat = whitened.reshape(len(whitened), -1)
        return kernels.apply_laplacian(self.hessian, flat).reshape(whitened.shape)

    def _update_tile(self, whitened: np.ndarray, strength: float, tile: Tile) -> None:
        """Compute Ω in one tile, with `strength` for β/D."""
        with_halo, interior = _add_halo(tile)
        z = np.ascontiguousarray(whitened[:, *with_halo])
        variance = self.certainty.variance[with_halo].ravel()
        scale = strength * self.certainty.curvature[with_halo].ravel()

        for axis, stored in enumerate(self.hessian.weights, start=1):
            stored = stored.reshape(-1, *self._shape)
            stored[:, *tile] = self._weights_along(z, axis, variance, scale)[:, *interior]

    def _weights_along(self, z: np.ndarray, axis: int, variance: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return Ω ``[entry, *tile]`` for one `axis` of z. `variance` is σ² and `scale` is β/D · h, as ``[pixel]``."""
        tensors = structure_tensors(z, axis).reshape(-1, len(variance))
        tensors /= variance
        weights = self._penalty.weights(tensors)
        del tensors  # in a volume, even a tile is large
        weights *= scale
        weights = _local_mean(weights.reshape(-1, *z.shape[1:]))
        weights[_last_along(axis)] = 0  # the last pixel has no neighbour to differ from
        return weights


def structure_tensors(whitened: np.ndarray, axis: int) -> np.ndarray:
    """Return S ``[entry, *image]``: the local mean of Δz Δzᵀ, for the forward differences of z along its `axis`."""
    products = outer_products(np.diff(whitened, axis=axis, append=whitened[_last_along(axis)]))
    return _local_mean(products)


def _local_mean(images: np.ndarray) -> np.ndarray:
    """Return the mean of `images` ``[any, *image]`` over 3^D pixels."""
    return filter_three_points(images, _NEIGHBOUR_SHARE)


def _last_along(axis: int) -> tuple[slice, ...]:
    """Return the index of an array's last entries along `axis`."""
    return (slice(None),) * axis + (slice(-1, None),)


def _cut_into_tiles(shape: tuple[int, ...]) -> list[Tile]:
    """Return tiles of like size that cover an image of this shape. They cut x and y, and hold all slices."""
    slices = math.prod(shape[2:])
    side = max(math.isqrt(_TILE_PIXELS // slices), _LEAST_TILE_SIDE)
    parts_by_axis = []
    for length in shape[:2]:
        cuts = np.linspace(0, length, math.ceil(length / side) + 1).astype(int).tolist()
        parts_by_axis.append([slice(start, stop) for start, stop in itertools.pairwise(cuts)])
    return list(itertools.product(*parts_by_axis))


def _add_halo(tile: Tile) -> tuple[Tile, Tile]:
    """Return the tile with the pixels around it on which its weights depend, and the tile's place within that."""
    with_halo = []
    interior = []
    for part in tile:
        start = max(part.start - _HALO, 0)
        with_halo.append(slice(start, part.stop + _HALO))
        interior.append(slice(part.start - start, part.stop - start))
    return tuple(with_halo), tuple(interior)
