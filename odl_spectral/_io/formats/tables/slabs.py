"""The thicknesses of the slabs in a calibration, from a text file."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...._errors import InputError, context
from ...._physics.materials import Material
from ..text import read_text
from .parser import read_table
from .table import Table

_STARTS_WITH_WORD = re.compile(r'"?[A-Za-z]')
_NUMBER_CELL = re.compile(r'[,;\t ]"?[-.\d]+"?($|[,;\t])')  # any but a line's first
_SEPARATOR = re.compile(r"[,;\t]")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_QUOTED_DECIMAL_COMMA = re.compile(r'"\d+,\d+"')


def read_slabs(path: Path) -> dict[Material | str, ArrayLike]:
    """Return each material's thicknesses in mm, from a file with a column for each under a row of their names."""
    with context(path):
        text = read_text(path)
        heading_line = _find_heading_line(text)
        names = _split_names(heading_line)
        table = read_table(path, decimal=_find_decimal_mark(text, heading_line))
        numeric_columns = table.numeric_columns
        if not heading_line or len(names) <= max(numeric_columns):
            raise InputError(
                f"above its {len(numeric_columns)} columns of mm, it needs a row with the name of each one's material"
            )
        slabs: dict[Material | str, ArrayLike] = {}
        for column, name in enumerate(names):
            holds_remarks = column in table.word_columns and column not in numeric_columns
            if name and not holds_remarks:
                slabs[name] = _read_thicknesses(table, column, name)
        return slabs


def _find_heading_line(text: str) -> str:
    """Return the last line, even a comment, that starts with a word and has no cell with a number; or else ""."""
    for line in reversed(text.splitlines()):
        uncommented = line.lstrip("#% ").strip()
        if _STARTS_WITH_WORD.match(uncommented) and not _NUMBER_CELL.search(uncommented):
            return uncommented
    return ""


def _split_names(heading_line: str) -> list[str]:
    """Return the materials' names. They may hold spaces if something else separates them."""
    separator = _SEPARATOR if _SEPARATOR.search(heading_line) else re.compile(" +")
    return [name.strip(' "') for name in separator.split(heading_line)]


def _find_decimal_mark(text: str, heading_line: str) -> str:
    """Return the decimal mark. The headings show whether commas separate the columns, which 40,0 alone does not."""
    commas_may_separate = "," in heading_line or not heading_line
    decimal_comma = _QUOTED_DECIMAL_COMMA if commas_may_separate else _DECIMAL_COMMA
    return "," if decimal_comma.search(text) else "."


def _read_thicknesses(table: Table, column: int, name: str) -> np.ndarray:
    """Return the column of the material with this name, or raise if any row lacks its thickness."""
    is_in_table = column < table.values.shape[1]
    thicknesses = table.values[:, column] if is_in_table else np.full(len(table.values), np.nan)
    empty_rows = np.flatnonzero(np.isnan(thicknesses))
    if empty_rows.size:
        raise InputError(f"line {table.lines[empty_rows[0]]} has no thickness of '{name}'; write 0 for none")
    return thicknesses
