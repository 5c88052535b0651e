"""A spectrum from a text file."""

import re

import numpy as np

from ...._errors import InputError, context, one_of
from ...._findings import warn
from ...._physics.spectra import Spectrum
from ...files import PathLike
from .energies import check_single_table, find_kev_per_unit, read_energy_table
from .table import Table, ambiguous_columns_error, is_row_counter

_PHOTON_HEADING = re.compile(r"photon|count|fluence|flux|intensit|weight|spectrum", re.IGNORECASE)
#: The heading of a column that goes with the photons, such as their uncertainty.
_COMPANION_HEADING = re.compile(r"err|uncert|sigma|std|cumul|width|±", re.IGNORECASE)

_HIGHEST_ENERGY_RANGE = (5, 800)  # keV: where a spectrum is taken to end, which tells the unit of its energies
_MOST_SPECTRAL_LINES = 8  # so few rows are separate lines, and their spacing is no grid
_STEP_TOLERANCE = 0.2  # a step in energy is irregular if it differs from the median step by more than this share
_IRREGULAR_SHARE = 0.1  # a grid is uneven if more than this share of its steps are irregular
_ROUNDING_MARGIN = 1.001  # the factor by which a part of the photons may exceed them all, as printed
_LINES_SHARE = 0.25  # a column of characteristic lines is positive in less than this share of the rows
_MULTIPLE_TOLERANCE = 0.01  # two columns are proportional if their shapes agree to this share of the peak


def load_spectrum(
    path: PathLike,
    *,
    unit: str | None = None,
    column: int | None = None,
    per: str | None = None,
    decimal: str | None = None,
) -> Spectrum:
    """Read a spectrum from a text file that lists photons against energy.

    Any common encoding and separator is read, as are decimal commas, titles, footers, comments and extra columns.
    The options are needed only where the file leaves doubt, and the message then names the one to give.

    Parameters
    ----------
    path : str or path-like
        The text file.
    unit : {"eV", "keV", "MeV"}, optional
        The unit of the file's energies. By default it is the one in which the spectrum ends between 5 and 800 keV.
    column : int, optional
        Which column holds the photons, counting from 1. By default it is the one whose heading says so, or the first
        beside the energies if all others follow from it, as its uncertainty or a normalised copy does.
    per : {"row", "keV"}, optional
        Whether a value is the photons of its row, or a density per keV, which is multiplied by the row's width. The
        default is ``"row"``, with a warning if the energies are unevenly spaced.
    decimal : {".", ","}, optional
        The decimal mark. By default it is the one that explains more of the file.

    Returns
    -------
    Spectrum
        The photons at the file's own energies, which are in keV and rise.

    Raises
    ------
    InputError
        If the file is ambiguous, or if a row is damaged or negative. The message names the option or the line.

    See Also
    --------
    Spectrum : A spectrum from arrays, or from a model of the tube.
    load_material : Read a table of attenuation in the same way.

    Examples
    --------
    A spreadsheet's export, with headings, semicolons, decimal commas and energies in MeV:

    >>> import odl_spectral as osp
    >>> with open("tube.csv", "w") as file:
    ...     print("Energy (MeV);Photons", "0,04;100", "0,06;250", "0,08;50", sep="\\n", file=file)
    >>> spectrum = osp.load_spectrum("tube.csv")
    >>> spectrum.energies.round(1).tolist()
    [40.0, 60.0, 80.0]
    >>> round(float(spectrum.mean_energy), 1)
    57.5
    """
    with context(path):
        found = read_energy_table(path, decimal)
        table = _drop_end_marker(found.table, found.value_columns[0])
        energies = table.full_column(found.energy_column)
        if column is None:
            photons = table.full_column(_find_photon_column(table, energies, found.value_columns))
        else:
            photons = table.chosen_column(column)
        _check_photons(table, photons)
        check_single_table(table, energies)

        order = np.argsort(energies, kind="stable")
        energies = energies[order]
        photons = photons[order]
        highest_energy = energies[photons > 0][-1]
        energies = energies * find_kev_per_unit(unit, found.energy_heading, highest_energy, _HIGHEST_ENERGY_RANGE)

        if per is None and _is_uneven(energies):
            warn(
                f"{path}: the energies are unevenly spaced, and each value is taken as the photons of its row; "
                'say per = "row" if that is right, or per = "keV" if the values are a density'
            )
        is_density = per is not None and one_of("per", per, ("row", "keV")) == "keV"
        if is_density and energies.size > 1:
            photons = photons * np.gradient(energies)
        return Spectrum(energies, photons)


def _drop_end_marker(table: Table, column: int) -> Table:
    """Return the table without its last row if only that is negative in `column`, which is how MC-GPU ends tables."""
    values = table.values[:, column]
    if len(values) > 1 and values[-1] < 0 and not (values[:-1] < 0).any():
        return table.select_rows(np.s_[:-1])
    return table


def _check_photons(table: Table, photons: np.ndarray) -> None:
    """Raise if the photons of any of the table's rows are negative, or if there are none at all."""
    if photons.min() < 0:
        raise InputError(f"line {table.lines[photons.argmin()]} has a negative number of photons")
    if not photons.any():
        raise InputError("the spectrum holds no photons")


def _is_uneven(energies: np.ndarray) -> bool:
    """Return whether rising energies are an uneven grid.

    A few rows left out, as empty ones often are, or a handful of spectral lines, do not count.
    """
    if energies.size <= _MOST_SPECTRAL_LINES:
        return False
    steps = np.diff(energies)
    usual_step = np.median(steps)
    is_irregular = np.abs(steps - usual_step) > _STEP_TOLERANCE * usual_step
    return bool(np.mean(is_irregular) > _IRREGULAR_SHARE)


def _is_photon_heading(heading: str) -> bool:
    """Return whether a heading stands above photons."""
    return bool(_PHOTON_HEADING.search(heading)) and not _COMPANION_HEADING.search(heading)


def _find_photon_column(table: Table, energies: np.ndarray, columns: list[int]) -> int:
    """Return the one of `columns` whose heading says that it holds photons, or the first if the rest follow from it."""
    table.check_filled(_is_photon_heading)
    headed = [column for column in columns if _is_photon_heading(table.headings[column])]
    not_companions = [column for column in columns if not _COMPANION_HEADING.search(table.headings[column])]
    candidates = headed or not_companions or columns
    photons = np.nan_to_num(table.values[:, candidates[0]])
    for column in candidates[1:]:
        values = np.nan_to_num(table.values[:, column])
        if not is_row_counter(values) and not _follows_from_photons(values, photons, energies):
            raise ambiguous_columns_error(candidates, "the photons")
    return candidates[0]


def _follows_from_photons(values: np.ndarray, photons: np.ndarray, energies: np.ndarray) -> bool:
    """Return whether a column is one that programs print beside the photons, and so is no second spectrum."""
    # SpekPy lists the characteristic lines alone.
    is_part = (values <= photons * _ROUNDING_MARGIN).all()
    if is_part and np.mean(values > 0) < _LINES_SHARE:
        return True
    energy_fluence = photons * energies
    uncertainty = np.sqrt(np.abs(photons))
    cumulative = np.cumsum(photons)
    return any(_is_multiple(values, other) for other in (photons, energy_fluence, uncertainty, cumulative))


def _is_multiple(values: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two columns are proportional. Each is scaled by the other's sum, which needs no division."""
    scaled = values * other.sum()
    other_scaled = other * values.sum()
    return bool(np.abs(scaled - other_scaled).max() <= _MULTIPLE_TOLERANCE * np.abs(scaled).max())
