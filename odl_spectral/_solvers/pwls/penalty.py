"""The default method's penalty: a non-convex total variation of the materials' structure tensor."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._compute import scratch, simd, threads
from ..._compute.arrays import blocks, mix, sampled, scaled_inverse
from ..._errors import InputError
from ..._physics.materials import Material, is_contrast_agent
from . import kernels
from .tensors import mapped, outer, runs, smoothed

_WEIGHT = 400.0  # β: of a pixel's pairs of neighbours in a flat area, over the data term's curvature
_ROUNDING = 0.007  # δ, in standard deviations: the penalty is quadratic for smaller differences
_POWER = 0.65  # q: 1/2 would be total variation, and more shrinks large jumps less
_LEAST_CURVATURE = 0.3  # of the median, so that pixels which few rays see are filled from their neighbours
_BOX = 1 / 3  # each neighbour's share in a mean over three pixels
_RIDGE = 1e-9  # keeps the whitening finite where the rays cannot tell two materials apart
# For each material alone: the weight γ, and in standard deviations the rounding δ' and the jump κ from which the
# penalty is logarithmic. An agent is absent from most edges, and so costs more than one tissue, though less than two.
_TISSUE, _AGENT = (10.0, 0.002, 0.01), (13.0, 0.002, 0.05)
_LEAST_NEED = 0.09  # η₀: keeps thin bone from reading as an agent. More would flatten faint lesions
_TILE, _LEAST_SIDE = 2**16, 48  # pixels that are reweighted together, and along x and y
_HALO = 3  # pixels, over which a weight depends on the images
NOT_FINITE = "a projection or backprojection is not finite; check any projector of your own"


def whitening(mean_weight: np.ndarray) -> np.ndarray:
    """L, with (L Lᵀ)⁻¹ the mean of the rays' weights."""
    return np.linalg.cholesky(scaled_inverse(mean_weight, _RIDGE))


class Penalty:
    """R(z) = β / axes · Σ_pixels Σ_axes h σ² tr φ(S / σ²), with φ'(s) = ½ (1 + s / δ²)^-q.

    The *components* z are the mixes of materials whose noise is independent and equal. S is the structure tensor: the
    mean of Δz Δzᵀ around the pixel, for the differences Δz between neighbours along one axis. φ acts on its
    eigenvalues. So an edge costs little in the one mix of materials that changes across it, while the other mixes
    are smoothed as in a flat area.

    Attenuation has only two strong degrees of freedom. With a third material, a penalty on each material alone is
    added, which favours edges at which few materials change. It is strongest where the data hardly tell them apart.

    Attributes
    ----------
    root
        Images are `root` times their components.
    curvature
        h: for each pixel, the data term's second derivative, but at least a floor.
    springs
        With Ω such that ½ Σ Δzᵀ Ω Δz lies above R and touches it at the components last given to `reweight`, up to a
        constant.
    """

    def __init__(
        self,
        root: np.ndarray,
        sums: np.ndarray,
        materials: Sequence[Material],
        support: np.ndarray,
        smoothing: float,
        levels: np.ndarray,
    ) -> None:
        """It takes over `sums`: the data term's curvature, and the variance of its gradient.

        `levels` are the basis values that attenuate as the object does.
        """
        self.root, (self.curvature, self._variance), some = root, sums, sampled(support.shape)
        if not np.isfinite(largest := float(self.curvature.max())):
            raise InputError(NOT_FINITE)
        some = some if support[some].any() else slice(None)
        curvature, variance = sums[:, some][:, support[some]]
        self._least = max(_LEAST_CURVATURE * float(np.median(curvature)), 1e-3 * largest)
        typical = float(variance.sum(dtype=float) / curvature.sum(dtype=float))
        for seen, variance in (sums[:, run] for run in blocks(support.shape)):
            floored = np.maximum(seen, self._least)
            # With less smoothing the quadratic part widens as it softens, so that noise grows evenly, not into edges.
            variance[...], seen[...] = (variance + typical * (floored - seen)) / floored**2 / smoothing**3, floored
        self._weight, count = _WEIGHT / support.ndim * smoothing**2, len(root)
        weights = scratch.empty((support.ndim, count * (count + 1) // 2, support.size), sums.dtype)
        strides = tuple(math.prod(support.shape[n + 1 :]) for n in range(support.ndim))
        self.springs = kernels.Springs(weights, strides, simd.lanes_of(count))

        sizes = np.linalg.norm(self.root, axis=1)
        variance = np.median(self._variance[some][support[some]]) * smoothing**3
        noise = np.max(sizes[levels > 0] / levels[levels > 0], initial=0) * variance**0.5
        self._need = max(float(noise**4 / (1 + noise**4)), _LEAST_NEED) * (count > 2)
        self._alone = np.array([_AGENT if is_contrast_agent(m) else _TISSUE for m in materials], sums.dtype)
        self._directions = outer((self.root / sizes[:, None]).T)  # [entry, material]

    def is_seen(self) -> np.ndarray:
        """Where the curvature is above its floor."""
        return self.curvature > self._least

    def reweight(self, components: np.ndarray, factor: float) -> None:
        """For `factor` times the penalty."""
        shape = self.curvature.shape
        side = max(math.isqrt(_TILE // math.prod(shape[2:])), _LEAST_SIDE)
        cuts = (np.linspace(0, n, -(-n // side) + 1).astype(int).tolist() for n in shape[:2])
        tiles = list(itertools.product(*(itertools.starmap(slice, itertools.pairwise(ends)) for ends in cuts)))
        threads.each(lambda tile: self._reweight_tile(components, factor, tile), tiles, 10 * self.springs.weights.size)

    def _reweight_tile(self, components: np.ndarray, factor: float, tile: tuple[slice, ...]) -> None:
        wider = tuple(slice(max(run.start - _HALO, 0), run.stop + _HALO) for run in tile)
        inner = tuple(slice(run.start - far.start, run.stop - far.start) for run, far in zip(tile, wider, strict=True))
        z, variance = np.ascontiguousarray(components[:, *wider]), self._variance[wider].ravel()
        scale = factor * self._weight * self.curvature[wider].ravel()
        for axis, weights in enumerate(self.springs.weights, 1):
            last = (slice(None),) * axis + (slice(-1, None),)
            tensors = smoothed(outer(np.diff(z, axis=axis, append=z[last])), _BOX).reshape(len(weights), -1)
            tensors /= variance
            alone = self._weights_alone(tensors) if self._need else 0
            tensors = mapped(tensors, lambda values: (1 + values / _ROUNDING**2) ** -_POWER)
            tensors += alone
            tensors *= scale
            tensors = smoothed(tensors.reshape(-1, *z.shape[1:]), _BOX)
            tensors[last] = 0
            weights.reshape(-1, *self.curvature.shape)[:, *tile] = tensors[:, *inner]

    def _weights_alone(self, tensors: np.ndarray) -> np.ndarray:
        weight, rounding, jump = self._alone.T[..., None]
        rows, columns = np.tril_indices(len(self.root))
        squares = np.maximum(mix(self._directions.T * np.where(rows == columns, 1, 2), tensors), 0)
        slopes = weight / np.sqrt(1 + squares / rounding**2) / np.sqrt(1 + squares / jump**2)
        return mix(self._need * self._directions, slopes)

    def gradient(self, components: np.ndarray) -> np.ndarray:
        """∇ᵀ Ω ∇ `components`."""
        flat = components.reshape(len(components), -1)
        out = scratch.empty(flat.shape, flat.dtype)
        threads.run(kernels.forces, runs(out.shape[1]), self.springs.weights.size, flat, self.springs, out)
        return out.reshape(components.shape)
