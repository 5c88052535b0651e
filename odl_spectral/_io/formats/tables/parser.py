"""Finding the table in a text file whose separator and decimal mark are not known."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...._errors import InputError, one_of
from ..text import read_text
from .body import BodyFinder, find_usual_columns
from .cells import Dialect, Row
from .table import Table

# Of two dialects that explain a file equally well, the earlier one wins. None stands for any white space.
_DECIMAL_MARKS = (".", ",")
_SEPARATORS = ("\t", ";", "|", None, ",")

_COMMENT = re.compile(r'"?\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)')  # but not a spreadsheet's #REF!
_BLANK = '\t ,;|"'  # a line of only these characters is an empty row
_RULE = _BLANK + "#-="  # and a line of only these is no heading
#: Typographic minus signs and apostrophes become plain ones, and invisible characters go.
_PLAIN_CHARACTERS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": None, "\ufeff": None, "\x1a": None}
)
_HEADING_LINES = 2  # a heading may take this many lines, as a name above a unit does
_QUOTED_LENGTH = 40  # the most characters of an ambiguous line that a message repeats


@dataclass(frozen=True)
class _Candidate:
    """The table that a file holds under one dialect.

    Attributes
    ----------
    dialect
        The separator and decimal mark that were assumed.
    usual_columns
        The columns in which most lines have their numbers.
    rows
        The table's body, which is empty if there is no table.
    score
        How much of the text it explains: the number of digits in the numbers of its undamaged rows.
    """

    dialect: Dialect
    usual_columns: tuple[int, ...]
    rows: list[Row]
    score: int


def check_decimal(decimal: str | None) -> str | None:
    """Return the decimal mark that the user gave, if any, or raise if it is neither a point nor a comma."""
    if not decimal:
        return None
    return one_of("decimal", decimal, _DECIMAL_MARKS)


def read_table(path: Path, *, min_columns: int = 1, decimal: str | None = None) -> Table:
    """Return the table in a text file whose rows have numbers in at least `min_columns` columns.

    Every separator is tried, and both decimal marks unless one is given. The dialect that explains most of the text
    wins. Titles and footers are left out even if they hold numbers, since they do not have the shape of the rows.
    """
    lines = _read_lines(path)
    content = {
        number: line for number, line in enumerate(lines, start=1) if line.strip(_BLANK) and not _COMMENT.match(line)
    }
    marks = (decimal,) if decimal else _DECIMAL_MARKS
    dialects = [Dialect(separator, mark) for mark in marks for separator in _SEPARATORS]
    candidates = [_try_dialect(dialect, content, min_columns) for dialect in dialects]
    best = max(candidates, key=lambda candidate: candidate.score)
    if not best.rows:
        noun = "columns" if min_columns > 1 else "column"
        raise InputError(f"found no table with at least {min_columns} {noun} of numbers")

    table = _build_table(best, lines)
    for rival in candidates:
        is_tied = rival.score == best.score and rival.dialect.decimal != best.dialect.decimal
        if is_tied and not _have_same_numbers(table, _build_table(rival, lines)):
            first_line = table.lines[0]
            quoted = lines[first_line - 1][:_QUOTED_LENGTH]
            raise InputError(
                f"line {first_line} ({quoted!r}) reads differently with a decimal point and a decimal comma; "
                'say which with decimal = "." or decimal = ","'
            )
    return table


def _read_lines(path: Path) -> list[str]:
    """Return the lines of a file in plain characters, without the spaces at their ends."""
    text = unicodedata.normalize("NFKC", read_text(path)).translate(_PLAIN_CHARACTERS)
    return [line.strip(" ") for line in text.split("\n")]


def _try_dialect(dialect: Dialect, content: dict[int, str], min_columns: int) -> _Candidate:
    """Find the table under one dialect. `content` has the lines that are neither empty nor comments, by number."""
    rows = [dialect.parse_row(number, line) for number, line in content.items()]
    usual_columns = find_usual_columns(rows, min_columns)
    body = BodyFinder(rows, usual_columns, min_columns).find() if usual_columns else []
    undamaged = [row for row in body if row.number_columns == usual_columns]
    numbers = "".join(row.cells[column] for row in undamaged for column in usual_columns)
    digit_count = sum(character.isdigit() for character in numbers)
    return _Candidate(dialect, usual_columns, body, digit_count)


def _build_table(candidate: _Candidate, lines: Sequence[str]) -> Table:
    """Gather a candidate's numbers in an array, and take its headings from the file's `lines`."""
    rows = candidate.rows
    width = candidate.usual_columns[-1] + 1
    headings = _find_headings(candidate, lines, width)
    # Headings past the last number stand above columns that are empty, or hold words.
    values = np.full((len(rows), len(headings)), np.nan)
    for index, row in enumerate(rows):
        # Between spaces, a missing cell moves the later ones into the wrong columns.
        is_shifted = candidate.dialect.separator is None and len(row.cells) < width
        if not is_shifted:
            numbers = row.values[:width]
            values[index, : len(numbers)] = numbers
    word_columns = frozenset(column for row in rows for column in row.word_columns)
    return Table(values, headings, [row.line for row in rows], word_columns)


def _find_headings(candidate: _Candidate, lines: Sequence[str], width: int) -> list[str]:
    """Return a heading, or "", for each of at least `width` columns, from the last lines above the table."""
    first_row = candidate.rows[0]
    lines_above = [line for line in lines[: first_row.line - 1] if line.strip(_RULE)]
    headings = [""] * width
    for line in lines_above[-_HEADING_LINES:]:
        cells = _split_heading_line(line, candidate.dialect, width, len(first_row.cells))
        if len(cells) >= width:
            pairs = itertools.zip_longest(headings, cells, fillvalue="")
            headings = [f"{upper} {lower}".strip() for upper, lower in pairs]
    return headings


def _split_heading_line(line: str, dialect: Dialect, width: int, row_length: int) -> list[str]:
    """Return the cells of a line that may hold headings, even if it is a comment.

    The table's numbers take `width` columns, and its first row has `row_length` cells.
    """
    if _COMMENT.match(line):
        line = _COMMENT.sub("", line, count=1)
    cells = dialect.split(line)
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if dialect.separator is not None:
        return cells[: max(width, row_length)]
    # Between spaces, words can be told to their columns only if there is one for each cell.
    return cells[:width] if len(cells) == row_length else []


def _have_same_numbers(table: Table, other: Table) -> bool:
    """Return whether two tables are equal but for their empty columns."""
    return np.array_equal(_drop_empty_columns(table.values), _drop_empty_columns(other.values), equal_nan=True)


def _drop_empty_columns(values: np.ndarray) -> np.ndarray:
    """Return ``[row, column]`` without the columns that hold only NaN."""
    is_empty = np.isnan(values).all(axis=0)
    return values[:, ~is_empty]
