"""The command `init`."""

from argparse import Namespace

from ..._findings import warn
from ..._io.files import check_writable, write_atomically
from ..._io.foreign.describe import describe_file
from ..._io.foreign.template import draft_scan_file
from ..._io.formats.section import MISSING


def init(args: Namespace) -> None:
    """Write a scan file from what a scanner's files state, with the rest marked for the user."""
    check_writable(args.output, args.overwrite)
    descriptions = [describe_file(path) for path in args.files]
    for path, description in zip(args.files, descriptions, strict=True):
        if description.unused:
            warn(f"{path}: these entries may move the geometry, and were not used: {'; '.join(description.unused)}")
    text = draft_scan_file(descriptions, args.output.parent)
    with write_atomically(args.output, args.overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
    print(f'wrote {args.output}; fill in each "{MISSING}", and run odl-spectral check {args.output}')
