"""The command `odl-spectral`: it runs one of its commands, and reports mistakes in one line."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from .._errors import DivergenceError, InputError, SpectralWarning
from .arguments import build_parser

_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130  # as a shell reports SIGINT
_BROKEN_PIPE = 141  # as a shell reports SIGPIPE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the `arguments` name, by default those of the process, and return its exit status."""
    args = build_parser().parse_args(arguments)
    from .commands import COMMANDS  # only now, so that help and mistakes in the arguments come at once

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console's code page may lack γ
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpectralWarning)
        warnings.showwarning = _print_warning
        try:
            COMMANDS[args.command](args)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has seen enough, as with `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except (InputError, DivergenceError, MemoryError) as error:
            print(f"odl-spectral: error: {str(error) or 'out of memory'}", file=sys.stderr)
            return _BAD_INPUT if isinstance(error, InputError) else _FAILED
        except KeyboardInterrupt:
            _print_interruption(args)
            return _INTERRUPTED
    return 0


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Show a warning without the line of code that gave it."""
    print(f"warning: {message}", file=sys.stderr)


def _print_interruption(args: Namespace) -> None:
    """Say that the command was interrupted, and whether it can go on from there."""
    hint = "; run the same command to resume" if args.command in ("reconstruct", "sweep") else ""
    print(f"odl-spectral: interrupted{hint}", file=sys.stderr)
