"""The default method's penalty: a non-convex total variation of the materials' structure tensor."""

import numpy as np

from ..._compute import threads
from ..._compute.arrays import mix, scaled_inverse
from ..._errors import InputError
from ..._physics.materials import is_contrast_agent
from ..terms.robust_likelihood import RobustLikelihood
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
NOT_FINITE = "a projection or backprojection is not finite; check any projector of your own"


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
    is_seen
        Where it is above that floor.
    weights
        Ω ``[axis, entry, pixel]``, such that ½ Σ Δzᵀ Ω Δz lies above R and touches it at the images last given to
        `reweight`, up to a constant.
    """

    def __init__(self, term: RobustLikelihood, support: np.ndarray, smoothing: float, levels: np.ndarray) -> None:
        """`levels` are the basis values that attenuate as the object does."""
        self._shape, self.strides = support.shape, np.array(np.empty(support.shape, np.int8).strides)
        self.root = np.linalg.cholesky(scaled_inverse(term.mean_weight(), _RIDGE))
        curvature, variance = term.pixel_sums(self.root)
        if not np.isfinite(curvature).all():
            raise InputError(NOT_FINITE)
        least = max(_LEAST_CURVATURE * float(np.median(curvature[support])), 1e-3 * float(curvature.max()))
        typical = float(variance[support].sum(dtype=float) / curvature[support].sum(dtype=float))
        self.is_seen, self.curvature = curvature > least, np.maximum(curvature, least).ravel()
        variance = (variance.ravel() + typical * (self.curvature - curvature.ravel())) / self.curvature**2
        # With less smoothing the quadratic part widens as it softens, so that noise grows evenly and not into edges.
        self._weight, self._variance = _WEIGHT / support.ndim * smoothing**2, variance / smoothing**3
        count = len(self.root)
        self.weights = np.zeros((support.ndim, count * (count + 1) // 2, support.size), curvature.dtype)

        sizes = np.linalg.norm(self.root, axis=1)
        noise = np.max(sizes[levels > 0] / levels[levels > 0], initial=0) * np.median(variance[support.ravel()]) ** 0.5
        self._need = max(float(noise**4 / (1 + noise**4)), _LEAST_NEED) * (count > 2)
        self._alone = np.array([_AGENT if is_contrast_agent(m) else _TISSUE for m in term.materials], curvature.dtype)
        self._directions = outer((self.root / sizes[:, None]).T)  # [entry, material]

    def components(self, images: np.ndarray) -> np.ndarray:
        """``[component, pixel]``."""
        return mix(np.linalg.inv(self.root), images).reshape(len(images), -1)

    def reweight(self, images: np.ndarray, factor: float) -> None:
        """For `factor` times the penalty."""
        z = self.components(images).reshape(images.shape)
        for axis, weights in enumerate(self.weights, 1):
            last = (slice(None),) * axis + (slice(-1, None),)
            tensors = smoothed(outer(np.diff(z, axis=axis, append=z[last])), _BOX).reshape(weights.shape)
            tensors /= self._variance
            alone = self._weights_alone(tensors) if self._need else 0
            tensors = mapped(tensors, lambda values: (1 + values / _ROUNDING**2) ** -_POWER)
            tensors += alone
            tensors *= factor * self._weight * self.curvature
            tensors = smoothed(tensors.reshape(-1, *self._shape), _BOX)
            tensors[last] = 0
            weights[...] = tensors.reshape(weights.shape)

    def _weights_alone(self, tensors: np.ndarray) -> np.ndarray:
        weight, rounding, jump = self._alone.T[..., None]
        rows, columns = np.tril_indices(len(self.root))
        squares = np.maximum(mix(self._directions.T * np.where(rows == columns, 1, 2), tensors), 0)
        slopes = weight / np.sqrt(1 + squares / rounding**2) / np.sqrt(1 + squares / jump**2)
        return mix(self._need * self._directions, slopes)

    def gradient(self, components: np.ndarray) -> np.ndarray:
        """∇ᵀ Ω ∇ `components`."""
        out = np.empty_like(components)
        threads.run(kernels.forces, runs(out.shape[1]), self.weights.size, components, self.weights, self.strides, out)
        return out
