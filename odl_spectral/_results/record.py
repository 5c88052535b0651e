"""What a reconstruction found, as plain values. Files, pictures and `Result` all read this."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._diagnostics.fit import Fit
from .._findings import Finding, condensed
from .._odl.spaces import plain_space
from .._physics.materials import Material
from .._solvers.constraints import Constraint
from .._solvers.history import History
from .._types import ImageSpace


class Images(Protocol):
    """An array ``[material, *image]``, or something on disk that is indexed like one."""

    def __getitem__(self, index: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Slabs:
    """The `Images` of a volume that is the sum of parts: each one's slices by its number, and what fetches it."""

    cuts: Mapping[int, slice]
    fetch: Callable[[int], np.ndarray]

    def add_to(self, total: Any) -> None:
        """`total` is an array of zeros, or one on disk."""
        for n, cut in self.cuts.items():
            total[..., cut] += self.fetch(n)

    def __getitem__(self, index: Any, /) -> np.ndarray:
        like = self.fetch(min(self.cuts))
        self.add_to(total := np.zeros((*like.shape[:-1], max(cut.stop for cut in self.cuts.values())), like.dtype))
        return total[index]


@dataclass(frozen=True, eq=False)
class Run:
    """How the solver ended on one slice or volume."""

    iterations: int
    converged: bool
    constraints: tuple[Constraint, ...]
    history: History
    fit: tuple[Fit, ...]
    findings: tuple[Finding, ...] = ()
    signature: np.ndarray | None = None  # of its scan; results before format 3 have none
    spectra: np.ndarray | None = None  # energies, then what each channel detects of them behind the object


@dataclass(frozen=True)
class Provenance:
    """How a result was made. One from before these were kept has None and nothing.

    Attributes
    ----------
    scan_file
        The text of the scan file, if the scan came from one.
    options
        Those of `reconstruct`, as plain values.
    warnings
        All that were given while the scan was read and reconstructed.
    """

    scan_file: str | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass(eq=False)
class Record:
    """`runs` has one entry for each slice of a stack, and `residuals` belong to the middle one."""

    space: ImageSpace
    materials: tuple[Material, ...]
    method: str
    images: Images
    runs: tuple[Run, ...]
    residuals: Sequence[np.ndarray]
    is_stack: bool = False
    provenance: Provenance = dataclasses.field(default_factory=Provenance)
    findings: tuple[Finding, ...] = ()  # those that belong to no single run

    @property
    def slices(self) -> int | None:
        return len(self.runs) if self.is_stack else None

    def slice(self, row: int) -> "Record":
        return dataclasses.replace(
            self,
            space=plain_space(self.space, 2),
            images=np.array(self.images[..., row]),
            runs=(self.runs[row],),
            residuals=self.residuals if row == len(self.runs) // 2 else [],
            is_stack=False,
        )


def run_findings(runs: Sequence[Run], is_stack: bool) -> list[Finding]:
    return [f.at(f"slice {row}") if is_stack else f for row, run in enumerate(runs) for f in run.findings]


def run_messages(runs: Sequence[Run], is_stack: bool) -> list[str]:
    return [finding.text for finding in condensed(run_findings(runs, is_stack))]


def all_findings(record: Record) -> tuple[Finding, ...]:
    return (*record.findings, *run_findings(record.runs, record.is_stack))


def pooled_fit(runs: Sequence[Run]) -> tuple[Fit, ...]:
    squares = np.square([[dataclasses.astuple(fit) for fit in run.fit] for run in runs if run.fit])
    return tuple(Fit(*values) for values in np.sqrt(squares.mean(axis=0)).tolist())


def joined_run(runs: Sequence[Run]) -> Run:
    """Of a volume, from those of its parts. The history is the middle part's."""
    middle = runs[len(runs) // 2]
    bounds = [
        dataclasses.replace(bound, gamma=sum(run.constraints[n].gamma or 0.0 for run in runs) or bound.gamma)
        for n, bound in enumerate(middle.constraints)
    ]
    return Run(
        max(run.iterations for run in runs),
        all(run.converged for run in runs),
        tuple(bounds),
        middle.history,
        pooled_fit(runs),
        condensed(finding for run in runs for finding in run.findings),
        spectra=next((run.spectra for run in (middle, *runs) if run.spectra is not None), None),
    )
