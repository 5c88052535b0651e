"""The table of the scanners' files that `init` understands, and the choice among them."""

from collections.abc import Callable
from pathlib import Path

from ..._errors import context
from ..files import check_exists
from .bare_array import describe_bare_array
from .description import Description
from .dxchange import describe_dxchange
from .nikon import describe_nikon
from .nxtomo import describe_nxtomo

#: Each function describes the files of its own format, and returns None for any other. The first description counts.
DESCRIBERS: list[Callable[[Path], Description | None]] = [
    describe_nikon,
    describe_dxchange,
    describe_nxtomo,  # after DXchange, because it takes any HDF5 file that has frames and their angles
]


def describe_file(path: Path) -> Description:
    """Describe a file by what its format states about the scan, or else by what its values show."""
    with context(path):
        check_exists(path)
        for describe in DESCRIBERS:
            description = describe(path)
            if description is not None:
                return description
    return describe_bare_array(path)
