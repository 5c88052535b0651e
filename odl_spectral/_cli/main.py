"""The command line's arguments, and how it reports mistakes."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._errors import DivergenceError, InputError, SpectralWarning, one_of
from .._operators.projectors import BACKENDS
from .._pipeline.options import METHODS, WEIGHTS
from .._version import __version__
from . import check, commands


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="odl-spectral", description="Spectral CT reconstruction.")
    parser.add_argument("--version", action="version", version=f"odl-spectral {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        function: Callable[[argparse.Namespace], None], source: str | None, output: str | None
    ) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(function.__name__, help=function.__doc__, description=function.__doc__)
        sub.set_defaults(run=function)
        if source:
            sub.add_argument(source, type=Path, metavar=source.upper(), help=f"the {source} file")
        if output:
            sub.add_argument("-o", "--output", type=Path, required=True, metavar=output, help="where to write")
            sub.add_argument("--overwrite", action="store_true", help="replace earlier output")
        return sub

    demo = command(commands.demo, None, "DIR")
    checker = command(check.check, "scan", None)
    single = command(commands.reconstruct, "scan", "DIR")
    many = command(commands.sweep, "scan", "DIR")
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
            "least squares with these weights, in place of the noise model",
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

    calibrate = command(commands.calibrate, "scan", "FILE")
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
    measure = command(commands.measure, "scan", None)
    measure.add_argument("result", type=Path, metavar="RESULT", help="its result file")
    measure.add_argument(
        "--circle",
        action="extend",
        nargs="+",
        required=True,
        metavar="X,Y,R",
        help="in mm; may be repeated. In a stack or a volume, X,Y,R,Z chooses the slice",
    )
    export = command(commands.export, "result", "DIR")
    export.add_argument(
        "--energy", type=float, nargs="+", default=[70.0], help="keV of the monochromatic images (default: 70)"
    )
    _choice(export, "--format", ("tiff", "dicom"), "of the files")
    init = command(commands.init, None, "FILE")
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
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console's code page may lack γ
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpectralWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            args.run(args)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has seen enough, as with `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (InputError, DivergenceError, MemoryError) as error:
            print(f"odl-spectral: error: {str(error) or 'out of memory'}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            hint = "; run the same command to resume" if args.run in (commands.reconstruct, commands.sweep) else ""
            print(f"odl-spectral: interrupted{hint}", file=sys.stderr)
            return 130
    return 0
