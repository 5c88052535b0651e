"""Telling the user what was corrected or is suspected: findings, warnings, and the notes that a result keeps."""

import contextvars
import dataclasses
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ._errors import SpectralWarning


@dataclass(frozen=True)
class Finding:
    """Something about a scan that the user should know. `Result.findings` lists them.

    Parameters
    ----------
    kind : str
        A few fixed words for programs to test, such as ``"bad cell"``. The troubleshooting page lists them.
    text : str
        The same in plain words, with the cure if there is one. It may change between releases.
    is_corrected : bool, optional
        Whether the readings were changed or left out for it. The default is False.

    Examples
    --------
    A run that is cut short says so:

    >>> import warnings
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=4)
    >>> scan = osp.simulate(model, osp.paper_phantom("disc"), photons=1e6)
    >>> with warnings.catch_warnings(action="ignore"):
    ...     result = osp.reconstruct(scan, iterations=2)
    >>> [(finding.kind, finding.is_corrected) for finding in result.findings]
    [('not converged', False)]
    """

    kind: str
    text: str
    is_corrected: bool = False

    def at(self, where: str) -> "Finding":
        """Return this finding with a place in front of its text.

        Parameters
        ----------
        where : str
            The place, such as ``"slice 3"``.

        Returns
        -------
        Finding
            One of the same kind.
        """
        return dataclasses.replace(self, text=f"{where}: {self.text}")


@dataclass
class Notes:
    """The text of every warning, and every finding, that was given while notes were being taken."""

    warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


_OPEN_NOTES: contextvars.ContextVar[tuple[Notes, ...]] = contextvars.ContextVar("notes", default=())


@contextmanager
def taking_notes() -> Iterator[Notes]:
    """Note all warnings and findings that are given inside, whatever the program's warning filters do with them."""
    notes = Notes()
    token = _OPEN_NOTES.set((*_OPEN_NOTES.get(), notes))
    try:
        yield notes
    finally:
        _OPEN_NOTES.reset(token)


def warn(message: str) -> None:
    """Give a `SpectralWarning` that points at the line of the user's own code."""
    for notes in _OPEN_NOTES.get():
        notes.warnings.append(message)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(__package__):
        frame = frame.f_back
        level += 1
    warnings.warn(message, SpectralWarning, stacklevel=level)


def report(finding: Finding) -> None:
    """Warn of what is found while data are read, and let the result know of it."""
    for notes in _OPEN_NOTES.get():
        notes.findings.append(finding)
    warn(finding.text)


def condense(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return the first finding of each kind, whose text then says how many more there are."""
    groups: dict[tuple[str, bool], list[Finding]] = {}
    for finding in dict.fromkeys(findings):
        groups.setdefault((finding.kind, finding.is_corrected), []).append(finding)
    firsts = []
    for first, *others in groups.values():
        if others:
            first = dataclasses.replace(first, text=f"{first.text} (and {len(others)} more like it)")
        firsts.append(first)
    return tuple(firsts)
