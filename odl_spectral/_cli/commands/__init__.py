"""What each command does with its parsed arguments."""

from .calibrate import calibrate
from .check import check
from .export import export
from .init import init
from .measure import measure
from .reconstruct import demo, reconstruct, sweep

COMMANDS = {
    command.__name__: command for command in (demo, init, check, reconstruct, sweep, calibrate, measure, export)
}
