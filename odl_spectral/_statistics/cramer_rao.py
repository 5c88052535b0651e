"""The Cramér–Rao lower bound: how well the data alone determine each material in the middle of the object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._compute.arrays import scaled_inverse
from .._model.acquisition import RaySet
from .._physics.materials import Material
from .._tomo.grid import Grid
from .likelihood import Likelihood
from .ray_sample import GRAZING, RaySample, sample_information

_LONGEST = 0.97  # the quantile of a view's paths that stands for its longest
_CENTRAL = 0.8  # of a view's longest path: longer rays cross the object's middle
_EMPTY = 1e-4  # in -ln transmission: a fainter shadow is no object at all
_CLEAR_SHADOW = 0.3  # in -ln transmission: a deeper shadow is more than drift or noise
_CHANCE = 4.0  # standard deviations of a ray's path, which noise hardly reaches
_RIDGE = 1e-12  # keeps the bound finite if the spectra cannot tell the materials apart
_FREQUENCIES = 4000  # points of the integral over the spatial frequencies
_REGION = 0.1  # of the object's width: the region in which a material must be determined
_UNDETERMINED = 0.3  # of the object's attenuation: an error beyond this could be any tissue or concentration
_MG_PER_G = 1000


@dataclass(frozen=True, eq=False)
class CramerRaoBound:
    """The least noise that an unbiased image can have in the middle of the object, and what that object is like.

    Attributes
    ----------
    covariance
        ``[material, material]``: the inverse of the information per mm across the rays, summed over the views.
    width
        The object's width in mm.
    levels
        For each material, the basis value that attenuates as the object does on average. All are 0 with no object.
    pixel_size
        The side of a pixel in mm.
    has_clear_shadow
        Whether the object's shadow is deep enough to be more than drift or noise.
    is_air
        Whether it is so faint that noise alone would cast it.
    """

    covariance: np.ndarray
    width: float
    levels: np.ndarray
    pixel_size: float
    has_clear_shadow: bool
    is_air: bool

    def errors(self, diameter: float) -> np.ndarray:
        """Return the standard error of each basis image's mean over a disc of `diameter` mm in one slice.

        That mean has the transfer function A(ν) = J₁(2π r ν) / (π r ν) for the radius r. With no smoothing, its
        variance is this integral up to the pixels' Nyquist frequency::

            π · covariance · ∫ |A(ν)|² |ν| d²ν  =  2π² · covariance · ∫ (A(ν) ν)² dν
        """
        radius = max(diameter, self.pixel_size) / 2
        shortest_period = 2 * self.pixel_size
        nu = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES / shortest_period
        transfer = special.j1(2 * np.pi * radius * nu) / (np.pi * radius * nu)
        mean_integrand = np.mean((transfer * nu) ** 2)
        variances = np.diag(self.covariance) * 2 * np.pi**2 * mean_integrand / shortest_period
        return np.sqrt(variances)


class _Shadow(NamedTuple):
    """The object as one set of rays sees it.

    Attributes
    ----------
    information
        ``[material, material]``: that of the rays through its middle, per mm across them and summed over the views.
    width, thickness
        Its size in mm across the rays, and in mm of water along them.
    could_be_noise
        Whether noise alone could make a ray seem that thick.
    """

    information: np.ndarray
    width: float
    thickness: float
    could_be_noise: bool


def cramer_rao_bound(likelihood: Likelihood) -> CramerRaoBound:
    """Return the bound for a scan, from the Fisher information at each ray's water-equivalent path."""
    shadows = [_measure_shadow(likelihood, sample) for sample in sample_information(likelihood)]
    information = np.asarray(sum(shadow.information for shadow in shadows))
    width = max(shadow.width for shadow in shadows)
    thickness = float(np.mean([shadow.thickness for shadow in shadows]))

    attenuation = thickness * likelihood.water_attenuation
    water_level = thickness / width if attenuation > _EMPTY else 0.0
    has_clear_shadow = bool(attenuation > _CLEAR_SHADOW)
    return CramerRaoBound(
        covariance=scaled_inverse(information, _RIDGE),
        width=width,
        levels=water_level / likelihood.ratios_to_water,
        pixel_size=float(likelihood.model.grid.cell_sides[:2].mean()),
        has_clear_shadow=has_clear_shadow,
        is_air=not has_clear_shadow and all(shadow.could_be_noise for shadow in shadows),
    )


def _measure_shadow(likelihood: Likelihood, sample: RaySample) -> _Shadow:
    """Measure the object, and the information on its middle, in a sample of one set of rays."""
    grid = likelihood.model.grid
    ray_set = likelihood.model.acquisition.sets[sample.ray_set]
    spacing = _ray_spacing(ray_set, grid)
    lengths = sample.water_lengths
    longest = np.quantile(lengths, _LONGEST, axis=1, keepdims=True)  # in each view

    is_central = lengths >= np.minimum(_CENTRAL * longest, longest)
    central_information = sample.information[..., is_central.ravel()].mean(axis=-1)

    shaded_share = float(np.mean(lengths > GRAZING * longest))
    shaded_bins = max(shaded_share * ray_set.shape[ray_set.bin_axis], 1)

    thickness = float(longest.mean())
    water_information = float(sample.information[likelihood.water, likelihood.water].mean())
    return _Shadow(
        information=_rays_per_mm(ray_set, grid, spacing) * central_information,
        width=shaded_bins * spacing,
        thickness=thickness,
        could_be_noise=thickness**2 * water_information < _CHANCE**2,
    )


def _ray_spacing(ray_set: RaySet, grid: Grid) -> float:
    """Return the distance in mm between neighbouring rays at the axis. Unknown rays are taken to span the image."""
    bins = ray_set.shape[ray_set.bin_axis]
    if ray_set.rays is None or bins < 2:
        return float(grid.extent[0] / bins)
    return float(np.median(np.abs(np.diff(ray_set.rays.distances()))))


def _rays_per_mm(ray_set: RaySet, grid: Grid, spacing: float) -> float:
    """Return how many rays of all views cross each mm of one slice at the axis, if they are `spacing` mm apart."""
    views = ray_set.shape[0] if len(ray_set.shape) > 1 else 1
    density = views / spacing
    rays = ray_set.rays
    if rays is None or not rays.is_cone or len(rays.row_positions) < 2:
        return density

    source_to_detector = np.hypot(*(rays.reference[0] - rays.source[0]))
    source_to_axis = np.hypot(*(rays.axis - rays.source[0]))
    magnification = source_to_detector / source_to_axis
    row_height = abs(rays.row_positions[1] - rays.row_positions[0])
    rows_per_slice = grid.cell_sides[2] * magnification / row_height
    return density * rows_per_slice


def undetermined_message(materials: Sequence[Material], bound: CramerRaoBound) -> str | None:
    """Return the text of a warning about the materials that the data cannot determine, or None if there are none.

    A material is undetermined if its error in a region a tenth as wide as the object is a large share of its level.
    """
    if len(materials) < 2 or bound.is_air:
        return None
    diameter = _REGION * bound.width
    undetermined = []
    for material, error, level in zip(materials, bound.errors(diameter), bound.levels, strict=True):
        if level > 0 and error / level > _UNDETERMINED:
            undetermined.append(f"'{material.name}' (± {_MG_PER_G * material.density * error:.2g} mg/ml)")
    if not undetermined:
        return None
    names = " and ".join(undetermined)
    return (
        f"the data cannot determine {names}, even as the mean of a region {diameter:.2g} mm across. "
        "Do not trust those concentrations: use more photons, spectra that differ more, or fewer materials"
    )
