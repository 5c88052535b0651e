"""A table of numbers with the headings of its columns, and what the readers of such tables ask of it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...._errors import InputError, whole


@dataclass(frozen=True)
class Table:
    """The numbers of a text file. Columns count from 0 here, and from 1 in all that the user reads and writes.

    Attributes
    ----------
    values
        ``[row, column]``, with NaN where a cell holds no number.
    headings
        Each column's heading, or "".
    lines
        Each row's line in the file, counting from 1.
    word_columns
        The columns in which some cell holds a word.
    """

    values: np.ndarray
    headings: list[str]
    lines: list[int]
    word_columns: frozenset[int]

    @property
    def numeric_columns(self) -> list[int]:
        """The columns that hold numbers in most rows."""
        share_of_numbers = np.mean(~np.isnan(self.values), axis=0)
        return np.flatnonzero(share_of_numbers > 0.5).tolist()

    def full_column(self, column: int) -> np.ndarray:
        """Return a column's values, or raise if any row lacks one."""
        values = self.values[:, column]
        empty_rows = np.flatnonzero(~np.isfinite(values))
        if empty_rows.size:
            raise InputError(f"line {self.lines[empty_rows[0]]} has no number in column {column + 1}")
        return values

    def chosen_column(self, number: int) -> np.ndarray:
        """Return the values of the column that the user chose by its `number`, counting from 1."""
        width = self.values.shape[1]
        if whole("column", number) > width:
            raise InputError(f"column = {number}, but there are only {width} columns")
        return self.full_column(number - 1)

    def select_rows(self, rows: slice) -> "Table":
        """Return the table with only some of its rows."""
        return dataclasses.replace(self, values=self.values[rows], lines=self.lines[rows])

    def check_filled(self, is_wanted: Callable[[str], bool]) -> None:
        """Raise if the only headings that `is_wanted` accepts stand above empty columns.

        Otherwise some other column would be taken in their place.
        """
        wanted = [
            column
            for column, heading in enumerate(self.headings)
            if column not in self.word_columns and is_wanted(heading)
        ]
        if wanted and set(wanted).isdisjoint(self.numeric_columns):
            raise InputError(f"the column '{self.headings[wanted[0]]}' has no numbers in most of its rows")


def is_row_counter(values: np.ndarray) -> bool:
    """Return whether a column only numbers the rows, from 0 or from 1."""
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def ambiguous_columns_error(columns: Sequence[int], what: str) -> InputError:
    """Return the error that asks the user which of these columns holds `what`."""
    numbers = ", ".join(str(column + 1) for column in columns)
    return InputError(f"columns {numbers} could each hold {what}; say which with column = N")
