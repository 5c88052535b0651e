"""The result of a reconstruction, as users see it. Its values are kept in a `Record`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import odl

from .._diagnostics.fit import Fit
from .._errors import InputError, size_text, whole
from .._findings import Finding, warn
from .._physics.materials import Material
from .._solvers.constraints import Constraint
from .._solvers.elements import stack_leaves
from .._solvers.history import History
from .._types import Element, ImageSpace
from . import derived
from .fractions import Mixture, describe_unexplained
from .record import Provenance, Record, Run, all_findings, pool_fits


class Result:
    """Basis images, how they were found, and the images that follow from them.

    `reconstruct`, `sweep` and `load_result` make results; the constructor is not public. All images are ODL
    elements of `space`, and their arrays are ``image.data``.

    Attributes
    ----------
    space : odl.DiscretizedSpace
        The space of one image, in mm.
    materials : tuple of Material
        The basis materials, in the order of `basis`.
    method : str
        The method that `reconstruct` used.

    See Also
    --------
    measure : The mean of each material in a region, with its standard error.
    save_result, load_result : Keep a result in a file.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
    >>> result = osp.reconstruct(scan)
    >>> result.converged
    True
    >>> [material.name for material in result.materials]
    ['water', 'bone']

    The middle of the disc is water, which attenuates by 0.193 per cm at 70 keV:

    >>> middle = osp.Ellipse((0, 0), 30, [1]).mask(result.space)
    >>> round(osp.region_statistics(result.monochromatic(70.0), middle).mean, 3)
    0.193
    """

    def __init__(self, space: ImageSpace, materials: Sequence[Material], method: str, *rest: Any, **named: Any) -> None:
        """Keep the images and the solver's reports, whose form may change between releases."""
        self.space = space
        self.materials = tuple(materials)
        self.method = method
        self._record = Record(space, self.materials, method, *rest, **named)

    def __repr__(self) -> str:
        """Return the size, the materials and how the solver ended."""
        names = [material.name for material in self.materials]
        return (
            f"Result({size_text(self.space.shape)} images of {names}, method={self.method!r}, "
            f"iterations={self.iterations}, converged={self.converged})"
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached `basis` out of a pickle, since the record holds the same images."""
        return {name: value for name, value in self.__dict__.items() if name != "basis"}

    @functools.cached_property
    def basis(self) -> Element:
        """The basis images, one for each material, as an element of the model's domain.

        A value of 1 means the material at its stated density. A stack that is on disk is read whole, so use
        `slice` if it is large.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan, "two-step")
        >>> water, bone = result.basis
        >>> round(float(water.data[16, 16]), 1)
        1.0
        """
        self._record.images = np.ascontiguousarray(self._record.images[...])
        return odl.ProductSpace(self.space, len(self.materials)).element(self._record.images, copy=False)

    @property
    def iterations(self) -> int:
        """The number of iterations that were run. For a stack, it is that of the slice that took most.

        The two-step method has none.
        """
        return max(run.iterations for run in self._record.runs)

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met, on every slice.

        It is false if the cap on iterations was reached first. The two-step method always ends with true.
        """
        return all(run.converged for run in self._record.runs)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Each `Constraint` with its bound, including those that were chosen automatically.

        `reconstruct` takes them back as its ``constraints``. Those of the default method only describe its images,
        and were not applied. For a stack this raises `InputError`, since each `slice` has its own.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan)
        >>> [constraint.energy for constraint in result.constraints]
        [45.0, 95.0]
        """
        return self._only_run("constraints").constraints

    @property
    def history(self) -> History:
        """The solver's convergence metrics by name, as a `History`.

        For a stack this raises `InputError`, since each `slice` has its own.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan)
        >>> int(result.history["iteration"][-1]) == result.iterations
        True
        """
        return self._only_run("history").history

    @property
    def fit(self) -> tuple[Fit, ...]:
        """How well the images explain the data, as one `Fit` for each channel.

        Each has the RMS in −ln transmission of the ``residual``, of its ``noise`` and ``smooth`` parts, and of the
        ``signal``. For a stack, these are taken over all slices.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan, "two-step")
        >>> [fit.residual < 0.1 * fit.signal for fit in result.fit]
        [True, True]
        """
        return pool_fits(self._record.runs)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that was corrected or is suspected, each as a `Finding` with ``kind``, ``text`` and ``is_corrected``.

        In a stack, the text of a finding that concerns one slice names that slice.
        """
        return all_findings(self._record)

    @property
    def corrections(self) -> tuple[str, ...]:
        """What was done to the readings, as the texts of those `findings` that are corrected."""
        return tuple(finding.text for finding in self.findings if finding.is_corrected)

    @property
    def provenance(self) -> Provenance:
        """How this result was made, as a `Provenance`: the ``scan_file``, the ``options`` and all ``warnings``."""
        return self._record.provenance

    @property
    def slices(self) -> int | None:
        """The number of slices of a stack. It is None for a single image, and for the volume of a cone beam."""
        return self._record.slices

    def slice(self, row: int) -> "Result":
        """Return the result of one slice of a stack. Of a stack on disk, only that slice is read.

        Parameters
        ----------
        row : int
            The slice's index along z, from 0 to ``slices - 1``.

        Returns
        -------
        Result
            A result with 2-D images, and with that slice's own `constraints`, `history` and `fit`.

        Raises
        ------
        InputError
            If this result is no stack, or has no such slice.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> channels = osp.paper_model("small", coarsen=4).channels
        >>> model = osp.SpectralModel(osp.image_space((32, 32, 2), 7.84), ["water", "bone"], channels)
        >>> stack = osp.reconstruct(osp.simulate(model, osp.paper_phantom("disc")), "two-step")
        >>> stack.slices
        2
        >>> stack.slice(1).space.shape
        (32, 32)
        """
        if whole("row", row, least=0) >= (self.slices or 0):
            raise InputError(f"there is no slice {row} in a result with {self.slices or 'no'} slices")
        return result_of(self._record.slice(row))

    def monochromatic(self, energy: float, unit: str = "1/cm") -> Element:
        """Return the virtual monochromatic image at an energy.

        With the basis images b_k and the attenuation μ_k of their materials, it is::

            f = Σ_k μ_k(energy) b_k,    or in HU:    1000 f / μ_water(energy) − 1000

        Parameters
        ----------
        energy : float
            The photon energy in keV.
        unit : str, optional
            ``"1/cm"`` (the default) or ``"HU"``.

        Returns
        -------
        element of `space`
            The image in that unit.

        Examples
        --------
        Water attenuates by 0.19 per cm at 70 keV, and the air in a corner has −1000 HU:

        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan, "two-step")
        >>> round(float(result.monochromatic(70.0).data[16, 16]), 2)
        0.19
        >>> float(result.monochromatic(70.0, "HU").data[0, 0])
        -1000.0
        """
        return self.space.element(derived.monochromatic(self.materials, stack_leaves(self.basis), energy, unit))

    def concentration(self, material: str) -> Element:
        """Return the partial density of a basis material, which is its basis image times its density.

        Parameters
        ----------
        material : str
            The name of one of `materials`.

        Returns
        -------
        element of `space`
            The image in mg/ml.

        Raises
        ------
        InputError
            If no basis material has that name.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan, "two-step")
        >>> round(float(result.concentration("water").data[16, 16]), -2)
        1000.0
        """
        return self.space.element(derived.concentration(self.materials, stack_leaves(self.basis), material))

    def virtual_non_contrast(
        self, energy: float, unit: str = "1/cm", *, without: Sequence[str] | None = None
    ) -> Element:
        """Return the `monochromatic` image without the contrast agents, or without the named materials.

        Parameters
        ----------
        energy : float
            The photon energy in keV.
        unit : str, optional
            ``"1/cm"`` (the default) or ``"HU"``.
        without : sequence of str, optional
            The names of the basis materials to leave out entirely. By default the contrast agents are left out, which
            are the materials with an absorption edge between 25 and 150 keV. Of one that is a solution, the solvent
            then stays.

        Returns
        -------
        element of `space`
            The image in that unit.

        Raises
        ------
        InputError
            If there is nothing to leave out, or a name is not that of a basis material.

        Examples
        --------
        Water with 10 mg/ml of iodine attenuates by 0.24 per cm at 70 keV, and water alone by 0.19:

        >>> import odl_spectral as osp
        >>> materials = ["water", osp.Material("iodine", density=0.01)]
        >>> scanner = osp.paper_model("small", coarsen=4)
        >>> model = osp.SpectralModel(scanner.space, materials, scanner.channels)
        >>> phantom = osp.Phantom(materials, [osp.Ellipse((0, 0), 100, (1, 0)), osp.Ellipse((0, 0), 40, (0, 1))])
        >>> result = osp.reconstruct(osp.simulate(model, phantom), "two-step")
        >>> round(float(result.monochromatic(70.0).data[16, 16]), 2)
        0.24
        >>> round(float(result.virtual_non_contrast(70.0).data[16, 16]), 2)
        0.19
        """
        left_out = derived.contrast_agents(self.materials) if without is None else without
        if not left_out:
            raise InputError("no basis material is a contrast agent; name the ones to remove with without=[...]")
        if isinstance(without, str):
            without = [without]
        image = derived.monochromatic(self.materials, stack_leaves(self.basis), energy, unit, without)
        return self.space.element(image)

    def fractions(self, materials: Sequence[Material | str]) -> dict[str, Element]:
        """Return the volume fractions of one more material than the basis has.

        Each material is expressed in the basis, as a column of C, by its mean attenuation under each channel's
        spectrum behind the object. The fractions f of a pixel with the basis values x then solve::

            C f = x,    Σ f = 1

        They are not clipped, so that means are unbiased. Unless air is one of the materials, they are 0 in air, and
        add up to the part that is filled at its border and in lung. If there are pixels that no mix of the materials
        explains, a `SpectralWarning` says where.

        Parameters
        ----------
        materials : sequence of Material or str
            The materials, or their names. The name of a basis material means that material.

        Returns
        -------
        dict of str to element of `space`
            Each material's image of fractions, by its name.

        Raises
        ------
        InputError
            If the number of materials is wrong, or one of them attenuates as a mix of the others does.

        References
        ----------
        P. R. S. Mendonça, P. Lamb and D. V. Sahani, "A flexible method for multi-material decomposition of
        dual-energy CT images", IEEE Trans. Med. Imaging 33, 99, 2014.

        Examples
        --------
        A disc that is 30 % fat and 70 % soft tissue:

        >>> import odl_spectral as osp
        >>> phantom = osp.Phantom(["adipose", "soft tissue"], [osp.Ellipse((0, 0), 100, (0.3, 0.7))])
        >>> result = osp.reconstruct(osp.simulate(osp.paper_model("small", coarsen=4), phantom))
        >>> fractions = result.fractions(["adipose", "soft tissue", "bone"])
        >>> round(float(fractions["adipose"].data[16, 16]), 1)
        0.3
        """
        images = stack_leaves(self.basis)
        fractions = np.empty((len(images) + 1, *images.shape[1:]), images.dtype)
        is_unexplained = np.empty(images.shape[1:], bool)
        # The slices of a stack are objects of their own, each with its own air and its own spectra behind it.
        for row, run in enumerate(self._record.runs):
            part = (..., row) if self._record.is_stack else (...,)
            mixture = Mixture(self.materials, materials, run.spectra)
            fractions[part] = mixture.fractions(images[part])
            is_unexplained[part] = mixture.find_unexplained(images[part])
        if is_unexplained.any():
            warn(describe_unexplained(mixture, is_unexplained, self.space.grid.coord_vectors))
        pairs = zip(mixture.materials, fractions, strict=True)
        return {material.name: self.space.element(image) for material, image in pairs}

    def electron_density(self) -> Element:
        """Return the number of electrons per volume, relative to water.

        Returns
        -------
        element of `space`
            The image, which is 1 in water and 0 in air.

        Raises
        ------
        InputError
            If a basis material comes from a table, so that its composition is unknown.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan, "two-step")
        >>> round(float(result.electron_density().data[16, 16]), 1)
        1.0
        """
        return self.space.element(derived.electron_density(self.materials, stack_leaves(self.basis)))

    def effective_atomic_number(self) -> Element:
        """Return the effective atomic number, by Mayneord's formula.

        With the share a_i of a pixel's electrons that belongs to the element of atomic number Z_i, it is::

            (Σ_i a_i Z_i^2.94)^(1 / 2.94)

        Returns
        -------
        element of `space`
            The image. It is 0 below a tenth of water's electron density, where it would be only noise.

        Raises
        ------
        InputError
            If a basis material comes from a table, so that its composition is unknown.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
        >>> result = osp.reconstruct(scan)
        >>> round(float(result.effective_atomic_number().data[16, 16]), 1)
        7.4
        """
        return self.space.element(derived.effective_atomic_number(self.materials, stack_leaves(self.basis)))

    def _only_run(self, attribute: str) -> Run:
        """Return the single run of a result that is no stack. The error for a stack names the wanted `attribute`."""
        if self._record.is_stack:
            raise InputError(f"each slice of a stack has its own {attribute}; use result.slice(row).{attribute}")
        return self._record.runs[0]


def record_of(result: Result) -> Record:
    """Return the record behind a result, and check that a user's argument is one."""
    if not isinstance(result, Result):
        raise InputError(f"result must come from reconstruct or load_result, not be a {type(result).__name__}")
    return result._record  # noqa: SLF001


def result_of(record: Record) -> Result:
    """Return a result that shows a record to the user."""
    return Result(**vars(record))
