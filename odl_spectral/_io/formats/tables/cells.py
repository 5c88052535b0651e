"""From one line of text to its cells, and from a cell to its number."""

import csv
import functools
import math
import re
from dataclasses import dataclass

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)  # Fortran writes exponents with a D
#: A number with its thousands in groups, such as 1,234.5 or 1.234,5, by the decimal mark.
_GROUPED_NUMBER = {
    ".": re.compile(r"[+-]?\d{1,3}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}([. ']\d{3})+(,\d*)?"),
}
_GROUP_MARK = {".": re.compile(r"[, ']"), ",": re.compile(r"[. ']")}
_LEADING_ZERO = re.compile(r"[+-]?0")
_ACCOUNTING_NEGATIVE = re.compile(r"^\((.*)\)$|^(.*)-$")  # spreadsheets may write -5 as (5) or as 5-
#: What stands for a missing number, and so is no word: nothing, NaN and the like, or a spreadsheet's error.
_NO_VALUE = re.compile(r"[+-]?(nan|inf\w*|n/?a|null|none|#.*)|", re.IGNORECASE)
_EDGE_NAME = re.compile(r"K|[LMN][1-7]")
_LARGEST_NUMBER = 1e100  # a cell of this size or more counts as holding no number


@dataclass(frozen=True)
class Row:
    """One line of a file: its number from 1, its cells' text, and their values with NaN where there is none."""

    line: int
    cells: list[str]
    values: list[float]

    @functools.cached_property
    def number_columns(self) -> tuple[int, ...]:
        """The columns that hold a number."""
        return tuple(column for column, value in enumerate(self.values) if not math.isnan(value))

    @functools.cached_property
    def word_columns(self) -> tuple[int, ...]:
        """The columns that hold neither a number nor the sign of a missing one."""
        return tuple(
            column
            for column, cell in enumerate(self.cells)
            if math.isnan(self.values[column]) and not _NO_VALUE.fullmatch(cell)
        )


@dataclass(frozen=True)
class Dialect:
    """How a file writes its rows: the `separator` of cells, which is None for any white space, and the decimal mark."""

    separator: str | None
    decimal: str

    def parse_row(self, line: int, text: str) -> Row:
        """Return the cells and values of the line with this number and text."""
        cells = self.split(text)
        # NIST's tables put the name of an edge in front of its row, which shifts that row's columns.
        if self.separator is None and len(cells) > 2 and _EDGE_NAME.fullmatch(cells[0]):
            cells = cells[1:]
        return Row(line, cells, [self.parse_number(cell) for cell in cells])

    def split(self, text: str) -> list[str]:
        """Return the cells of a line, without their quotes and without a comment at its end."""
        if self.separator is None:
            before_comment = re.split(r"\s+#", text)[0]
            return [cell.strip("\"'") for cell in before_comment.split()]
        before_comment = re.split(r" +# ", text)[0]
        try:
            cells = next(csv.reader([before_comment], delimiter=self.separator, skipinitialspace=True))
        except (csv.Error, StopIteration):
            return []
        return [_unquote(cell) for cell in cells]

    def parse_number(self, cell: str) -> float:
        """Return the number in a cell, or NaN if it holds none."""
        is_grouped = _GROUPED_NUMBER[self.decimal].fullmatch(cell) and not _LEADING_ZERO.match(cell)
        if is_grouped:
            if self.separator == "," and " " in cell:
                return math.nan
            cell = _GROUP_MARK[self.decimal].sub("", cell)
        elif self.decimal == "," and "." in cell:
            return math.nan
        cell = cell.replace(self.decimal, ".").removesuffix("°")
        cell = _ACCOUNTING_NEGATIVE.sub(r"-\1\2", cell)
        if not _NUMBER.fullmatch(cell):
            return math.nan
        value = float(cell.lower().replace("d", "e"))
        return value if abs(value) < _LARGEST_NUMBER else math.nan


def _unquote(cell: str) -> str:
    """Return a cell without the spaces and quotes around it, or the = of a spreadsheet's ="1.5"."""
    return cell.strip().lstrip("=").strip("\"'").strip()
