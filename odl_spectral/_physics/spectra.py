"""X-ray spectra."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array, one_of, positive, size_text
from .materials import ENERGY_RANGE, Material, absorption_edges, as_material

_ANODES = ("W", "Mo", "Rh", "Cr", "Cu", "Ag", "Au")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Photons against energy, before the detector. The scale does not matter.

    Parameters
    ----------
    energies
        In keV, ``[energy]``.
    photons
        ``[energy]``, or ``[bin, energy]`` when it varies along the detector. A cone beam also takes
        ``[row, bin, energy]``, where either of the first two axes may have length 1.
    widths
        Widths in keV of the energy bins. If given, a bin is split where an absorption edge or a threshold
        crosses it. If not, the model is evaluated at exactly these energies.
    """

    energies: np.ndarray
    photons: np.ndarray
    _: KW_ONLY
    widths: np.ndarray | None = None

    def __post_init__(self) -> None:
        energies, photons = finite_array("energies", self.energies), finite_array("photons", self.photons)
        if energies.ndim != 1 or photons.shape[-1:] != energies.shape or photons.ndim > 3:
            raise InputError(
                f"a spectrum has {size_text(energies.shape)} energies but {size_text(photons.shape)} photon "
                "counts; energy is the last axis"
            )
        if photons.min() < 0:
            raise InputError(f"a spectrum cannot have negative photon counts, such as {photons.min():g}")
        if not photons.sum(axis=-1).all():
            raise InputError("the spectrum holds no photons")
        used = energies[photons.reshape(-1, energies.size).any(axis=0)]
        if used.min() < 0 or used.max() > ENERGY_RANGE[1] or used.max() < 1:
            raise InputError(
                f"the spectrum runs from {used.min():g} to {used.max():g}, but energies must be in keV "
                f"and at most {ENERGY_RANGE[1]:g}"
            )
        object.__setattr__(self, "energies", energies)
        object.__setattr__(self, "photons", photons)
        if self.widths is not None:
            widths = finite_array("widths", self.widths)
            if widths.shape not in ((), energies.shape) or widths.min() <= 0:
                raise InputError("widths must be one positive number, or one for each energy")
            object.__setattr__(self, "widths", np.broadcast_to(widths, energies.shape))

    @classmethod
    def tube(
        cls, kvp: float, *, anode: str = "W", filters: Mapping[Any, ArrayLike] | None = None, anode_angle: float = 12.0
    ) -> "Spectrum":
        """A tube's spectrum from SpekPy. `filters` maps materials to mm; `anode_angle` is in degrees."""
        if positive("anode_angle", anode_angle) > 90:
            raise InputError(f"anode_angle must be at most 90 degrees, not {anode_angle}")
        spectrum = _bare_tube(positive("kvp", kvp), one_of("anode", anode, _ANODES), float(anode_angle))
        for material, thickness in (filters or {}).items():
            spectrum = spectrum.filtered(material, thickness)
        return spectrum

    def filtered(self, material: Material | str, thickness: ArrayLike) -> "Spectrum":
        """The spectrum behind `thickness` mm of a material. One thickness per bin makes a bowtie."""
        material = as_material(material)
        mm = finite_array(f"the thickness of {material.name}", thickness)
        if mm.min() < 0:
            raise InputError(f"the thickness of {material.name} must not be negative, but is {mm.min():g}")
        fine = split_at(self, absorption_edges(material))
        passed = transmission(material, mm, fine.energies)
        try:
            photons = fine.photons * passed
        except ValueError:
            raise InputError(
                f"the filter has {size_text(mm.shape)} thicknesses, "
                f"but the spectrum is given for {size_text(fine.photons.shape[:-1])} bins"
            ) from None
        return Spectrum(fine.energies, photons, widths=fine.widths)

    @property
    def mean_energy(self) -> float:
        """Mean photon energy in keV, over all bins."""
        return float((self.photons * self.energies).sum() / self.photons.sum())


def transmission(material: Material, thickness: ArrayLike, energies: np.ndarray) -> np.ndarray:
    """The share of photons that pass `thickness` mm, ``[..., energy]``."""
    mu = material.attenuation(np.clip(energies, 1.0, ENERGY_RANGE[1]))  # tables often start with a row at 0
    return np.exp(-0.1 * np.multiply.outer(thickness, mu))


def split_at(spectrum: Spectrum, cuts: Iterable[float]) -> Spectrum:
    """The same spectrum with no energy bin lying across any of `cuts`."""
    if spectrum.widths is None:
        return spectrum
    low, high = spectrum.energies - spectrum.widths / 2, spectrum.energies + spectrum.widths / 2
    parent = np.arange(low.size)
    for cut in cuts:
        for n in np.flatnonzero((low + 1e-3 < cut) & (cut < high - 1e-3))[::-1]:
            low, high = np.insert(low, n + 1, cut), np.insert(high, n, cut)
            parent = np.insert(parent, n, parent[n])
    photons = spectrum.photons[..., parent] * (high - low) / spectrum.widths[parent]
    return Spectrum((low + high) / 2, photons, widths=high - low)


@functools.lru_cache(maxsize=32)
def _bare_tube(kvp: float, anode: str, angle: float) -> Spectrum:
    width = 1.0 if kvp > 60 else 0.5
    try:
        with warnings.catch_warnings():  # SpekPy changes and resets the program's warning filters
            import spekpy

            energies, photons = spekpy.Spek(kvp=kvp, th=angle, targ=anode, dk=width).get_spectrum()
    except Exception as error:  # SpekPy raises nothing narrower
        raise InputError(f"SpekPy has no spectrum for kvp = {kvp:g} and anode = {anode}: {error}") from None
    return Spectrum(energies, photons, widths=np.array(width))
