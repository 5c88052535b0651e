"""The quantities that people read off basis images ``[material, *image]``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute.arrays import mix
from .._errors import InputError, one_of, size_text
from .._physics.materials import (
    Material,
    attenuations,
    electrons,
    is_contrast_agent,
    material_index,
    solvent_attenuation,
)
from .._solvers.elements import as_array
from .._types import ImageLike

_MAYNEORD = 2.94  # the exponent of the effective atomic number
_THINNEST = 0.1  # electron density, relative to water's, below which an atomic number is only noise


def monochromatic(
    materials: Sequence[Material], images: np.ndarray, energy: float, unit: str, without: Sequence[str] | None = ()
) -> np.ndarray:
    """`without` names materials to leave out. None leaves out the contrast agents, but not their solvents."""
    mu = attenuations(materials, energy)
    for name in contrast_agents(materials) if without is None else without:
        index = material_index(materials, name)
        mu[index] = solvent_attenuation(materials[index], energy) if without is None else 0
    if one_of("unit", unit, ("1/cm", "HU")) == "HU":
        return mix(1000 * mu / Material("water").attenuation(energy), images) - 1000
    return mix(mu, images)


def contrast_agents(materials: Sequence[Material]) -> list[str]:
    return [material.name for material in materials if is_contrast_agent(material)]


def concentration(materials: Sequence[Material], images: np.ndarray, name: str) -> np.ndarray:
    index = material_index(materials, name)
    return images[index] * (1000 * materials[index].density)


def electron_density(materials: Sequence[Material], images: np.ndarray) -> np.ndarray:
    return mix(np.array([electrons(material) for material in materials]) / electrons(Material("water")), images)


def effective_atomic_number(materials: Sequence[Material], images: np.ndarray) -> np.ndarray:
    density = electron_density(materials, images)
    moment = mix(np.array([electrons(m, _MAYNEORD) for m in materials]) / electrons(Material("water")), images)
    mean = np.divide(moment, density, out=np.zeros_like(moment), where=density > _THINNEST)
    return np.maximum(mean, 0) ** (1 / _MAYNEORD)


@dataclass(frozen=True)
class Statistics:
    """Of the pixels of a region."""

    mean: float
    std: float
    min: float
    max: float
    pixels: int


def region_statistics(image: ImageLike, region: ImageLike) -> Statistics:
    """Statistics of an image where `region` is true. `Ellipse.mask` makes such regions."""
    array, mask = as_array(image), as_array(region) != 0
    if mask.shape != array.shape:
        raise InputError(f"the region is {size_text(mask.shape)}, but the image is {size_text(array.shape)}")
    if not mask.any():
        raise InputError("the region holds no pixels")
    values = array[mask].astype(float)
    return Statistics(float(values.mean()), float(values.std()), float(values.min()), float(values.max()), values.size)
