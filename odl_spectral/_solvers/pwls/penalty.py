"""The default method's penalty: a non-convex form of structure tensor total variation. In D dimensions it is::

    β/D · Σ_pixels Σ_axes h σ² f(T),    T = S / σ²,    f(T) = tr φ(T) + η Σ_k ψ_k(u_kᵀ T u_k)

The structure tensor S is the mean of Δz Δzᵀ over 3^D pixels, for the forward differences Δz of the whitened images
along the axis. h and σ² are the pixel's `Certainty`.

f is a sum of terms. To add one, write a class with the method of `Term`, and list it in `make_penalty`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._compute.arrays import mix
from ..._physics.materials import Material, is_contrast_agent
from .certainty import Certainty
from .tensors import apply_to_eigenvalues, multiplicities, outer_products

_BETA = 400.0  # β for a smoothing of 1: the weight of a pixel's neighbours in a flat area, over the data term's h

# The constants of φ. δ is in units of σ.
_DELTA = 0.007  # δ: the penalty is quadratic for smaller differences
_POWER = 0.65  # q: ½ would be total variation, and more shrinks large jumps less

# The constants of η ψ_k. δ′ and κ are in units of σ.
_MATERIAL_DELTA = 0.002  # δ′: ψ is quadratic for smaller differences
_TISSUE_GAMMA = 10.0  # γ: the weight of ψ for a tissue
_AGENT_GAMMA = 13.0  # an agent is absent from most edges, and so costs more than one tissue, though less than two
_TISSUE_KAPPA = 0.01  # κ: the jump in a tissue from which ψ is logarithmic
_AGENT_KAPPA = 0.05  # the same for a contrast agent
_LEAST_ETA = 0.09  # η₀: keeps thin bone from reading as an agent. More would flatten faint lesions


class Term(Protocol):
    """One term of f. It must be concave in T, so that its tangent lies above it and majorises it."""

    def weights(self, tensors: np.ndarray) -> np.ndarray:
        """Return the weights of the term's majoriser, which are twice its derivative with respect to T.

        `tensors` holds T and must not be changed. It and the new array that is returned are symmetric matrices
        ``[entry, pixel]``, as the module `tensors` describes them. `apply_to_eigenvalues` turns a scalar function
        into such weights, for any number of materials.

        The identity is the full strength, which `JointVariation` has in flat areas. At an edge that term's weight is
        far below a hundredth, so even a small weight that does not fall there blurs edges.
        """


@dataclass(frozen=True)
class Penalty:
    """The `strength` β/D, and the `terms` that add up to f."""

    strength: float
    terms: Sequence[Term]

    def weights(self, tensors: np.ndarray) -> np.ndarray:
        """Return 2 f′(T) for `tensors` T, both ``[entry, pixel]``."""
        total = self.terms[0].weights(tensors)
        for term in self.terms[1:]:
            total += term.weights(tensors)
        return total


def make_penalty(
    materials: Sequence[Material], object_levels: np.ndarray, certainty: Certainty, smoothing: float
) -> Penalty:
    """Return the penalty of a round. `object_levels` are the basis values that attenuate as the object does."""
    terms: list[Term] = [JointVariation()]
    if len(materials) > 2:
        terms.append(MaterialVariation(materials, object_levels, certainty))
    dimensions = certainty.curvature.ndim
    return Penalty(strength=_BETA / dimensions * smoothing**2, terms=terms)


class JointVariation:
    """The term tr φ(T), in which φ acts on the eigenvalues of T::

        φ′(v) = ½ (1 + v/δ²)^−q

    An edge costs little in the one combination of materials that changes across it, while the other combinations are
    smoothed as in a uniform region.
    """

    def weights(self, tensors: np.ndarray) -> np.ndarray:
        """Return 2 φ′(T)."""
        return apply_to_eigenvalues(lambda v: (1 + v / _DELTA**2) ** -_POWER, tensors)


class MaterialVariation:
    """The term η Σ_k ψ_k(u_kᵀ T u_k), a logarithmic total variation of each material k alone::

        ψ_k′(v) = ½ γ_k (1 + v/δ′²)^−½ (1 + v/κ_k²)^−½

    u_k is the material's unit direction in z. Attenuation has only two strong degrees of freedom, so a third material
    needs this term. It favours edges at which few materials change.
    """

    def __init__(self, materials: Sequence[Material], object_levels: np.ndarray, certainty: Certainty) -> None:
        lengths = np.linalg.norm(certainty.whitening, axis=1)  # x_k = length_k · u_kᵀ z
        directions = certainty.whitening / lengths[:, None]
        self._projectors = outer_products(directions.T)  # u_k u_kᵀ, [entry, material]
        self._eta = _eta(lengths, object_levels, certainty.typical_noise)

        # These are [material, 1], in the precision of the images.
        dtype = certainty.curvature.dtype
        is_agent = np.array([[is_contrast_agent(material)] for material in materials])
        self._gamma = np.where(is_agent, _AGENT_GAMMA, _TISSUE_GAMMA).astype(dtype)
        self._kappa = np.where(is_agent, _AGENT_KAPPA, _TISSUE_KAPPA).astype(dtype)
        self._delta = np.full(is_agent.shape, _MATERIAL_DELTA, dtype)

    def weights(self, tensors: np.ndarray) -> np.ndarray:
        """Return η Σ_k 2 ψ_k′(v_k) u_k u_kᵀ, where v_k = u_kᵀ T u_k."""
        quadratic_forms = self._projectors.T * multiplicities(len(self._gamma))
        v = np.maximum(mix(quadratic_forms, tensors), 0)
        slopes = self._gamma / np.sqrt(1 + v / self._delta**2) / np.sqrt(1 + v / self._kappa**2)
        return mix(self._eta * self._projectors, slopes)


def _eta(lengths: np.ndarray, object_levels: np.ndarray, noise: np.floating) -> float:
    """Return η = max(r⁴ / (1 + r⁴), η₀), which is largest where the data hardly tell the materials apart.

    r is the noisiest material's noise in a pixel, over the amount of it that would attenuate as the object does. A
    material's noise is its entry in `lengths` times the `noise` of z. With no object, the levels and r are zero.
    """
    has_level = object_levels > 0
    r = np.max(lengths[has_level] / object_levels[has_level], initial=0) * noise
    return max(float(r**4 / (1 + r**4)), _LEAST_ETA)
