"""A list of numbers, such as angles, from a text file."""

import re
from pathlib import Path

import numpy as np

from .parser import check_decimal, read_table
from .table import Table, ambiguous_columns_error, is_row_counter

_ANGLE_HEADING = re.compile(r"angle|theta|deg|°", re.IGNORECASE)


def read_numbers(path: Path, *, column: int | None = None, decimal: str | None = None) -> np.ndarray:
    """Return the numbers in a file's one row or column, or in the given `column`, which counts from 1."""
    table = read_table(path, decimal=check_decimal(decimal))
    if column is not None:
        return table.chosen_column(column)
    table.check_filled(_is_angle_heading)
    if len(table.values) == 1:
        return np.concatenate([table.full_column(index) for index in table.numeric_columns])
    return table.full_column(_find_list_column(table))


def _is_angle_heading(heading: str) -> bool:
    """Return whether a column's heading speaks of angles."""
    return bool(_ANGLE_HEADING.search(heading))


def _find_list_column(table: Table) -> int:
    """Return the only column of numbers, the only one headed as angles, or the only one that is no row counter."""
    columns = table.numeric_columns
    angle_columns = [column for column in columns if _is_angle_heading(table.headings[column])]
    data_columns = [column for column in columns if not is_row_counter(table.values[:, column])]
    for candidates in (columns, angle_columns, data_columns):
        if len(candidates) == 1:
            return candidates[0]
    raise ambiguous_columns_error(columns, "the values")
