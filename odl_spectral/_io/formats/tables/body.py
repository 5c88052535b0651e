"""Telling the rows of a table, its body, from the titles above it and the footers below it.

Titles and footers may hold numbers too, but not in the columns in which most lines do. Damaged rows stay in the body,
so that an error names them and none is lost silently.
"""

import collections
import itertools
import re
import statistics
from collections.abc import Sequence

from .cells import Row

_LONGEST_TITLE = 2  # a run of more lines than this that look like rows is part of the table, wherever it stands


def find_usual_columns(rows: Sequence[Row], min_columns: int) -> tuple[int, ...]:
    """Return the commonest set of at least `min_columns` columns in which a line has its numbers, or ()."""
    counts = collections.Counter(row.number_columns for row in rows if len(row.number_columns) >= min_columns)
    return max(counts, key=lambda columns: (counts[columns], len(columns)), default=())


class BodyFinder:
    """The search for the body among all `rows` of a file. Its methods name a row by its index in `rows`."""

    def __init__(self, rows: Sequence[Row], usual_columns: tuple[int, ...], min_columns: int) -> None:
        """Take the result of `find_usual_columns`, which must not be empty, and the `min_columns` that gave it."""
        self._rows = rows
        self._usual_columns = usual_columns
        self._min_columns = min_columns
        word_counts = [len(row.word_columns) for row in rows if row.number_columns == usual_columns]
        self._usual_word_count = statistics.median_low(word_counts)

    def find(self) -> list[Row]:
        """Return the rows from the table's first to its last, without headings that are repeated among them."""
        groups = itertools.groupby(range(len(self._rows)), self._looks_like_row)
        runs = [list(run) for is_table, run in groups if is_table]
        if not runs:
            return []
        longest = max(runs, key=len)
        # A short run beyond a line of words is a footer or a title; anything else is part of the table.
        kept = [run for run in runs if len(run) > _LONGEST_TITLE or self._is_only_damage_between(run, longest)]
        first = kept[0][0]
        last = kept[-1][-1]

        width = len(self._rows[longest[0]].cells)
        while first > 0 and self._is_damaged_first_row(first - 1, width):
            first -= 1
        while last + 1 < len(self._rows) and self._is_damaged_last_row(last + 1, width):
            last += 1

        headings = self._rows[first - 1].cells if first > 0 else None
        return [row for row in self._rows[first : last + 1] if row.cells != headings]

    def _looks_like_row(self, index: int) -> bool:
        """Return whether a line has numbers where most lines do, and no more words than they have."""
        row = self._rows[index]
        columns = set(row.number_columns)
        usual = set(self._usual_columns)
        allowed_words = self._usual_word_count
        if columns == usual and self._min_columns > 1:
            allowed_words += 1  # such as the name of an absorption edge
        return (
            len(columns & usual) >= self._min_columns
            and self._usual_columns[0] in columns
            and len(columns) <= len(usual) + 1
            and len(row.word_columns) <= allowed_words
        )

    def _is_only_damage_between(self, run: list[int], other_run: list[int]) -> bool:
        """Return whether each line between two runs has no words, or else starts with a number as the rows do."""
        start = min(run[-1], other_run[-1]) + 1
        stop = max(run[0], other_run[0])
        first_column = self._usual_columns[0]
        return all(not row.word_columns or first_column in row.number_columns for row in self._rows[start:stop])

    def _is_damaged_first_row(self, index: int, width: int) -> bool:
        """Return whether a line just above the table, whose rows have `width` cells, is a row and no title.

        It is one if it has no words, or if it has a number and stands below the headings of the columns.
        """
        row = self._rows[index]
        if len(row.cells) != width:
            return False
        if not row.word_columns:
            return True
        if index == 0:
            return False
        above = self._rows[index - 1]
        is_below_headings = not above.number_columns and len(above.cells) == width
        has_digits = all(column < width and re.search(r"\d", row.cells[column]) for column in self._usual_columns)
        return is_below_headings and bool(row.number_columns) and has_digits

    def _is_damaged_last_row(self, index: int, width: int) -> bool:
        """Return whether a line just below the table, whose rows have `width` cells, is a row and no footer.

        It is one if it has no words, and is not a sum under some of the columns, which leaves the first one empty.
        """
        row = self._rows[index]
        if len(row.cells) != width or row.word_columns:
            return False
        return row.cells[self._usual_columns[0]] != ""
