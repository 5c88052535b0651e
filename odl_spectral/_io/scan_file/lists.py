"""Lists of numbers, angles and ranges of indices, in the forms that a scan file gives them."""

from pathlib import Path

import numpy as np

from ..._errors import InputError, context, finite, finite_array, one_of, whole
from ..._types import Toml
from ..formats.section import Section, parse_array_file

_SUSPECT_SPAN = 4 * np.pi + 0.1  # angles that span fewer "degrees" are more likely up to two turns in radians
_FEWEST_JUDGED_ANGLES = 4  # of fewer, the span says nothing about the unit


def is_number(value: Toml) -> bool:
    """Tell whether a value is a number. To Python true and false are numbers too, but not here."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_progression(value: Toml) -> bool:
    """Tell whether a list is given as ``{start, step}``, so that its length must come from elsewhere."""
    return isinstance(value, dict) and "file" not in value


def parse_list(key: str, value: Toml, folder: Path, count: int = 0) -> np.ndarray:
    """Return the numbers that a key gives in brackets, in a file, or as `count` terms of ``{start, step}``.

    Angles alone may have a `unit`, which `angles_in_radians` reads. They may also have a step of zero, because slabs
    are scanned with the stage at rest.
    """
    are_angles = key == "angles"
    extra_keys = ("unit",) if are_angles else ()
    with context(key):
        if isinstance(value, list):
            if not all(is_number(entry) for entry in value):
                raise InputError("the list must hold only numbers")
            return finite_array("the list", value)

        if is_progression(value):
            section = Section(value, ("start", "step", *extra_keys), folder)
            step = finite("step", section["step"])
            if step == 0 and not are_angles:
                raise InputError("step must not be 0")
            return finite("start", section["start"]) + step * np.arange(count)

        file = parse_array_file(value, folder, extra_keys)
        return finite_array(str(file.path), file.read_list())


def angles_in_radians(angles: np.ndarray, value: Toml) -> np.ndarray:
    """Convert the `angles` that were parsed from this `value`. They are in degrees unless it states a unit."""
    if isinstance(value, dict) and "unit" in value:
        unit = one_of("angles: unit", value["unit"], ("degrees", "radians"))
        return angles if unit == "radians" else np.radians(angles)
    if angles.size >= _FEWEST_JUDGED_ANGLES and 0 < np.ptp(angles) < _SUSPECT_SPAN:
        raise InputError(
            f"angles span only {np.ptp(angles):.3g} degrees, which looks like radians; give degrees, or say "
            'unit = "radians" (or "degrees") as in angles = {file = "angles.txt", unit = "radians"}'
        )
    return np.radians(angles)


def parse_range(name: str, value: Toml, count: int) -> range:
    """Return those of `count` indices that one index, ``[first, stop]`` or ``[first, stop, step]`` selects."""
    if isinstance(value, list):
        numbers = [whole(name, number, least=0) for number in value]
    else:
        index = whole(name, value, least=0)
        numbers = [index, index + 1]
    if len(numbers) == 2:
        numbers.append(1)
    if len(numbers) == 3:
        first, stop, step = numbers
        if first < stop <= count and step > 0:
            return range(first, stop, step)
    raise InputError(
        f"{name} must be an index or [first, stop] or [first, stop, step], within 0 to {count}, not {value!r}"
    )
