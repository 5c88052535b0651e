"""Spectra, attenuation tables and lists of numbers from text files."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError, context, one_of, warn, whole
from ..._physics.materials import Material
from ..._physics.spectra import Spectrum
from ..files import PathLike
from .text import Table, read_table, read_text

KEV = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3}
_ENERGY_TITLE = re.compile(r"energ|(?<![a-z/*])[km]?ev\b(?!\^)|^e$", re.IGNORECASE)
_PHOTON_TITLE = re.compile(r"photon|count|fluence|flux|intensit|weight|spectrum", re.IGNORECASE)
_BESIDE_PHOTONS = re.compile(r"err|uncert|sigma|std|cumul|width|±", re.IGNORECASE)
_ANGLE_TITLE = re.compile(r"angle|theta|deg|°", re.IGNORECASE)
_NOT_ENERGY = re.compile(r"/|per |\^|fluence|count|weight|photons", re.IGNORECASE)


def load_spectrum(
    path: PathLike,
    *,
    unit: str | None = None,
    column: int | None = None,
    per: str | None = None,
    decimal: str | None = None,
) -> Spectrum:
    """Read photons against energy from a text file.

    The options are needed only where the file leaves doubt, and the message then names the one to give.

    Parameters
    ----------
    unit
        Of the energies: ``"eV"``, ``"keV"`` or ``"MeV"``.
    column
        Which column holds the photons, counting from 1.
    per
        On an uneven grid, whether a value is the photons per ``"row"`` (assumed, with a warning) or ``"keV"``.
    decimal
        ``"."`` or ``","``.
    """
    with context(path):
        table, first, others = _energy_table(path, decimal)
        if table.values[-1, others[0]] < 0 <= np.nanmin(table.values[:-1, others[0]], initial=0):
            table = table.part(np.s_[:-1])  # MC-GPU ends its tables with a negative value
        energies = table.column(first)
        photons = table.column(_photon_column(table, energies, others) if column is None else _index(table, column))
        if photons.min() < 0:
            raise InputError(f"line {table.lines[photons.argmin()]} has a negative number of photons")
        if not photons.any():
            raise InputError("the spectrum holds no photons")
        order = _ordered(table, energies)
        energies, photons = energies[order], photons[order]
        energies = energies * _unit(table, first, unit, energies[photons > 0][-1], (5, 800))
        if per is None and _is_uneven(energies):
            warn(
                f"{path}: the energies are unevenly spaced, and each value is taken as the photons of its row; "
                'say per = "row" if that is right, or per = "keV" if the values are a density'
            )
        if per is not None and one_of("per", per, ("row", "keV")) == "keV" and energies.size > 1:
            photons = photons * np.gradient(energies)
        return Spectrum(energies, photons)


def load_material(
    path: PathLike,
    *,
    name: str,
    density: float,
    unit: str | None = None,
    column: int | None = None,
    decimal: str | None = None,
) -> Material:
    """Read a material's mass attenuation in cm²/g against energy from a text file.

    An absorption edge is two rows with the same energy. Of several columns the default is the total: the one
    that is at least as large as the others at every energy. The options are those of `load_spectrum`.
    """
    with context(path):
        table, first, others = _energy_table(path, decimal)
        if column is None:
            table.check_filled(lambda title: "tot" in title.lower())
            values = table.values[:, others]
            total = [c for c in others if (table.values[:, c] >= 0.999 * np.fmax.reduce(values, axis=1)).all()]
            if len(others) > 1 and not total:
                raise InputError(_which_column(others, "the total attenuation"))
        mu = table.column((total or others)[0] if column is None else _index(table, column))
        energies = table.column(first)
        _ordered(table, energies)
        if min(energies.min(), mu.min()) <= 0:
            raise InputError(
                f"line {table.lines[np.minimum(energies, mu).argmin()]} holds a value that is not positive"
            )
        # Every material passes 1 cm²/g somewhere between about 3 and 200 keV.
        knee = energies[np.argmin(np.abs(np.log(mu)))]
        return Material(name, table=(energies * _unit(table, first, unit, knee, (1, 900)), mu), density=density)


def read_numbers(path: Path, *, column: int | None = None, decimal: str | None = None) -> np.ndarray:
    """One list of numbers, such as angles: a column or a row. A column that only counts the rows is skipped."""
    table = _table(path, 1, decimal)
    if column is not None:
        return table.column(_index(table, column))
    table.check_filled(_ANGLE_TITLE.search)
    if len(table.values) == 1:
        return np.concatenate([table.column(c) for c in table.numeric])
    columns = table.numeric
    named = [c for c in columns if _ANGLE_TITLE.search(table.titles[c])]
    if len(columns) > 1:
        columns = named if len(named) == 1 else [c for c in columns if not _counts_rows(table.values[:, c])]
    if len(columns) != 1:
        raise InputError(_which_column(table.numeric, "the values"))
    return table.column(columns[0])


def _table(path: PathLike, columns: int, decimal: str | None) -> Table:
    return read_table(Path(path), columns=columns, decimal=decimal and one_of("decimal", decimal, ".,"))


def _index(table: Table, column: int) -> int:
    if whole("column", column) > table.values.shape[1]:
        raise InputError(f"column = {column}, but there are only {table.values.shape[1]} columns")
    return column - 1


def _which_column(columns: list[int], what: str) -> str:
    return f"columns {', '.join(str(c + 1) for c in columns)} could each hold {what}; say which with column = N"


def _counts_rows(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool(((steps >= 0).all() or (steps <= 0).all()) and (steps.size == 0 or np.mean(steps != 0) > 0.5))


def _energy_column(table: Table) -> tuple[int, list[int]]:
    """The column of the energies, and those that may hold the values."""
    table.check_filled(lambda title: _ENERGY_TITLE.search(title) and not _NOT_ENERGY.search(title))
    columns = table.numeric
    if len(columns) < 2:
        raise InputError("found no table with at least 2 columns of numbers")
    named = [c for c in columns if _ENERGY_TITLE.search(table.titles[c]) and not _NOT_ENERGY.search(table.titles[c])]
    ordered = [c for c in columns if _is_monotonic(table.values[:, c])]
    if (
        len(columns) > 2
        and _counts_rows(table.values[:, columns[0]])
        and columns[1] in ordered
        and named[:1] != columns[:1]
    ):
        columns = columns[1:]
    first = named[0] if named else next((c for c in columns if c in ordered), columns[0])
    others = [c for c in columns if c != first]
    varying = [c for c in others if np.nanmax(table.values[:, c]) > np.nanmin(table.values[:, c])]
    return first, varying or others


def _energy_table(path: PathLike, decimal: str | None) -> tuple[Table, int, list[int]]:
    """The table, without a title or footer of bare numbers, its energy column and its other columns."""
    table = _table(path, 2, decimal)
    first, others = _energy_column(table)
    energies = table.values[:, first]
    if len(energies) > 6 and not _is_monotonic(energies):
        for rows in (np.s_[1:], np.s_[:-1], np.s_[1:-1]):
            if _is_monotonic(energies[rows]):
                for line in sorted(set(table.lines) - set(table.lines[rows])):
                    warn(f"{path}: line {line} is out of order, and is left out as a title or footer")
                return table.part(rows), first, others
    return table, first, others


def _is_uneven(energies: np.ndarray) -> bool:
    """A few rows left out, as empty ones often are, or a handful of spectral lines, do not count."""
    steps = np.diff(energies)
    return energies.size > 8 and bool(np.mean(np.abs(steps - np.median(steps)) > 0.2 * np.median(steps)) > 0.1)


def _photon_column(table: Table, energies: np.ndarray, columns: list[int]) -> int:
    """The one column whose heading says so, or the first if all others follow from it."""
    table.check_filled(lambda title: _PHOTON_TITLE.search(title) and not _BESIDE_PHOTONS.search(title))
    titles = {c: table.titles[c] for c in columns if not _BESIDE_PHOTONS.search(table.titles[c])}
    named = [c for c, title in titles.items() if _PHOTON_TITLE.search(title)]
    first, *others = named or list(titles) or columns
    photons = np.nan_to_num(table.values[:, first])
    derived = photons, photons * energies, np.sqrt(np.abs(photons)), np.cumsum(photons)
    for other in np.nan_to_num(table.values[:, others].T):
        is_part = (other <= photons * 1.001).all() and np.mean(other > 0) < 0.25  # SpekPy's characteristic lines
        if not (is_part or _counts_rows(other) or any(_is_multiple(other, values) for values in derived)):
            raise InputError(_which_column([first, *others], "the photons"))
    return first


def _is_multiple(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.abs(a * b.sum() - b * a.sum()).max() <= 0.01 * np.abs(a * b.sum()).max())


def _ordered(table: Table, energies: np.ndarray) -> np.ndarray:
    """The rows by rising energy. A table that starts over is two tables, and would be added up silently."""
    order = np.argsort(energies, kind="stable")
    twice = (np.diff(energies[order]) == 0) & (np.diff(order) > 1)
    if twice.any():
        a, b = (table.lines[row] for row in order[twice.argmax() :][:2])
        raise InputError(f"lines {a} and {b} have the same energy; keep one table in a file")
    return order


def _unit(table: Table, column: int, unit: str | None, landmark: float, span: tuple[float, float]) -> float:
    """keV per unit of the file: the one unit that puts `landmark` within `span`, unless the file says otherwise."""
    if unit is not None:
        return KEV[one_of("unit", unit, KEV)]
    plausible = [name for name, kev in KEV.items() if span[0] <= landmark * kev <= span[1]]
    stated = re.search(r"(?<![a-z])([km]?ev)\b", table.titles[column], re.IGNORECASE)
    named = [name for name in KEV if stated and name.lower() == stated[1].lower()]
    if not plausible or (named and named != plausible):
        raise InputError(
            f"cannot tell the unit of an energy of {landmark:g}{f', headed {named[0]}' if named else ''}; "
            'say it with unit = "eV", "keV" or "MeV"'
        )
    return KEV[plausible[0]]


def read_slabs(path: Path) -> dict[Material | str, ArrayLike]:
    """Thicknesses in mm, with a column for each material under a row of their names."""
    with context(path):
        text = read_text(path)
        headings = [
            line
            for line in (line.lstrip("#% ").strip() for line in text.splitlines())
            if re.match(r'"?[A-Za-z]', line) and not re.search(r'[,;\t ]"?[-.\d]+"?($|[,;\t])', line)
        ]
        heading = headings[-1] if headings else ""
        names = [name.strip(' "') for name in re.split(r"[,;\t]" if re.search(r"[,;\t]", heading) else " +", heading)]
        # The heading shows whether commas separate the columns, which 40,0 alone does not.
        is_decimal = re.search(r'"\d+,\d+"' if "," in heading or not heading else r"\d,\d", text)
        table = read_table(path, decimal="," if is_decimal else ".")
        if not heading or len(names) <= max(table.numeric):
            raise InputError(
                f"above its {len(table.numeric)} columns of mm, it needs a row with the name of each one's material"
            )
        slabs: dict[Material | str, ArrayLike] = {}
        for n, name in enumerate(names):
            if name and (n in table.numeric or n not in table.labels):
                values = table.values[:, n] if n < table.values.shape[1] else np.array([np.nan])
                for row in np.flatnonzero(np.isnan(values))[:1]:
                    raise InputError(f"line {table.lines[row]} has no thickness of '{name}'; write 0 for none")
                slabs[name] = values
        return slabs
