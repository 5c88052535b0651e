"""What a reconstruction found, as plain values. Files, pictures and `Result` all read this."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._diagnostics.fit import Fit
from .._findings import Finding, condense
from .._odl.spaces import plain_space
from .._physics.materials import Material
from .._solvers.constraints import Constraint
from .._solvers.history import History
from .._types import ImageSpace


class Images(Protocol):
    """Basis images are an array ``[material, *image]``, or something on disk that is indexed like one."""

    def __getitem__(self, index: Any, /) -> np.ndarray:
        """Return the part of the images that a NumPy index selects."""


@dataclass(frozen=True)
class VolumeInParts:
    """The `Images` of a volume that is the sum of parts, which are fetched one at a time.

    Attributes
    ----------
    cuts
        The slices along z that each part covers, by the part's number.
    fetch
        A function that returns the images ``[material, x, y, z]`` of the part with a given number.
    """

    cuts: Mapping[int, slice]
    fetch: Callable[[int], np.ndarray]

    def add_to(self, total: Any) -> None:
        """Add all parts to an array of zeros ``[material, x, y, z]``, which may be on disk."""
        for number, cut in self.cuts.items():
            total[..., cut] += self.fetch(number)

    def __getitem__(self, index: Any, /) -> np.ndarray:
        """Assemble the whole volume in memory, and return what the index selects."""
        first_part = self.fetch(min(self.cuts))
        slices = max(cut.stop for cut in self.cuts.values())
        total = np.zeros((*first_part.shape[:-1], slices), first_part.dtype)
        self.add_to(total)
        return total[index]


@dataclass(frozen=True, eq=False)
class Run:
    """How the solver ended on one slice or volume.

    Attributes
    ----------
    iterations, converged, constraints, history, fit, findings
        What the properties of `Result` with these names report.
    signature
        A few numbers that tell the run's scan from any other. Results before format 3 have none.
    spectra
        An array ``[1 + channel, node]`` of energies in keV, and then of the share of its signal that each channel
        detects at those behind the object. Volume fractions are computed under these spectra.
    """

    iterations: int
    converged: bool
    constraints: tuple[Constraint, ...]
    history: History
    fit: tuple[Fit, ...]
    findings: tuple[Finding, ...] = ()
    signature: np.ndarray | None = None
    spectra: np.ndarray | None = None

    @property
    def epsilon(self) -> float | None:
        """The discretisation error ε at which the default method ended, or None after any other solver."""
        return float(self.history["epsilon"][-1]) if "epsilon" in self.history else None


@dataclass(frozen=True)
class Provenance:
    """How a result was made, as `Result.provenance` gives it.

    It is saved with the result. A result from a file that holds no provenance has the defaults.

    Parameters
    ----------
    scan_file : str or None, optional
        The text of the scan file, if the scan came from one. Default: None.
    options : mapping of str to plain values, optional
        The options of `reconstruct` by name, with the defaults that it filled in. Default: none.
    warnings : tuple of str, optional
        The text of every warning that was given while the scan was read and reconstructed. Default: none.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"))
    >>> provenance = osp.reconstruct(scan, "two-step").provenance
    >>> provenance.options["method"]
    'two-step'
    >>> provenance.warnings
    ()
    >>> provenance.scan_file is None
    True
    """

    scan_file: str | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass(eq=False)
class Record:
    """All that a reconstruction found.

    Attributes
    ----------
    space, materials, method, provenance
        What the attributes of `Result` with these names report.
    images
        The basis images, which may still be on disk.
    runs
        One run for each slice of a stack, and otherwise a single one.
    residuals
        Each channel's model − data ``[view, bin]``, for the middle slice or detector row.
    is_stack
        Whether the slices were reconstructed as independent problems.
    findings
        The findings that belong to no single run.
    """

    space: ImageSpace
    materials: tuple[Material, ...]
    method: str
    images: Images
    runs: tuple[Run, ...]
    residuals: Sequence[np.ndarray]
    is_stack: bool = False
    provenance: Provenance = dataclasses.field(default_factory=Provenance)
    findings: tuple[Finding, ...] = ()

    @property
    def slices(self) -> int | None:
        """Return the number of slices of a stack, or None if this is no stack."""
        return len(self.runs) if self.is_stack else None

    def slice(self, row: int) -> "Record":
        """Return the record of one slice of a stack. Only the middle one has residuals."""
        is_middle = row == len(self.runs) // 2
        return dataclasses.replace(
            self,
            space=plain_space(self.space, 2),
            images=np.array(self.images[..., row]),
            runs=(self.runs[row],),
            residuals=self.residuals if is_middle else [],
            is_stack=False,
        )


def all_findings(record: Record) -> tuple[Finding, ...]:
    """Return the record's own findings, and then those of its runs."""
    return (*record.findings, *_run_findings(record.runs, record.is_stack))


def run_messages(runs: Sequence[Run], is_stack: bool) -> list[str]:
    """Return the texts to warn of for these runs, with one for each kind of finding."""
    return [finding.text for finding in condense(_run_findings(runs, is_stack))]


def _run_findings(runs: Sequence[Run], is_stack: bool) -> list[Finding]:
    """Return the findings of all runs. In a stack, each names its slice."""
    findings = []
    for row, run in enumerate(runs):
        for finding in run.findings:
            findings.append(finding.at(f"slice {row}") if is_stack else finding)
    return findings


def pool_fits(runs: Sequence[Run]) -> tuple[Fit, ...]:
    """Return each channel's fit, with every value the RMS over those runs that have a fit."""
    values = []  # [run, channel, field]
    for run in runs:
        if run.fit:
            values.append([dataclasses.astuple(fit) for fit in run.fit])
    pooled = np.sqrt(np.square(values).mean(axis=0))
    return tuple(Fit(*fields) for fields in pooled.tolist())


def join_runs(parts: Sequence[Run]) -> Run:
    """Return the run of a volume, from the runs of its parts. The history is the middle part's."""
    middle = parts[len(parts) // 2]
    known_spectra = [part.spectra for part in (middle, *parts) if part.spectra is not None]
    return Run(
        iterations=max(part.iterations for part in parts),
        converged=all(part.converged for part in parts),
        constraints=_add_up_bounds(middle.constraints, parts),
        history=middle.history,
        fit=pool_fits(parts),
        findings=condense(_run_findings(parts, is_stack=False)),
        spectra=known_spectra[0] if known_spectra else None,
    )


def _add_up_bounds(constraints: Sequence[Constraint], parts: Sequence[Run]) -> tuple[Constraint, ...]:
    """Return the constraints with each bound on the total variation summed over the parts, if they have one."""
    joined = []
    for index, constraint in enumerate(constraints):
        total = sum(part.constraints[index].gamma or 0.0 for part in parts)
        joined.append(dataclasses.replace(constraint, gamma=total or constraint.gamma))
    return tuple(joined)
