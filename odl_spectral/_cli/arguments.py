"""The arguments of each command. Nothing heavy is imported here, so that help comes at once."""

import argparse
import re
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._choices import BACKENDS, METHODS, WEIGHTS
from .._errors import InputError, one_of
from .._version import __version__

_AMOUNT = re.compile(r"(?P<number>\d+\.?\d*(?:e\+?\d+)?|\.\d+) *(?P<prefix>[kmgt]?)(?P<binary>i?)b?")
_PREFIXES = ("", "k", "m", "g", "t")


class _Parser(ArgumentParser):
    """A parser that reports a mistake in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous with tomorrow's option.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -40,10,8 is a value and not an option

    def error(self, message: str) -> NoReturn:
        """Exit with the message, and without the usage."""
        self.exit(2, f"odl-spectral: error: {message} (see {self.prog} --help)\n")


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line. It sets `command` to the name of the chosen one."""
    parser = _Parser(prog="odl-spectral", description="Spectral CT reconstruction.")
    parser.add_argument("--version", action="version", version=f"odl-spectral {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (summary, add_arguments) in _COMMANDS.items():
        command = subparsers.add_parser(name, help=summary, description=summary)
        command.set_defaults(command=name)
        add_arguments(command)
    return parser


def _demo(command: ArgumentParser) -> None:
    """Add the arguments of `demo`."""
    _add_output(command, "DIR")
    _add_display_options(command)


def _check(command: ArgumentParser) -> None:
    """Add the arguments of `check`."""
    _add_input(command, "scan")
    _add_memory(command)
    _add_dtype(command)


def _reconstruct(command: ArgumentParser) -> None:
    """Add the arguments of `reconstruct`."""
    _add_input(command, "scan")
    _add_output(command, "DIR")
    command.add_argument(
        "--gamma", type=float, help="the paper's TV bound at 100 keV (default: smoothing chosen from the data)"
    )
    command.add_argument(
        "--constraint",
        action="append",
        metavar="KEY=VALUE,...",
        help="in place of --gamma, such as energy=50,gamma=300 or material=iodine,nonnegative=false; may be repeated",
    )
    command.add_argument("--cutoff", type=float, help="two-step: end of the Hann window, as a share of Nyquist")
    command.add_argument(
        "--smoothing",
        type=float,
        default=1.0,
        help="scales the automatic choice: 2 gives less noise, 0.5 more detail (default: 1)",
    )
    _add_solver_options(command)
    _add_display_options(command)


def _sweep(command: ArgumentParser) -> None:
    """Add the arguments of `sweep`."""
    _add_input(command, "scan")
    _add_output(command, "DIR")
    values = command.add_mutually_exclusive_group(required=True)
    values.add_argument("--smoothing", type=float, nargs="+", help="the values to try, such as 0.5 1 2")
    values.add_argument("--gamma", type=float, nargs="+", help="in its place, values of the paper's TV bound")
    _add_solver_options(command)
    _add_display_options(command)


def _calibrate(command: ArgumentParser) -> None:
    """Add the arguments of `calibrate`."""
    _add_input(command, "scan")
    _add_output(command, "FILE")
    known = command.add_mutually_exclusive_group(required=True)
    known.add_argument(
        "--made-of",
        nargs="+",
        metavar="MATERIAL",
        help="the uniform materials in the object, the bulk first: names, or tables as in a scan file",
    )
    known.add_argument(
        "--known", type=Path, metavar="FILE", help="the object's basis images, [material, x, y] or one [x, y]"
    )
    known.add_argument(
        "--slabs",
        type=Path,
        metavar="FILE",
        help="mm of each material in each view, under a row of their names; fits every cell",
    )
    command.add_argument("--variable", help="the array's name within the file of --known")


def _measure(command: ArgumentParser) -> None:
    """Add the arguments of `measure`."""
    _add_input(command, "scan")
    command.add_argument("result", type=Path, metavar="RESULT", help="its result file")
    command.add_argument(
        "--circle",
        action="extend",
        nargs="+",
        required=True,
        metavar="X,Y,R",
        help="in mm; may be repeated. In a stack or a volume, X,Y,R,Z chooses the slice",
    )
    _add_fractions(command)


def _export(command: ArgumentParser) -> None:
    """Add the arguments of `export`."""
    _add_input(command, "result")
    _add_output(command, "DIR")
    command.add_argument(
        "--energy", type=float, nargs="+", default=[70.0], help="keV of the monochromatic images (default: 70)"
    )
    _add_fractions(command)
    _add_choice(command, "--format", ("tiff", "dicom"), "of the files")
    _add_choice(command, "--unit", ("HU", "1/cm"), "of the monochromatic images")


def _init(command: ArgumentParser) -> None:
    """Add the arguments of `init`."""
    _add_output(command, "FILE")
    command.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="one for each channel: DXchange, NXtomo, Nikon .xtekct, or an array",
    )


#: Each command's summary, and what adds its arguments. `commands.COMMANDS` has what runs it.
_COMMANDS: dict[str, tuple[str, Callable[[ArgumentParser], None]]] = {
    "demo": ("Simulate a dual-energy scan, save it as a scan file, and reconstruct it with no options.", _demo),
    "init": ("Write a scan file from what a scanner's files state, with the rest marked for you.", _init),
    "check": ("Validate a scan file, and print what was understood, with estimates of memory and time.", _check),
    "reconstruct": ("Reconstruct a scan into result.h5 and pictures. The same command resumes a run.", _reconstruct),
    "sweep": ("Reconstruct a scan for several values of smoothing or gamma, and draw them in sweep.png.", _sweep),
    "calibrate": (
        "Fit spectra, scatter and thresholds to a scan of named materials, a known object or slabs.",
        _calibrate,
    ),
    "measure": ("Print each material's mean in circles, in mg/ml, with its standard error.", _measure),
    "export": (
        "Write a result's images as TIFF or DICOM files: concentrations, monochromatic images and more.",
        _export,
    ),
}


def _add_input(command: ArgumentParser, kind: str) -> None:
    """Add the scan file or the result file that a command reads."""
    command.add_argument(kind, type=Path, metavar=kind.upper(), help=f"the {kind} file")


def _add_output(command: ArgumentParser, metavar: str) -> None:
    """Add the file or the folder that a command writes."""
    command.add_argument("-o", "--output", type=Path, required=True, metavar=metavar, help="where to write")
    command.add_argument("--overwrite", action="store_true", help="replace earlier output")


def _add_solver_options(command: ArgumentParser) -> None:
    """Add the options that `reconstruct` and `sweep` have in common."""
    command.add_argument("--bin", type=int, default=1, help="a quick look, with cells and pixels so many times wider")
    _add_memory(command)
    _add_choice(command, "--method", METHODS, "the solver")
    command.add_argument("--iterations", type=int, help="the most to run (default: 2000)")
    command.add_argument("--tolerance", type=float, help="of the stopping rule; 0 turns it off (default: 5e-4)")
    _add_choice(
        command,
        "--weights",
        WEIGHTS,
        "least squares with such weights, or the noise model and the corrections beside a given bound",
        has_default=False,
    )
    command.add_argument(
        "--support", default="circle", metavar="circle|none|FILE", help="the pixels that may be non-zero"
    )
    command.add_argument(
        "--no-corrections", dest="corrections", action="store_false", help="leave the readings as they are"
    )
    _add_choice(command, "--backend", BACKENDS, "the projector")
    command.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to spread slices and sweeps over")
    _add_dtype(command)


def _add_display_options(command: ArgumentParser) -> None:
    """Add the options for what is shown while and after a scan is reconstructed."""
    command.add_argument("--energy", type=float, default=70.0, help="keV of the pictures (default: 70)")
    command.add_argument("--quiet", action="store_true", help="show no progress bar")


def _add_memory(command: ArgumentParser) -> None:
    """Add the limit on memory."""
    command.add_argument("--memory", type=_parse_bytes, help="such as 4GB (default: most of what is free)")


def _add_dtype(command: ArgumentParser) -> None:
    """Add the choice of precision."""
    _add_choice(command, "--dtype", ("float32", "float64"), "the precision")


def _add_fractions(command: ArgumentParser) -> None:
    """Add the materials whose volume fractions are wanted."""
    command.add_argument(
        "--fractions",
        nargs="+",
        metavar="MATERIAL",
        help="volume fractions of one more material than the result has: names, or tables as in a scan file",
    )


def _add_choice(
    command: ArgumentParser, flag: str, options: Sequence[str], meaning: str, has_default: bool = True
) -> None:
    """Add a flag that takes one of `options` in any letter case. Its default, if it has one, is the first."""

    def parse_option(value: str) -> str:
        """Return the option that the value names, or suggest the nearest."""
        try:
            return one_of("it", value, options)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error).removeprefix("it ")) from None

    if has_default:
        meaning += " (default: %(default)s)"
    command.add_argument(
        flag, type=parse_option, choices=options, default=options[0] if has_default else None, help=meaning
    )


def _parse_bytes(text: str) -> float:
    """Return the bytes in an amount such as 4GB, 500M or 2GiB."""
    amount = _AMOUNT.fullmatch(text.lower())
    if amount is None:
        raise argparse.ArgumentTypeError(f"must be an amount such as 4GB or 500MB, not '{text}'")
    base = 1024 if amount["binary"] else 1000
    return float(amount["number"]) * base ** _PREFIXES.index(amount["prefix"])
