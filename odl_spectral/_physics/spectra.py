"""The spectra of X-ray sources, and what filters do to them."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array, one_of, positive, size_text
from .materials import CM_PER_MM, HIGHEST_TABULATED_ENERGY, Material, absorption_edges, as_material

LOWEST_PHOTON_ENERGY = 1.0  # keV; softer photons do not leave a tube

_ANODES = ("W", "Mo", "Rh", "Cr", "Cu", "Ag", "Au")
_NARROWEST_BIN = 1e-3  # keV; a cut that is closer than this to the end of an energy bin does not split it
_TUBE_BIN_WIDTH = 1.0  # keV, of the energy bins in which SpekPy gives a tube's spectrum
_LOW_KVP_BIN_WIDTH = 0.5  # keV, of the finer bins at low voltages
_LOW_KVP = 60  # kV, up to which the finer bins are used


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The number of photons at each energy, before the object and the detector.

    Only the shape matters, since the model normalises the spectrum. Do not weight the photons by their energy:
    that belongs to the `Detector`.

    Parameters
    ----------
    energies : array_like
        The energies ``[energy]`` in keV, at most 800.
    photons : array_like
        The photons ``[energy]`` on any scale, or ``[bin, energy]`` if the spectrum varies along the detector.
        A cone beam also takes ``[row, bin, energy]``, where either of the first two axes may have length 1.
    widths : float or array_like, optional
        The widths in keV of the energy bins, as one number or as ``[energy]``. If they are given, a bin is split
        where an absorption edge or a threshold crosses it. By default the model is evaluated at exactly `energies`.

    Attributes
    ----------
    energies, photons : numpy.ndarray
        Read-only copies of the arguments.
    widths : numpy.ndarray or None
        The width ``[energy]`` of each bin in keV, if any were given.

    Raises
    ------
    InputError
        If the shapes do not agree, the photons are negative or all zero, or the energies cannot be in keV.

    See Also
    --------
    Spectrum.tube : Compute the spectrum of an X-ray tube.
    load_spectrum : Read a spectrum from a file.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> spectrum = osp.Spectrum([40.0, 60.0, 80.0], [1.0, 2.0, 1.0])
    >>> spectrum.mean_energy
    60.0
    """

    energies: np.ndarray
    photons: np.ndarray
    _: KW_ONLY
    widths: np.ndarray | None = None

    def __post_init__(self) -> None:
        """Check the fields, and replace them by read-only arrays."""
        energies = finite_array("energies", self.energies)
        photons = finite_array("photons", self.photons)
        _check_photons(energies, photons)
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
        """Return the spectrum of an X-ray tube, as SpekPy computes it.

        Parameters
        ----------
        kvp : float
            The tube voltage in kV.
        anode : str, optional
            The anode's element: ``"W"`` (the default), ``"Mo"``, ``"Rh"``, ``"Cr"``, ``"Cu"``, ``"Ag"`` or ``"Au"``.
        filters : mapping, optional
            The thickness in mm of each filter, by its `Material` or name, as `filtered` takes them. By default there
            is no filter at all, so include the tube's own window.
        anode_angle : float, optional
            The anode angle in degrees, 12 by default.

        Returns
        -------
        Spectrum
            The spectrum in bins of 1 keV, or of 0.5 keV up to 60 kV, split at the filters' absorption edges.

        Raises
        ------
        InputError
            If SpekPy has no spectrum for this voltage and anode.

        References
        ----------
        G. Poludniowski, A. Omar, R. Bujila and P. Andreo, "SpekPy v2.0, a software toolkit for modeling x-ray tube
        spectra", Med. Phys. 48, 3630, 2021.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> spectrum = osp.Spectrum.tube(80, filters={"Al": 6.0})
        >>> round(spectrum.mean_energy)
        48
        """
        if positive("anode_angle", anode_angle) > 90:
            raise InputError(f"anode_angle must be at most 90 degrees, not {anode_angle}")
        kvp = positive("kvp", kvp)
        anode = one_of("anode", anode, _ANODES)
        spectrum = _compute_unfiltered_tube(kvp, anode, float(anode_angle))
        for material, thickness in (filters or {}).items():
            spectrum = spectrum.filtered(material, thickness)
        return spectrum

    def filtered(self, material: Material | str, thickness: ArrayLike) -> "Spectrum":
        """Return the spectrum behind a filter.

        By the Beer–Lambert law, the photons of energy E are multiplied by::

            exp(−μ(E) · thickness)

        Parameters
        ----------
        material : Material or str
            The filter's material, or its name.
        thickness : float or array_like
            The thickness in mm. One for each detector cell, as ``[bin]`` or ``[row, bin]``, makes a bowtie filter.

        Returns
        -------
        Spectrum
            A new spectrum. If this one has `widths`, its bins are split at the filter's absorption edges.

        Raises
        ------
        InputError
            If a thickness is negative, or the thicknesses and the spectrum are for different numbers of cells.

        Examples
        --------
        A filter hardens the beam:

        >>> import odl_spectral as osp
        >>> spectrum = osp.Spectrum([40.0, 60.0, 80.0], [1.0, 2.0, 1.0])
        >>> round(spectrum.filtered("Cu", 1.0).mean_energy)
        70

        A bowtie gives each of five bins its own spectrum:

        >>> spectrum.filtered("Al", [20.0, 5.0, 0.0, 5.0, 20.0]).photons.shape
        (5, 3)
        """
        material = as_material(material)
        thickness = finite_array(f"the thickness of {material.name}", thickness)
        if thickness.min() < 0:
            raise InputError(f"the thickness of {material.name} must not be negative, but is {thickness.min():g}")
        incident = split_at(self, absorption_edges(material))
        transmitted = layer_transmission(material, thickness, incident.energies)
        try:
            photons = incident.photons * transmitted
        except ValueError:
            raise InputError(
                f"the filter has {size_text(thickness.shape)} thicknesses, "
                f"but the spectrum is given for {size_text(incident.photons.shape[:-1])} bins"
            ) from None
        return Spectrum(incident.energies, photons, widths=incident.widths)

    @property
    def mean_energy(self) -> float:
        """The mean energy in keV of all photons, over all detector cells.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> osp.Spectrum([40.0, 80.0], [3.0, 1.0]).mean_energy
        50.0
        """
        return float((self.photons * self.energies).sum() / self.photons.sum())


def _check_photons(energies: np.ndarray, photons: np.ndarray) -> None:
    """Raise `InputError` unless energies ``[energy]`` and photons ``[*cell, energy]`` make a spectrum in keV."""
    if energies.ndim != 1 or photons.shape[-1:] != energies.shape or photons.ndim > 3:
        raise InputError(
            f"a spectrum has {size_text(energies.shape)} energies but {size_text(photons.shape)} photon "
            "counts; energy is the last axis"
        )
    if photons.min() < 0:
        raise InputError(f"a spectrum cannot have negative photon counts, such as {photons.min():g}")
    if not photons.sum(axis=-1).all():
        raise InputError("the spectrum holds no photons")

    has_photons = photons.reshape(-1, energies.size).any(axis=0)
    lowest = energies[has_photons].min()
    highest = energies[has_photons].max()
    if lowest < 0 or not LOWEST_PHOTON_ENERGY <= highest <= HIGHEST_TABULATED_ENERGY:
        raise InputError(
            f"the spectrum runs from {lowest:g} to {highest:g}, but energies must be in keV "
            f"and at most {HIGHEST_TABULATED_ENERGY:g}"
        )


def layer_transmission(material: Material, thickness: ArrayLike, energies: np.ndarray) -> np.ndarray:
    """Return exp(−μ · thickness), the share ``[*thickness, energy]`` of photons that pass a layer so many mm thick."""
    # The table of a spectrum often starts with a row at 0 keV, where no attenuation is known.
    mu = material.attenuation(np.clip(energies, LOWEST_PHOTON_ENERGY, HIGHEST_TABULATED_ENERGY))
    return np.exp(-CM_PER_MM * np.multiply.outer(thickness, mu))


def split_at(spectrum: Spectrum, cuts: Iterable[float]) -> Spectrum:
    """Split each energy bin that lies across one of the `cuts` in keV, and share its photons by width.

    A spectrum without widths has no bins, and is returned as it is.
    """
    if spectrum.widths is None:
        return spectrum
    starts = spectrum.energies - spectrum.widths / 2
    ends = spectrum.energies + spectrum.widths / 2
    parents = np.arange(starts.size)  # for each bin, the spectrum's own bin that it is a part of
    for cut in cuts:
        is_crossed = (starts + _NARROWEST_BIN < cut) & (cut < ends - _NARROWEST_BIN)
        # Going backwards, an insertion does not move the bins that are still to be split.
        for index in np.flatnonzero(is_crossed)[::-1]:
            starts = np.insert(starts, index + 1, cut)
            ends = np.insert(ends, index, cut)
            parents = np.insert(parents, index, parents[index])
    widths = ends - starts
    photons = spectrum.photons[..., parents] * widths / spectrum.widths[parents]
    return Spectrum((starts + ends) / 2, photons, widths=widths)


@functools.lru_cache(maxsize=32)
def _compute_unfiltered_tube(kvp: float, anode: str, anode_angle: float) -> Spectrum:
    """Compute with SpekPy the spectrum that leaves the anode, whose angle is in degrees."""
    width = _TUBE_BIN_WIDTH if kvp > _LOW_KVP else _LOW_KVP_BIN_WIDTH
    try:
        with warnings.catch_warnings():  # SpekPy changes and resets the program's warning filters
            import spekpy

            energies, photons = spekpy.Spek(kvp=kvp, th=anode_angle, targ=anode, dk=width).get_spectrum()
    except Exception as error:  # SpekPy raises nothing narrower
        raise InputError(f"SpekPy has no spectrum for kvp = {kvp:g} and anode = {anode}: {error}") from None
    return Spectrum(energies, photons, widths=np.array(width))
