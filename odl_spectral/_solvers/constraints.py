"""Constraints on the total variation and the sign of monochromatic and basis images."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute.arrays import blocks, mix
from .._compute.blockwise import with_neighbours
from .._compute.differences import gradient, magnitude
from .._errors import InputError, positive
from .._physics.materials import Material, attenuations, material_index

_LEAST_BOUND = float(np.finfo(np.float32).tiny)  # a bound must be positive, also that of a flat image


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """A bound on the total variation of one image, which may also be kept from going negative.

    The image f is a monochromatic image, or one of the basis images b_k. The constraint is::

        TV(f) = Σ_pixels |∇f| ≤ γ    and    f ≥ 0,    with f = Σ_k μ_k(energy) b_k  or  f = b_material

    ∇ takes plain forward differences, which are not divided by the pixel size. Give a list of constraints to
    `reconstruct` or `preconditioned`. A result's ``constraints`` hold the bounds that were used, chosen ones included.

    Parameters
    ----------
    energy : float, optional
        Constrain the monochromatic image, in 1/cm, at this energy in keV.
    material : str, optional
        Constrain the basis image of the material with this name. Give exactly one of `energy` and `material`.
    gamma : float, optional
        The bound γ, in the unit of the image. The default, None, has the solver choose it from the data.
        ``math.inf`` sets no bound, which leaves only the sign.
    nonnegative : bool, optional
        Whether the image is kept from going negative. The default is True.

    Raises
    ------
    InputError
        If both or neither of `energy` and `material` are given, or if `energy` or `gamma` is not positive.

    See Also
    --------
    total_variation : The quantity that `gamma` bounds.

    Examples
    --------
    Bound the bone image at nine tenths of its true total variation, and only keep the water image non-negative:

    >>> import odl_spectral as osp
    >>> import math
    >>> model = osp.paper_model("small", coarsen=8)
    >>> truth = osp.paper_phantom("disc").basis(model.space)
    >>> bound = 0.9 * osp.total_variation(truth[1])
    >>> constraints = [
    ...     osp.Constraint(material="bone", gamma=bound),
    ...     osp.Constraint(material="water", gamma=math.inf),
    ... ]
    >>> x = model.domain.zero()
    >>> report = osp.preconditioned(x, model, model(truth), constraints=constraints)
    >>> round(osp.total_variation(x[1]) / bound, 1)
    1.0
    """

    energy: float | None = None
    material: str | None = None
    gamma: float | None = None
    nonnegative: bool = True

    def __post_init__(self) -> None:
        """Check the fields, and store them as plain Python values."""
        if (self.energy is None) == (self.material is None):
            raise InputError("a constraint needs either an energy or a material")
        object.__setattr__(self, "nonnegative", bool(self.nonnegative))
        if self.energy is not None:
            object.__setattr__(self, "energy", positive("energy", self.energy))
        if self.gamma is not None and self.gamma != math.inf:
            object.__setattr__(self, "gamma", positive("gamma", self.gamma))


def coefficients(materials: Sequence[Material], constraint: Constraint) -> np.ndarray:
    """Return the c ``[material]`` for which the constrained image is Σ_k c_k b_k, where b are the basis images."""
    if constraint.energy is not None:
        return attenuations(materials, constraint.energy)
    assert constraint.material is not None
    return np.eye(len(materials))[material_index(materials, constraint.material)]


def rescale_bound(constraint: Constraint, size: float, ndim: int) -> Constraint:
    """Return the `constraint` for pixels that are `size` times as wide, in images of `ndim` dimensions.

    Total variation sums over the pixels along each edge, so wider pixels leave less of it.
    """
    if constraint.gamma is None:
        return constraint
    factor = 1 / size ** (ndim - 1)
    return dataclasses.replace(constraint, gamma=constraint.gamma * factor)


def fill_in_bounds(
    materials: Sequence[Material], constraints: Sequence[Constraint], images: np.ndarray
) -> tuple[Constraint, ...]:
    """Return the `constraints`, with each bound that was left open set to the total variation that `images` have."""
    complete = []
    for constraint in constraints:
        if constraint.gamma is None:
            reached = _total_variation_of_mix(coefficients(materials, constraint), images)
            constraint = dataclasses.replace(constraint, gamma=max(reached, _LEAST_BOUND))
        complete.append(constraint)
    return tuple(complete)


def _total_variation_of_mix(weights: np.ndarray, images: np.ndarray) -> float:
    """Return TV(Σ_k weights_k images_k). It works a block at a time, since the images may be larger than memory."""

    def gradient_of(block: slice) -> np.ndarray:
        """Return the gradient ``[axis, *block]`` of the mix, in a block along the first image axis."""
        return gradient(mix(weights, images[:, block]))

    gradients = (with_neighbours(gradient_of, block) for block in blocks(images.shape[1:]))
    return sum(float(magnitude(field).sum(dtype=float)) for field in gradients)
