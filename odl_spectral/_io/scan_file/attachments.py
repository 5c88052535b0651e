"""The files that are written beside a scan file, and that it names."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Attachments:
    """Files that wait to be written, so that none is written for a scan that a scan file cannot describe.

    Attributes
    ----------
    prefix
        What the name of each file that is added starts with.
    contents
        The text or the array of each file, by its whole name.
    """

    prefix: str
    contents: dict[str, str | np.ndarray] = field(default_factory=dict)

    def of_channel(self, channel: int) -> "Attachments":
        """Return the same collection, but with the channel's number in the names of the files that are added."""
        return Attachments(f"{self.prefix}{channel + 1}-", self.contents)

    def add(self, name: str, content: str | np.ndarray) -> str:
        """Keep a text or an array, and return the name that its file will have."""
        self.contents[self.prefix + name] = content
        return self.prefix + name

    def add_columns(self, name: str, title: str, *columns: Iterable[float]) -> str:
        """Keep columns of numbers as a text with all their digits, and return the name that its file will have."""
        lines = [f"# {title}"]
        for row in zip(*columns, strict=True):
            lines.append(" ".join(repr(float(number)) for number in row))
        return self.add(name, "\n".join(lines) + "\n")
