"""The images and numbers that people read off basis images.

Basis images are arrays ``[material, *image]``, and each derived image has their precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute.arrays import mix
from .._errors import InputError, one_of, size_text
from .._physics.materials import (
    Material,
    attenuations,
    electron_moles,
    is_contrast_agent,
    material_index,
    solvent_attenuation,
)
from .._solvers.elements import as_array
from .._types import ImageLike

_MG_PER_G = 1000  # densities are in g/cm³, and concentrations in mg/ml
_MAYNEORD_EXPONENT = 2.94  # of the power mean that defines the effective atomic number
_LEAST_ELECTRON_DENSITY = 0.1  # relative to water's; below it an atomic number is only noise


def monochromatic(
    materials: Sequence[Material], images: np.ndarray, energy: float, unit: str, without: Sequence[str] | None = ()
) -> np.ndarray:
    """Return the monochromatic image f = Σ_k μ_k b_k at an energy in keV, in 1/cm or as HU = 1000 f / μ_water − 1000.

    `without` names materials to leave out. None leaves out the contrast agents, but not their solvents.
    """
    mu = attenuations(materials, energy)
    if without is None:
        for index, material in enumerate(materials):
            if is_contrast_agent(material):
                mu[index] = solvent_attenuation(material, energy)
    else:
        for name in without:
            mu[material_index(materials, name)] = 0

    if one_of("unit", unit, ("1/cm", "HU")) == "1/cm":
        return mix(mu, images)
    mu_water = Material("water").attenuation(energy)
    return mix(1000 * mu / mu_water, images) - 1000


def contrast_agents(materials: Sequence[Material]) -> list[str]:
    """Return the names of those materials that are contrast agents."""
    return [material.name for material in materials if is_contrast_agent(material)]


def concentration(materials: Sequence[Material], images: np.ndarray, name: str) -> np.ndarray:
    """Return the partial density of the named basis material, in mg/ml."""
    index = material_index(materials, name)
    return images[index] * (_MG_PER_G * materials[index].density)


def electron_density(materials: Sequence[Material], images: np.ndarray) -> np.ndarray:
    """Return the electrons per volume, relative to water."""
    return _sum_electrons(materials, images, power=0.0)


def effective_atomic_number(materials: Sequence[Material], images: np.ndarray) -> np.ndarray:
    """Return Mayneord's (Σ_i a_i Z_i^2.94)^(1/2.94), where a_i is element i's share of the electrons, or 0 in air."""
    density = electron_density(materials, images)
    weighted = _sum_electrons(materials, images, power=_MAYNEORD_EXPONENT)
    mean_power = np.divide(weighted, density, out=np.zeros_like(weighted), where=density > _LEAST_ELECTRON_DENSITY)
    return np.maximum(mean_power, 0) ** (1 / _MAYNEORD_EXPONENT)


def _sum_electrons(materials: Sequence[Material], images: np.ndarray, power: float) -> np.ndarray:
    """Return the electrons per volume, each weighted by its atom's Z^power, over water's plain electron density."""
    by_material = np.array([electron_moles(material, power) for material in materials])
    in_water = electron_moles(Material("water"))
    return mix(by_material / in_water, images)


@dataclass(frozen=True)
class RegionStatistics:
    """The statistics of an image's pixels in a region, as `region_statistics` returns them.

    All but `pixels` are in the image's own unit.

    Parameters
    ----------
    mean : float
        The mean of the pixels.
    std : float
        Their standard deviation about that mean, with no correction for the sample's size. It is not the error of
        the mean, which `measure` gives.
    min, max : float
        The lowest and the highest pixel.
    pixels : int
        The number of pixels in the region.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> statistics = osp.region_statistics([[1, 3], [9, 9]], [[True, True], [False, False]])
    >>> statistics
    RegionStatistics(mean=2.0, std=1.0, min=1.0, max=3.0, pixels=2)
    >>> statistics.max - statistics.min
    2.0
    """

    mean: float
    std: float
    min: float
    max: float
    pixels: int


def region_statistics(image: ImageLike, region: ImageLike) -> RegionStatistics:
    """Return the mean, the standard deviation and the range of an image in a region of interest.

    Parameters
    ----------
    image : ODL element or array_like
        One image, in any unit.
    region : ODL element or array_like
        A mask with the shape of the image, which is true or non-zero in the region. `Ellipse.mask` makes one.

    Returns
    -------
    RegionStatistics
        The ``mean``, ``std``, ``min`` and ``max`` in the image's unit, and the number of ``pixels``.

    Raises
    ------
    InputError
        If the region is empty, or has another shape than the image.

    See Also
    --------
    measure : A region's mean without the bias of regularisation, and with its standard error.

    Examples
    --------
    The paper's disc has an insert that is half bone:

    >>> import odl_spectral as osp
    >>> space = osp.image_space((32, 32), 8.0)
    >>> phantom = osp.paper_phantom("disc")
    >>> water, bone = phantom.basis(space)
    >>> insert = phantom.ellipses[3].mask(space, margin=6.0)
    >>> osp.region_statistics(bone, insert).mean
    0.5
    """
    array = as_array(image)
    mask = as_array(region) != 0
    if mask.shape != array.shape:
        raise InputError(f"the region is {size_text(mask.shape)}, but the image is {size_text(array.shape)}")
    if not mask.any():
        raise InputError("the region holds no pixels")
    values = array[mask].astype(float)
    return RegionStatistics(
        mean=float(values.mean()),
        std=float(values.std()),
        min=float(values.min()),
        max=float(values.max()),
        pixels=values.size,
    )
