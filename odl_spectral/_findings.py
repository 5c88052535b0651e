"""What was corrected or is suspected, by kind."""

import contextvars
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ._errors import warn


@dataclass(frozen=True)
class Finding:
    """Something about a scan that the user should know.

    Attributes
    ----------
    kind
        A few fixed words, such as ``"bad cell"``. The troubleshooting page lists them.
    text
        The same in plain words, which may change between releases.
    is_corrected
        Whether the readings were changed or left out for it.
    """

    kind: str
    text: str
    is_corrected: bool = False

    def at(self, where: str) -> "Finding":
        return replace(self, text=f"{where}: {self.text}")


_LISTENERS: contextvars.ContextVar[tuple[list[Finding], ...]] = contextvars.ContextVar("findings", default=())


@contextmanager
def noting_findings() -> Iterator[list[Finding]]:
    """A list that receives each finding that is reported inside."""
    found: list[Finding] = []
    token = _LISTENERS.set((*_LISTENERS.get(), found))
    try:
        yield found
    finally:
        _LISTENERS.reset(token)


def report(finding: Finding) -> None:
    """Warn of what is found while reading data, and let the result know of it."""
    for found in _LISTENERS.get():
        found.append(finding)
    warn(finding.text)


def condensed(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """One of each kind, which says how many more there are."""
    groups: dict[tuple[str, bool], list[Finding]] = {}
    for finding in dict.fromkeys(findings):
        groups.setdefault((finding.kind, finding.is_corrected), []).append(finding)
    return tuple(
        replace(first, text=f"{first.text} (and {len(more)} more like it)") if more else first
        for first, *more in groups.values()
    )
