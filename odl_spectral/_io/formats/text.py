"""Tables of numbers from text, as tools and spreadsheets write them."""

import codecs
import collections
import csv
import itertools
import re
import statistics
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..files import read_bytes

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_COMMENT = re.compile(r'"?\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)')  # but not a spreadsheet's #REF!
_GROUPED = {".": re.compile(r"[+-]?\d{1,3}([, ']\d{3})+(\.\d*)?"), ",": re.compile(r"[+-]?\d{1,3}([. ']\d{3})+(,\d*)?")}
_PLAIN_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": None, "\ufeff": None, "\x1a": None}
)
_MISSING = re.compile(r"[+-]?(nan|inf\w*|n/?a|null|none|#.*)|", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The numbers of a text file, ``[row, column]``, with NaN where a cell holds none.

    `titles` has each column's heading (or ""), and `lines` each row's line in the file. `labels` are the columns that
    hold words.
    """

    values: np.ndarray
    titles: list[str]
    lines: list[int]
    labels: frozenset[int] = frozenset()

    def column(self, index: int) -> np.ndarray:
        values = self.values[:, index]
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"line {self.lines[row]} has no number in column {index + 1}")
        return values

    def part(self, rows: slice) -> "Table":
        return Table(self.values[rows], self.titles, self.lines[rows], self.labels)

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers in most rows."""
        return np.flatnonzero(np.mean(~np.isnan(self.values), axis=0) > 0.5).tolist()

    def check_filled(self, is_wanted: Callable[[str], object]) -> None:
        """If the only headings that `is_wanted` stand above empty columns, no other column may be taken for them."""
        wanted = [c for c, title in enumerate(self.titles) if c not in self.labels and is_wanted(title)]
        if wanted and not set(wanted) & set(self.numeric):
            raise InputError(f"the column '{self.titles[wanted[0]]}' has no numbers in most of its rows")


def read_text(path: Path) -> str:
    raw = read_bytes(path)
    encoding = next((name for mark, name in _BOMS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every legacy code page
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is not a text file; if it is an array in raw binary, give its dtype and shape")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_table(path: Path, *, columns: int = 1, decimal: str | None = None) -> Table:
    """The longest run of rows that have numbers in at least `columns` columns.

    Every separator and decimal mark is tried, and the reading that explains most of the text wins. Titles and
    footers are left out even if they hold numbers, since they do not have the shape of the rows.
    """
    lines = unicodedata.normalize("NFKC", read_text(path)).translate(_PLAIN_SIGNS).split("\n")
    lines = [line.strip(" ") for line in lines]
    content = [(n + 1, line) for n, line in enumerate(lines) if line.strip('\t ,;|"') and not _COMMENT.match(line)]
    readings = [
        _Reading(content, separator, mark, columns)
        for mark in ([decimal] if decimal else ".,")
        for separator in ("\t", ";", "|", None, ",")
    ]
    best = max(readings, key=lambda reading: reading.score)
    if not best.rows:
        raise InputError(f"found no table with at least {columns} column{'s' * (columns > 1)} of numbers")
    table = best.table(lines)
    for other in readings:
        if other.score == best.score and other.mark != best.mark:
            ours, rival = (t.values[:, ~np.isnan(t.values).all(axis=0)] for t in (table, other.table(lines)))
            if not np.array_equal(rival, ours, equal_nan=True):
                raise InputError(
                    f"line {table.lines[0]} ({lines[table.lines[0] - 1][:40]!r}) reads differently with a decimal "
                    'point and a decimal comma; say which with decimal = "." or decimal = ","'
                )
    return table


class _Reading:
    """The lines of a file under one separator and decimal mark."""

    def __init__(self, content: list[tuple[int, str]], separator: str | None, mark: str, columns: int) -> None:
        self.mark, self._separator = mark, separator
        self._numbers = [n for n, _ in content]
        self._cells = [self._split(line) for _, line in content]
        self._values = [[self._number(cell) for cell in cells] for cells in self._cells]
        if separator is None:
            self._drop_labels()
        # For each line, the columns that hold numbers; the commonest such pattern is the table's.
        self._patterns = [tuple(np.flatnonzero(~np.isnan(row)).tolist()) for row in self._values]
        counts = collections.Counter(pattern for pattern in self._patterns if len(pattern) >= columns)
        self._pattern = max(counts, key=lambda pattern: (counts[pattern], len(pattern)), default=())
        self.rows = self._rows(columns) if counts else []
        regular = [row for row in self.rows if self._patterns[row] == self._pattern]
        self.score = sum(sum(map(str.isdigit, self._cells[row][c])) for row in regular for c in self._pattern)

    def _split(self, line: str) -> list[str]:
        if self._separator is None:
            return [cell.strip("\"'") for cell in re.split(r"\s+#", line)[0].split()]
        try:
            cells = next(csv.reader([re.split(r" +# ", line)[0]], delimiter=self._separator, skipinitialspace=True))
        except (csv.Error, StopIteration):
            return []
        return [cell.strip().lstrip("=").strip("\"'").strip() for cell in cells]

    def _number(self, cell: str) -> float:
        if _GROUPED[self.mark].fullmatch(cell) and not re.match(r"[+-]?0", cell):
            if self._separator == "," and " " in cell:
                return np.nan
            cell = re.sub(r"[ ']|" + re.escape("," if self.mark == "." else "."), "", cell)
        elif self.mark == "," and "." in cell:
            return np.nan
        cell = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", cell.replace(self.mark, ".").removesuffix("°"))  # (5) and 5-
        value = float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else np.nan
        return value if abs(value) < 1e100 else np.nan

    def _drop_labels(self) -> None:
        """NIST's tables put the name of an edge in front of its row, which shifts that row's columns."""
        for cells, values in zip(self._cells, self._values, strict=True):
            if len(cells) > 2 and re.fullmatch(r"K|[LMN][1-7]", cells[0]):
                del cells[0], values[0]

    def _rows(self, columns: int) -> list[int]:
        """From the first to the last row of the table, with its damaged rows, so that none is lost silently."""
        patterns, main = self._patterns, set(self._pattern)
        words = [self._words(row) for row in range(len(patterns))]
        usual = statistics.median_low(words[row] for row, pattern in enumerate(patterns) if pattern == self._pattern)

        def fits(row: int) -> bool:
            has = set(patterns[row])
            labels = usual + (has == main and columns > 1)  # such as the name of an absorption edge
            return (
                len(has & main) >= columns and min(main) in has and len(has) <= len(main) + 1 and words[row] <= labels
            )

        runs = [list(run) for good, run in itertools.groupby(range(len(patterns)), fits) if good]
        if not runs:
            return []
        longest = max(runs, key=len)
        # A short run beyond a line of words is a footer or a title; anything else is part of the table.
        kept = [run for run in runs if len(run) > 2 or self._only_damage(run, longest)]
        first, last = kept[0][0], kept[-1][-1]
        width = len(self._cells[longest[0]])
        while first > 0 and len(self._cells[first - 1]) == width and self._is_damaged_head(first - 1):
            first -= 1
        while last + 1 < len(patterns) and len(self._cells[last + 1]) == width and self._is_damaged_tail(last + 1):
            last += 1
        header = self._cells[first - 1] if first else None
        return [row for row in range(first, last + 1) if self._cells[row] != header]

    def _only_damage(self, run: list[int], longest: list[int]) -> bool:
        between = range(min(run[-1], longest[-1]) + 1, max(run[0], longest[0]))
        return all(not self._words(row) or self._pattern[0] in self._patterns[row] for row in between)

    def _is_damaged_head(self, row: int) -> bool:
        """No title: it has no words, or it has a number and stands below the column headings."""
        below_headings = row > 0 and not self._patterns[row - 1] and len(self._cells[row - 1]) == len(self._cells[row])
        has_digits = all(re.search(r"\d", self._cells[row][c]) for c in self._pattern)
        return not self._words(row) or bool(below_headings and self._patterns[row] and has_digits)

    def _is_damaged_tail(self, row: int) -> bool:
        """No footer: it has no words, and is not a sum under some of the columns."""
        return not self._words(row) and bool(self._cells[row][self._pattern[0]])

    def _words(self, row: int) -> int:
        return len(self._wordy(row))

    def _wordy(self, row: int) -> list[int]:
        pairs = enumerate(zip(self._cells[row], self._values[row], strict=True))
        return [c for c, (cell, value) in pairs if value != value and not _MISSING.fullmatch(cell)]

    def table(self, lines: list[str]) -> Table:
        width = self._pattern[-1] + 1
        values = np.array([(self._values[row] + [np.nan] * width)[:width] for row in self.rows])
        if self._separator is None:  # between spaces, a missing cell moves the later ones into the wrong columns
            values[[len(self._cells[row]) < width for row in self.rows]] = np.nan
        first = self._numbers[self.rows[0]]
        above = [line for line in lines[: first - 1] if line.strip('\t ,;|"#-=')]
        titles = [""] * width
        for line in above[-2:]:
            cells = self._split(_COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line)
            while len(cells) > width and not cells[-1]:
                cells.pop()
            cells = cells[: max(width, len(self._cells[self.rows[0]]))] if self._separator else cells
            if len(cells) >= width and (self._separator is not None or len(cells) == len(self._cells[self.rows[0]])):
                pairs = itertools.zip_longest(titles, cells if self._separator else cells[:width], fillvalue="")
                titles = [f"{title} {cell}".strip() for title, cell in pairs]
        # Headings past the last number stand above columns that are empty, or hold words.
        values = np.pad(values, ((0, 0), (0, len(titles) - width)), constant_values=np.nan)
        labels = frozenset(c for row in self.rows for c in self._wordy(row))
        return Table(values, titles, [self._numbers[row] for row in self.rows], labels)
