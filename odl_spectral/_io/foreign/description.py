"""The part of a scan file that another file settles."""

from dataclasses import dataclass, field

from ..._types import Toml


@dataclass
class Description:
    """Tables of a scan file. Paths in them are `Path` objects.

    Attributes
    ----------
    notes
        Comments, by the key beside which they go.
    unused
        Entries of the file that may move the geometry, and for which the tables do not allow.
    """

    channel: dict[str, Toml]
    geometry: dict[str, Toml] = field(default_factory=dict)
    detector: dict[str, Toml] = field(default_factory=dict)
    image: dict[str, Toml] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
