"""The outcome of a reconstruction."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import odl

from .._diagnostics.fit import Fit
from .._errors import InputError, size_text, warn, whole
from .._findings import Finding
from .._physics.materials import Material
from .._solvers.constraints import Constraint
from .._solvers.elements import stacked
from .._solvers.history import History
from .._types import Element, ImageSpace
from . import derived
from .fractions import Mixture, hardened, outside_message
from .record import Provenance, Record, Run, all_findings, pooled_fit


class Result:
    """Basis images, how they were found, and the images that follow from them.

    `reconstruct`, `sweep` and `load_result` make results; the constructor is not public. All images are ODL
    elements of `space`; their arrays are ``image.data``.

    Attributes
    ----------
    space, materials, method
        As in the reconstruction.
    """

    def __init__(self, space: ImageSpace, materials: Sequence[Material], method: str, *rest: Any, **named: Any) -> None:
        self.space, self.materials, self.method = space, tuple(materials), method
        self._record = Record(space, self.materials, method, *rest, **named)

    @functools.cached_property
    def basis(self) -> Element:
        """One image per material, an element of the model's domain. A stack on disk is read whole."""
        self._record.images = np.ascontiguousarray(self._record.images[...])
        return odl.ProductSpace(self.space, len(self.materials)).element(self._record.images, copy=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "basis"}

    @property
    def iterations(self) -> int:
        """How many were run; for a stack, on the slice that took most."""
        return max(run.iterations for run in self._record.runs)

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met, on every slice. The two-step method always ends with true."""
        return all(run.converged for run in self._record.runs)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints with their bounds, chosen ones included. `reconstruct` takes them back.

        Those of the default method only describe its images, and were not applied.
        """
        return self._only_run("constraints").constraints

    @property
    def history(self) -> History:
        return self._only_run("history").history

    @property
    def fit(self) -> tuple[Fit, ...]:
        """For each channel the RMS of the `residual`, of its `noise` and `smooth` parts, and of the `signal`."""
        return pooled_fit(self._record.runs)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that was corrected or is suspected. Each has a `kind`, a `text` and `is_corrected`."""
        return all_findings(self._record)

    @property
    def corrections(self) -> tuple[str, ...]:
        """What was done to the readings: the texts of the `findings` that are corrected."""
        return tuple(finding.text for finding in self.findings if finding.is_corrected)

    @property
    def provenance(self) -> Provenance:
        """How this was made: the `scan_file`'s text, the `options`, and all `warnings`."""
        return self._record.provenance

    @property
    def slices(self) -> int | None:
        """The number of slices of a stack, and None for any other result."""
        return self._record.slices

    def slice(self, row: int) -> "Result":
        """The result of one slice of a stack."""
        if whole("row", row, least=0) >= (self.slices or 0):
            raise InputError(f"there is no slice {row} in a result with {self.slices or 'no'} slices")
        return result_of(self._record.slice(row))

    def _only_run(self, name: str) -> Run:
        if self._record.is_stack:
            raise InputError(f"each slice of a stack has its own {name}; use result.slice(row).{name}")
        return self._record.runs[0]

    def _derive(self, quantity: Callable[..., np.ndarray], *args: object) -> Element:
        return self.space.element(quantity(self.materials, stacked(self.basis), *args))

    def monochromatic(self, energy: float, unit: str = "1/cm") -> Element:
        """The image at `energy` keV, in ``"1/cm"`` or ``"HU"``."""
        return self._derive(derived.monochromatic, energy, unit)

    def concentration(self, material: str) -> Element:
        """A basis material's partial density in mg/ml."""
        return self._derive(derived.concentration, material)

    def virtual_non_contrast(
        self, energy: float, unit: str = "1/cm", *, without: Sequence[str] | None = None
    ) -> Element:
        """`monochromatic` without the named materials: by default, without the contrast agents.

        Those have an edge above 25 keV. Of one that is a solution, the solvent stays.
        """
        if not (derived.contrast_agents(self.materials) if without is None else without):
            raise InputError("no basis material is a contrast agent; name the ones to remove with without=[...]")
        return self._derive(derived.monochromatic, energy, unit, [without] if isinstance(without, str) else without)

    def fractions(self, materials: Sequence[Material | str]) -> dict[str, Element]:
        """By name, the volume fractions of one more material than the basis has. They add up to one.

        Unless air is one of them, they are 0 in air, and add up to the part that is filled at its border and in lung.
        They are not clipped, so that means are unbiased. Pixels that no mix explains give a warning that says where.
        """
        mixture, images = mixture_of(self._record, materials), stacked(self.basis)
        if (outside := mixture.outside(images)).any():
            warn(outside_message(mixture, outside, self.space.grid.coord_vectors))
        pairs = zip(mixture.materials, mixture.fractions(images), strict=True)
        return {material.name: self.space.element(image) for material, image in pairs}

    def electron_density(self) -> Element:
        """Electrons per volume, relative to water."""
        return self._derive(derived.electron_density)

    def effective_atomic_number(self) -> Element:
        """(Σ_i a_i Z_i^2.94)^(1/2.94) over electron fractions a_i; 0 below a tenth of water's electron density."""
        return self._derive(derived.effective_atomic_number)

    def __repr__(self) -> str:
        names = [material.name for material in self.materials]
        return (
            f"Result({size_text(self.space.shape)} images of {names}, method={self.method!r}, "
            f"iterations={self.iterations}, converged={self.converged})"
        )


def mixture_of(record: Record, materials: Sequence[Material | str], is_hardened: bool = False) -> Mixture:
    spectra = record.runs[len(record.runs) // 2].spectra
    return Mixture(record.materials, materials, hardened(spectra) if is_hardened else spectra)


def record_of(result: Result) -> Record:
    if not isinstance(result, Result):
        raise InputError(f"result must come from reconstruct or load_result, not be a {type(result).__name__}")
    return result._record  # noqa: SLF001


def result_of(record: Record) -> Result:
    return Result(**vars(record))
