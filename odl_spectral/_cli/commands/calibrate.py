"""The command `calibrate`."""

from argparse import Namespace

import numpy as np

import odl_spectral as osp

from ..._errors import InputError, context
from ..._io.files import check_writable
from ..._io.formats.arrays import ArrayFile
from ..._io.formats.tables.slabs import read_slabs
from .values import parse_materials


def calibrate(args: Namespace) -> None:
    """Calibrate on a scan file, write the calibration, and print its terms."""
    check_writable(args.output, args.overwrite)
    if args.variable and not args.known:
        raise InputError("--variable names an array in the file of --known")
    fitted = _fit(osp.load_scan(args.scan), args)
    osp.save_calibration(fitted, args.output, overwrite=args.overwrite)
    for number, channel in enumerate(fitted.model.channels, start=1):
        assert channel.calibration is not None
        print(f"channel {number}: {_describe_terms(channel.calibration)}")
        unknown = _undetermined_effects(channel.calibration, channel.detector)
        if unknown:
            print(f"  this scan cannot tell its {' or '.join(unknown)}; state that under [detector] if you know it")
    print(f'wrote {args.output}; name it at the top of a scan file, as in calibration = "{args.output.name}"')


def _fit(scan: osp.Scan, args: Namespace) -> osp.Scan:
    """Calibrate with what the arguments say about the object."""
    if args.made_of:
        return osp.calibrate(scan, made_of=parse_materials(args.made_of))
    if args.slabs:
        return osp.calibrate(scan, slabs=read_slabs(args.slabs))
    known_basis = ArrayFile(args.known, args.variable).read()
    with context(args.known):
        return osp.calibrate(scan, known_basis)


def _describe_terms(calibration: osp.Calibration) -> str:
    """List the terms that are not zero, with one number for the object's scatter, and the count of fitted cells."""
    terms = {
        name: value for name, value in vars(calibration).items() if name not in ("energy", "deepest", "uncertainty")
    }
    terms["object_scatter"] = sum(share for share, _ in calibration.object_scatter)
    terms["cells"] = 0 if calibration.cells is None else np.size(calibration.cells[0])
    return ", ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in terms.items() if value)


def _undetermined_effects(calibration: osp.Calibration, detector: osp.Detector) -> list[str]:
    """Name the effects that the detector may have, and that are neither stated nor fitted."""
    names = []
    if calibration.blur is None and not detector.blur:
        names.append("blur")
    if calibration.pile_up is None and not detector.pile_up and detector.response == "counting":
        names.append("pile-up")
    return names
