"""What the names of the files in a folder tell: the order of the frames, and whether one is a stray or is missing."""

import collections
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...._errors import InputError

_INTEGER = r"(\d+)"
_DECIMAL = r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)"  # a minus sign counts where no letter or digit stands before it

_LISTED_STRAYS = 3  # a message names at most this many files that are no frames
_FEWEST_FOR_GAP = 4  # with fewer frames, no gap is looked for
_STEP_TOLERANCE = 0.2  # a step between two frames' numbers is regular if it is within this share of the median step
_REGULAR_SHARE = 0.7  # more than this share of the steps must be regular for a long one to be a gap
_GAP_STEPS = 1.7  # a gap is longer than this many median steps; one missing frame makes it 2


@dataclass(frozen=True)
class Frames:
    """The files of a folder's frames.

    Attributes
    ----------
    files
        Their paths, in the order of their numbers.
    gap
        The name of a file after which the numbering jumps, or None.
    """

    files: tuple[Path, ...]
    gap: str | None


@dataclass(frozen=True)
class _Name:
    """A file's name in `parts`, which are words and numbers in turn, as "proj_7b" is ("proj_", 7.0, "b")."""

    path: Path
    parts: tuple[str | float, ...]

    @property
    def words(self) -> tuple[str | float, ...]:
        """The text before, between and after the numbers."""
        return self.parts[::2]

    @property
    def numbers(self) -> tuple[str | float, ...]:
        """The numbers in the name."""
        return self.parts[1::2]


def order_frames(files: Sequence[Path], *, refuse_strays: bool) -> Frames:
    """Sort files by the numbers in their names, and look for a gap in those.

    With `refuse_strays`, raise if some files are named unlike most, as a flat field among the views is.
    """
    number_pattern = _INTEGER if _has_dotted_counter(files) else _DECIMAL
    names = [_split_name(path, number_pattern) for path in files]
    if refuse_strays:
        _refuse_strays(names)
    names.sort(key=lambda name: name.parts)
    return Frames(tuple(name.path for name in names), _find_gap(names))


def _has_dotted_counter(files: Sequence[Path]) -> bool:
    """Return whether the digits after a dot count on, as 1.10 after 1.9 does, and are no decimal fraction.

    Decimal fractions do not end in 0 unless all are as long.
    """
    numbers = [number for path in files for number in re.findall(_DECIMAL, path.stem)]
    fractions = {number.split(".")[1] for number in numbers if "." in number}
    lengths = {len(fraction) for fraction in fractions}
    has_trailing_zero = any(len(fraction) > 1 and fraction.endswith("0") for fraction in fractions)
    return len(lengths) > 1 and has_trailing_zero


def _split_name(path: Path, number_pattern: str) -> _Name:
    """Split a file's name, in lower case and without its suffix, at each match of `number_pattern`."""
    parts: list[str | float] = list(re.split(number_pattern, path.stem.lower()))
    parts[1::2] = [float(number) for number in parts[1::2]]
    return _Name(path, tuple(parts))


def _refuse_strays(names: Sequence[_Name]) -> None:
    """Raise if most of the names, but not all, are numbered and have the same words."""
    counts = collections.Counter(name.words for name in names)
    usual_words, count = counts.most_common(1)[0]
    frame = next(name for name in names if name.words == usual_words)
    if not frame.numbers or not len(names) / 2 < count < len(names):
        return
    strays = sorted(name.path.name for name in names if name.words != usual_words)
    verb = "is" if len(strays) == 1 else "are"
    pattern = re.sub("[0-9]", "?", frame.path.name)
    raise InputError(
        f"{', '.join(strays[:_LISTED_STRAYS])} {verb} not named like the frames, such as {frame.path.name}; "
        f'move what is no view, or choose the views as in pattern = "{pattern}"'
    )


def _find_gap(names: Sequence[_Name]) -> str | None:
    """Return the name of the file after which the sorted frames' numbers jump, if they rise evenly elsewhere."""
    are_named_alike = len({name.words for name in names}) == 1
    if not are_named_alike or len(names) < _FEWEST_FOR_GAP:
        return None
    numbers = np.array([name.numbers for name in names], float)  # [frame, place in the name]
    for sequence in numbers.T[::-1]:
        steps = np.diff(sequence)
        usual_step = np.median(steps)
        regular_share = np.mean(np.isclose(steps, usual_step, rtol=_STEP_TOLERANCE))
        rises_evenly = steps.min() > 0 and regular_share > _REGULAR_SHARE
        if rises_evenly and steps.max() > _GAP_STEPS * usual_step:
            return names[int(steps.argmax())].path.name
    return None
