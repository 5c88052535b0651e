"""Constraints on monochromatic and basis images."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute.arrays import blocks, mix
from .._compute.blockwise import with_neighbours
from .._compute.differences import gradient, magnitude
from .._errors import InputError, positive
from .._model.forward import ForwardModel
from .._physics.materials import PAPER_ENERGY, Material, attenuations, is_contrast_agent, material_index


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """A bound on the total variation of one image, which may also be kept from going negative.

    Parameters
    ----------
    energy, material
        Exactly one of them: the monochromatic image in 1/cm at this energy in keV, or this basis image.
    gamma
        The bound. None chooses it from the data, and ``math.inf`` sets none.
    """

    energy: float | None = None
    material: str | None = None
    gamma: float | None = None
    nonnegative: bool = True

    def __post_init__(self) -> None:
        if (self.energy is None) == (self.material is None):
            raise InputError("a constraint needs either an energy or a material")
        object.__setattr__(self, "nonnegative", bool(self.nonnegative))
        if self.energy is not None:
            object.__setattr__(self, "energy", positive("energy", self.energy))
        if self.gamma is not None and self.gamma != math.inf:
            object.__setattr__(self, "gamma", positive("gamma", self.gamma))


def rebinned(constraint: Constraint, size: float, ndim: int) -> Constraint:
    """Total variation sums over pixels, so pixels that are `size` times as wide leave less of it."""
    factor = 1 / size ** (ndim - 1)
    return dataclasses.replace(constraint, gamma=constraint.gamma and constraint.gamma * factor)


def coefficients(materials: Sequence[Material], constraint: Constraint) -> np.ndarray:
    """The constrained image's share of each basis image."""
    if constraint.energy is not None:
        return attenuations(materials, constraint.energy)
    return np.eye(len(materials))[material_index(materials, constraint.material or "")]


def resolve_constraints(
    model: ForwardModel, gamma: float | None, constraints: Sequence[Constraint] | None
) -> list[Constraint]:
    """The constraints that a caller means by `gamma` or `constraints`."""
    if constraints is None:
        return _default_constraints(model) if gamma is None else [Constraint(energy=PAPER_ENERGY, gamma=gamma)]
    if gamma is not None:
        raise InputError("give either gamma or constraints; each constraint has its own gamma")
    if not isinstance(constraints, list | tuple) or not all(isinstance(c, Constraint) for c in constraints):
        raise InputError("constraints must be a list of Constraint objects")
    for constraint in constraints:
        coefficients(model.materials, constraint)
    return list(constraints)


def _round_energy(energy: float) -> int:
    """The nearest positive multiple of 5 keV."""
    return max(5 * round(energy / 5), 5)


def _default_constraints(model: ForwardModel) -> list[Constraint]:
    """As many independent images as there are materials, since any direction left free fills with noise.

    Two energies on either side of the beam's mean step the same way at nearly every real edge, so bounding
    both costs no more contrast than bounding one. Further materials, contrast agents first, are bounded on
    their own images. Those may go negative, because clipping noise would bias a concentration. Among three or
    more materials every contrast agent gets a bound, since one left to the others is noisier and biased.
    """
    materials = model.materials
    mean = float(np.mean([spectrum.mean_energy for spectrum in model.spectra]))
    energies = [mean] if len(materials) == 1 else [0.75 * mean, 1.5 * mean]
    candidates = [Constraint(energy=_round_energy(energy)) for energy in energies]
    by_contrast = sorted(materials, key=is_contrast_agent)[::-1]
    candidates += [Constraint(material=material.name, nonnegative=False) for material in by_contrast]
    scale = attenuations(materials, mean)
    chosen: list[Constraint] = []
    for candidate in candidates:
        rows = np.array([coefficients(materials, constraint) / scale for constraint in [*chosen, candidate]])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        if np.linalg.matrix_rank(rows, tol=1e-3) > len(chosen):
            chosen.append(candidate)
    if len(materials) > 2:
        agents = [material.name for material in materials if is_contrast_agent(material)]
        chosen += [candidate for candidate in candidates if candidate.material in agents and candidate not in chosen]
    if len(materials) > 1 and model.acquisition.has_narrow_channel():
        # Where one channel does not reach, the materials drift to a mix that would amplify soft photons.
        chosen.append(Constraint(energy=_round_energy(mean / 3), gamma=math.inf))
    return chosen


def reached_bounds(
    materials: Sequence[Material], constraints: Sequence[Constraint], images: np.ndarray
) -> tuple[Constraint, ...]:
    """The constraints, each open bound being the total variation at which its image arrived."""
    tiny = float(np.finfo(np.float32).tiny)

    def variation(constraint: Constraint) -> float:
        row = coefficients(materials, constraint)
        parts = (
            with_neighbours(lambda wider: gradient(mix(row, images[:, wider])), run) for run in blocks(images.shape[1:])
        )
        return max(sum(float(magnitude(part).sum(dtype=float)) for part in parts), tiny)

    return tuple(dataclasses.replace(bound, gamma=bound.gamma or variation(bound)) for bound in constraints)
