"""Tables against energy, as spectra and attenuations are: which column holds the energies, and in which unit."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...._errors import InputError, one_of
from ...._findings import warn
from ...files import PathLike
from .parser import check_decimal, read_table
from .table import Table, is_row_counter

KEV_PER_UNIT = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3}

_ENERGY_HEADING = re.compile(r"energ|(?<![a-z/*])[km]?ev\b(?!\^)|^e$", re.IGNORECASE)
#: A heading such as "photons per keV" speaks of energy, but stands above something else.
_OTHER_QUANTITY = re.compile(r"/|per |\^|fluence|count|weight|photons", re.IGNORECASE)
_UNIT_IN_HEADING = re.compile(r"(?<![a-z])([km]?ev)\b", re.IGNORECASE)
_FEWEST_ROWS_TO_TRIM = 7  # in a shorter table, a first or last row that is out of order is kept


@dataclass(frozen=True)
class EnergyTable:
    """A table, its column of energies, and the columns that may hold the values at those energies."""

    table: Table
    energy_column: int
    value_columns: list[int]

    @property
    def energy_heading(self) -> str:
        """The heading of the column of energies, which may state their unit."""
        return self.table.headings[self.energy_column]


def read_energy_table(path: PathLike, decimal: str | None) -> EnergyTable:
    """Return the table in a file, without a title or a footer of bare numbers, of which it warns."""
    table = read_table(Path(path), min_columns=2, decimal=check_decimal(decimal))
    energy_column, other_columns = _find_energy_column(table)
    varying_columns = [column for column in other_columns if _varies(table.values[:, column])]
    trimmed = table.select_rows(_find_ordered_rows(table.values[:, energy_column]))
    for line in sorted(set(table.lines) - set(trimmed.lines)):
        warn(f"{path}: line {line} is out of order, and is left out as a title or footer")
    return EnergyTable(trimmed, energy_column, varying_columns or other_columns)


def check_single_table(table: Table, energies: np.ndarray) -> None:
    """Raise if the energies start over, since that makes two tables, which would be added up silently.

    Neighbouring rows may share an energy, as they do at an absorption edge.
    """
    order = np.argsort(energies, kind="stable")
    is_same_energy = np.diff(energies[order]) == 0
    are_apart = np.diff(order) > 1
    repeats = np.flatnonzero(is_same_energy & are_apart)
    if repeats.size:
        first_line = table.lines[order[repeats[0]]]
        second_line = table.lines[order[repeats[0] + 1]]
        raise InputError(f"lines {first_line} and {second_line} have the same energy; keep one table in a file")


def find_kev_per_unit(unit: str | None, heading: str, landmark: float, kev_range: tuple[float, float]) -> float:
    """Return the keV in one unit of a file's energies.

    That is the user's `unit`, if there is one. Otherwise it is the unit in which `landmark`, one of the file's
    energies, lies within `kev_range`, provided that the energies' `heading` states no other.
    """
    if unit is not None:
        return KEV_PER_UNIT[one_of("unit", unit, KEV_PER_UNIT)]
    lowest, highest = kev_range
    plausible = [name for name, kev in KEV_PER_UNIT.items() if lowest <= landmark * kev <= highest]
    stated = _find_stated_unit(heading)
    if plausible and (stated is None or plausible == [stated]):
        return KEV_PER_UNIT[plausible[0]]
    doubt = f"cannot tell the unit of an energy of {landmark:g}"
    if stated is not None:
        doubt += f", headed {stated}"
    raise InputError(f'{doubt}; say it with unit = "eV", "keV" or "MeV"')


def _find_stated_unit(heading: str) -> str | None:
    """Return the unit of energy that a heading states in any letter case, or None."""
    match = _UNIT_IN_HEADING.search(heading)
    for name in KEV_PER_UNIT:
        if match and match[1].lower() == name.lower():
            return name
    return None


def _is_energy_heading(heading: str) -> bool:
    """Return whether a heading stands above energies."""
    return bool(_ENERGY_HEADING.search(heading)) and not _OTHER_QUANTITY.search(heading)


def _find_energy_column(table: Table) -> tuple[int, list[int]]:
    """Return the column of the energies, and the other columns of numbers but for one that counts the rows.

    The energies are in the first column whose heading says so, or else in the first that is in order.
    """
    table.check_filled(_is_energy_heading)
    columns = table.numeric_columns
    if len(columns) < 2:
        raise InputError("found no table with at least 2 columns of numbers")
    headed = [column for column in columns if _is_energy_heading(table.headings[column])]
    ordered = [column for column in columns if _is_monotonic(table.values[:, column])]

    starts_with_counter = is_row_counter(table.values[:, columns[0]]) and columns[0] not in headed
    if starts_with_counter and len(columns) > 2 and columns[1] in ordered:
        columns = columns[1:]
        ordered = [column for column in ordered if column in columns]

    energy_column = (headed or ordered or columns)[0]
    return energy_column, [column for column in columns if column != energy_column]


def _find_ordered_rows(energies: np.ndarray) -> slice:
    """Return all rows, or all but the first, the last or both if that puts the energies in order."""
    all_rows = np.s_[:]
    if len(energies) < _FEWEST_ROWS_TO_TRIM:
        return all_rows
    for rows in (all_rows, np.s_[1:], np.s_[:-1], np.s_[1:-1]):
        if _is_monotonic(energies[rows]):
            return rows
    return all_rows


def _is_monotonic(values: np.ndarray) -> bool:
    """Return whether a column's numbers only rise or only fall, and change from most rows to the next."""
    steps = np.diff(values[~np.isnan(values)])
    if steps.size == 0:
        return True
    has_one_direction = (steps >= 0).all() or (steps <= 0).all()
    return bool(has_one_direction and np.mean(steps != 0) > 0.5)


def _varies(values: np.ndarray) -> bool:
    """Return whether a column holds different numbers."""
    return bool(np.nanmax(values) > np.nanmin(values))
