"""Results that no matter could have given, as after swapped files.

Two spectra and two materials fit nearly any pair of sinograms, so the residual shows nothing. But a basis image may be
negative only so far. Whatever a region is made of, its attenuation a ``[channel]`` is that of some amounts w of the
elements, and those are not negative::

    a = B x = M w,    w ≥ 0

B and M hold the attenuation of the basis materials and of the elements, under each channel's spectrum behind the
object. Fat and iodine pass this test in a basis of water and bone, although each makes one of the two negative.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from .._compute.arrays import bin_along, sample_slice
from .._findings import Finding
from .._model.equivalent import mean_attenuation
from .._model.forward import ForwardModel
from .._physics.materials import Material
from .._scan.scan import ArrayScan

UNPHYSICAL = "unphysical"

# Mixes of these span all light matter, from pure Compton scattering to mostly photoelectric absorption.
_LIGHT_ELEMENTS = ("H", "C", "Ca", "Zn")
# Each of these has an edge that a beam may hold. They lie close enough to stand for the elements between them.
_HEAVY_ELEMENTS = ("Br", "Zr", "Mo", "Ag", "Sn", "I", "Ba", "Ce", "Sm", "Gd", "Er", "Yb", "Ta", "Au", "Pb", "Bi", "U")

_REGIONS_ACROSS = 12  # of an image; regions this large average out noise and streaks
_IN_OBJECT = 0.3  # of the attenuation of the object's denser regions, below which a region is mostly air
_DENSER = 0.9  # the quantile of the regions that stands for those
_FEWEST_REGIONS = 4  # in the object; a smaller one has no large region
_FAINTEST = 0.05  # in -ln transmission across the image: anything fainter is the noise of an empty scan
_TOLERANCE = 0.03  # of a region's attenuation: further than a few kV or mm of filter take it
_LARGE_PART = 0.25  # of the object's regions
_NEARLY_ALL = 0.8  # of them; the others may straddle an edge

_SAME_READINGS = 1e-4  # of the readings' spread, within which two channels differ only by a constant
_OTHER_SPECTRUM = 0.02  # by which the mean energies of two spectra must differ for their readings to differ
_CM_PER_MM = 0.1


def find_repeated_readings(scan: ArrayScan) -> Finding | None:
    """Report two channels that have different spectra and yet the same readings, up to their flat fields."""
    for first, second in itertools.combinations(range(len(scan.readings)), 2):
        energies = [scan.model.spectra[channel].mean_energy for channel in (first, second)]
        if np.ptp(energies) > _OTHER_SPECTRUM * max(energies) and _have_same_readings(scan, first, second):
            text = (
                f"channels {first + 1} and {second + 1} have the same readings under different spectra, so one file "
                "seems to be given twice, and all values are wrong; check their data"
            )
            return Finding(UNPHYSICAL, text)
    return None


def _have_same_readings(scan: ArrayScan, first: int, second: int) -> bool:
    """Tell whether the -ln transmissions of two channels vary, and differ only by a constant."""
    one, other = scan.readings[first], scan.readings[second]
    if one.shape != other.shape:
        return False
    views = sample_slice(one.shape)
    good = one.good[views] & other.good[views]
    if not good.any():
        return False
    values = one.data[views][good]
    return bool(np.std(values - other.data[views][good]) < _SAME_READINGS * np.std(values))


def find_unphysical_mix(model: ForwardModel, images: np.ndarray, spectra: np.ndarray) -> Finding | None:
    """Report basis `images` ``[material, *image]`` of which a large part can be no matter.

    `spectra` are those behind the object, as `spectra_behind` gives them.
    """
    if len(model.materials) < 2:  # all regions then have the same mix
        return None
    basis_mu = mean_attenuation(model.materials, spectra)
    width = model.grid.shape[0] * model.grid.cell_sides[0]
    regions = _regions_of_object(basis_mu @ _region_means(images), width)
    if regions.shape[1] < _FEWEST_REGIONS:
        return None

    light_matter = np.hstack([basis_mu, mean_attenuation(_elements(_LIGHT_ELEMENTS), spectra)])
    strange_share = _share_beyond(light_matter, regions)
    if strange_share < _LARGE_PART:
        return None
    any_matter = np.hstack([light_matter, mean_attenuation(_elements(_HEAVY_ELEMENTS), spectra)])
    impossible_share = _share_beyond(any_matter, regions)
    swapped = _find_swap(regions, spectra) if strange_share >= _NEARLY_ALL else None

    if swapped is not None:
        return Finding(UNPHYSICAL, _describe_swap(swapped, could_be_an_edge=impossible_share < _LARGE_PART))
    if impossible_share >= _LARGE_PART:
        text = (
            f"{impossible_share:.0%} of the object is a mix that no matter has, so its values are wrong. Check that "
            "each channel has its own data and spectrum. A wrong dark level or much scatter can do this too"
        )
        return Finding(UNPHYSICAL, text)
    return None


def _elements(symbols: Sequence[str]) -> list[Material]:
    """Return elements as materials. Their density does not matter, since any amount of each is allowed."""
    return [Material(symbol, formula=symbol, density=1.0) for symbol in symbols]


def _region_means(images: np.ndarray) -> np.ndarray:
    """Return the means ``[material, region]`` of the images over squares or cubes."""
    size = max(max(images.shape[1:3]) // _REGIONS_ACROSS, 1)
    for axis in range(1, images.ndim):
        images = bin_along(images, min(size, images.shape[axis]), axis)
    return images.reshape(len(images), -1).astype(float)


def _regions_of_object(regions: np.ndarray, width: float) -> np.ndarray:
    """Return those of the regions' attenuations ``[channel, region]`` that are not mostly air. `width` is in mm."""
    levels = regions.mean(axis=0)
    is_visible = levels * width * _CM_PER_MM > _FAINTEST
    if not is_visible.any():
        return regions[:, is_visible]
    return regions[:, is_visible & (levels > _IN_OBJECT * np.quantile(levels[is_visible], _DENSER))]


def _share_beyond(matter: np.ndarray, regions: np.ndarray) -> float:
    """Return the share of the `regions` ``[channel, region]`` that no amounts of `matter` ``[channel, any]`` give."""
    scales = np.abs(regions).mean(axis=1, keepdims=True)  # so that all channels count alike
    scaled_matter = matter / scales
    is_beyond = [
        optimize.nnls(scaled_matter, region)[1] > _TOLERANCE * np.linalg.norm(region) for region in (regions / scales).T
    ]
    return float(np.mean(is_beyond))


def _find_swap(regions: np.ndarray, spectra: np.ndarray) -> tuple[int, int] | None:
    """Return the two channels whose exchange makes the regions' attenuation fall with the energy, if there are two.

    Only the order is compared, since the values have been through the wrong channel's beam hardening.
    """
    (water,) = mean_attenuation([Material("water")], spectra).T
    misplaced = np.flatnonzero(_ranks(regions.mean(axis=1)) != _ranks(water))
    return (int(misplaced[0]), int(misplaced[1])) if len(misplaced) == 2 else None


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's place in ascending order."""
    return np.argsort(np.argsort(values))


def _describe_swap(channels: tuple[int, int], could_be_an_edge: bool) -> str:
    """Say that two channels seem to be swapped, and what else it could be if the data cannot tell."""
    first, second = channels
    text = (
        f"the data of channels {first + 1} and {second + 1} seem to be swapped: the object attenuates more in the "
        "one with the higher energies, as no light matter does. All values are then wrong"
    )
    if could_be_an_edge:
        text += ". If the whole object holds an element with an absorption edge in the beam, add that to materials"
    return text
