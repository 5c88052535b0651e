"""The part of a scan file that another file settles."""

from dataclasses import dataclass, field

from ..._types import Toml


@dataclass
class Description:
    """What one file tells about a channel and its scanner, in the keys and units of a scan file.

    Files are named by `Path` objects. A key that a scan file needs may be left out or set to `MISSING`, and the user
    is then asked to fill it in.

    Attributes
    ----------
    channel, geometry, detector, image
        The scan file's tables of these names.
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
