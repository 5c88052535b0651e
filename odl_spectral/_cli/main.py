"""The command line's arguments, and how it reports mistakes."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._choices import BACKENDS, METHODS, WEIGHTS
from .._errors import DivergenceError, InputError, SpectralWarning, one_of
from .._version import __version__

_COMMANDS = {
    "demo": "Simulate a dual-energy scan, save it as a scan file, and reconstruct it with no options.",
    "init": "Write a scan file from what a scanner's files state, with the rest marked for you.",
    "check": "Validate a scan file, and print what was understood, with estimates of memory and time.",
    "reconstruct": "Reconstruct a scan into result.h5 and pictures. The same command resumes a run.",
    "sweep": "Reconstruct a scan for several values of smoothing or gamma, and draw them in sweep.png.",
    "calibrate": "Fit spectra, scatter and thresholds to a scan of named materials, a known object or slabs.",
    "measure": "Print each material's mean in circles, in mg/ml, with its standard error.",
    "export": "Write a result's images as TIFF or DICOM files: concentrations, monochromatic images and more.",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous with tomorrow's option.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -40,10,8 is a value and not an option

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"odl-spectral: error: {message} (see {self.prog} --help)\n")


def _choice(
    parser: argparse.ArgumentParser, flag: str, options: Sequence[str], meaning: str, has_default: bool = True
) -> None:
    """An option whose default is the first of `options`."""

    def checked(value: str) -> str:
        try:
            return one_of("it", value, options)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error).removeprefix("it ")) from None

    parser.add_argument(
        flag,
        type=checked,
        choices=options,
        default=options[0] if has_default else None,
        help=meaning + " (default: %(default)s)" * has_default,
    )


def _bytes(text: str) -> float:
    if not (found := re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+) *([kmgt]?)(i?)b?", text.lower())):
        raise argparse.ArgumentTypeError(f"must be an amount such as 4GB or 500MB, not '{text}'")
    power = " kmgt".index(found[2] or " ")
    return float(found[1]) * (1024 if found[3] else 1000) ** power


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="odl-spectral", description="Spectral CT reconstruction.")
    parser.add_argument("--version", action="version", version=f"odl-spectral {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, source: str | None, output: str | None) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=_COMMANDS[name], description=_COMMANDS[name])
        sub.set_defaults(command=name)
        if source:
            sub.add_argument(source, type=Path, metavar=source.upper(), help=f"the {source} file")
        if output:
            sub.add_argument("-o", "--output", type=Path, required=True, metavar=output, help="where to write")
            sub.add_argument("--overwrite", action="store_true", help="replace earlier output")
        return sub

    demo = command("demo", None, "DIR")
    checker = command("check", "scan", None)
    single = command("reconstruct", "scan", "DIR")
    many = command("sweep", "scan", "DIR")
    single.add_argument(
        "--gamma", type=float, help="the paper's TV bound at 100 keV (default: smoothing chosen from the data)"
    )
    single.add_argument(
        "--constraint",
        action="append",
        metavar="KEY=VALUE,...",
        help="in place of --gamma, such as energy=50,gamma=300 or material=iodine,nonnegative=false; may be repeated",
    )
    single.add_argument("--cutoff", type=float, help="two-step: end of the Hann window, as a share of Nyquist")
    single.add_argument(
        "--smoothing",
        type=float,
        default=1.0,
        help="scales the automatic choice: 2 gives less noise, 0.5 more detail (default: 1)",
    )
    for sub in (single, many):
        sub.add_argument("--bin", type=int, default=1, help="a quick look, with cells and pixels so many times wider")
    for sub in (checker, single, many):
        sub.add_argument("--memory", type=_bytes, help="such as 4GB (default: most of what is free)")
    values = many.add_mutually_exclusive_group(required=True)
    values.add_argument("--smoothing", type=float, nargs="+", help="the values to try, such as 0.5 1 2")
    values.add_argument("--gamma", type=float, nargs="+", help="in its place, values of the paper's TV bound")
    for sub in (single, many):
        _choice(sub, "--method", METHODS, "the solver")
        sub.add_argument("--iterations", type=int, help="the most to run (default: 2000)")
        sub.add_argument("--tolerance", type=float, help="of the stopping rule; 0 turns it off (default: 5e-4)")
        _choice(
            sub,
            "--weights",
            WEIGHTS,
            "least squares with such weights, or the noise model and the corrections beside a given bound",
            has_default=False,
        )
        sub.add_argument(
            "--support", default="circle", metavar="circle|none|FILE", help="the pixels that may be non-zero"
        )
        sub.add_argument(
            "--no-corrections", dest="corrections", action="store_false", help="leave the readings as they are"
        )
        _choice(sub, "--backend", BACKENDS, "the projector")
        sub.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to spread slices and sweeps over")
    for sub in (checker, single, many):
        _choice(sub, "--dtype", ("float32", "float64"), "the precision")
    for sub in (demo, single, many):
        sub.add_argument("--energy", type=float, default=70.0, help="keV of the pictures (default: 70)")
        sub.add_argument("--quiet", action="store_true", help="show no progress bar")

    calibrate = command("calibrate", "scan", "FILE")
    source = calibrate.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--made-of",
        nargs="+",
        metavar="MATERIAL",
        help="the uniform materials in the object, the bulk first: names, or tables as in a scan file",
    )
    source.add_argument(
        "--known", type=Path, metavar="FILE", help="the object's basis images, [material, x, y] or one [x, y]"
    )
    source.add_argument(
        "--slabs",
        type=Path,
        metavar="FILE",
        help="mm of each material in each view, under a row of their names; fits every cell",
    )
    calibrate.add_argument("--variable", help="the array's name within the file of --known")
    measure = command("measure", "scan", None)
    measure.add_argument("result", type=Path, metavar="RESULT", help="its result file")
    measure.add_argument(
        "--circle",
        action="extend",
        nargs="+",
        required=True,
        metavar="X,Y,R",
        help="in mm; may be repeated. In a stack or a volume, X,Y,R,Z chooses the slice",
    )
    export = command("export", "result", "DIR")
    export.add_argument(
        "--energy", type=float, nargs="+", default=[70.0], help="keV of the monochromatic images (default: 70)"
    )
    for sub in (measure, export):
        sub.add_argument(
            "--fractions",
            nargs="+",
            metavar="MATERIAL",
            help="volume fractions of one more material than the result has: names, or tables as in a scan file",
        )
    _choice(export, "--format", ("tiff", "dicom"), "of the files")
    init = command("init", None, "FILE")
    init.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="one for each channel: DXchange, NXtomo, Nikon .xtekct, or an array",
    )
    _choice(export, "--unit", ("HU", "1/cm"), "of the monochromatic images")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    from . import check, commands  # only now, so that help and mistakes in the arguments come at once

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console's code page may lack γ
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpectralWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            getattr(check if args.command == "check" else commands, args.command)(args)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has seen enough, as with `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (InputError, DivergenceError, MemoryError) as error:
            print(f"odl-spectral: error: {str(error) or 'out of memory'}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            hint = "; run the same command to resume" if args.command in ("reconstruct", "sweep") else ""
            print(f"odl-spectral: interrupted{hint}", file=sys.stderr)
            return 130
    return 0
