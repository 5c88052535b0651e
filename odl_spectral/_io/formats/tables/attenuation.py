"""A material from a text file of its mass attenuation."""

import numpy as np

from ...._errors import InputError, context
from ...._physics.materials import Material
from ...files import PathLike
from .energies import check_single_table, find_kev_per_unit, read_energy_table
from .table import Table, ambiguous_columns_error

_LANDMARK_RANGE = (1, 900)  # keV: where the attenuation is taken to pass 1 cm²/g, which tells the unit of the energies
_ROUNDING_MARGIN = 0.999  # as printed, the total may be only this share of its largest part


def load_material(
    path: PathLike,
    *,
    name: str,
    density: float,
    unit: str | None = None,
    column: int | None = None,
    decimal: str | None = None,
) -> Material:
    """Read a material from a text file that lists its mass attenuation in cm²/g against energy.

    An absorption edge is two rows with the same energy. NIST's tables are read as they are, and so is any common
    encoding and separator. `unit`, `column` and `decimal` are needed only where the file leaves doubt, and the message
    then names the one to give.

    Parameters
    ----------
    path : str or path-like
        The text file.
    name : str
        What the material is called in results.
    density : float
        Its density in g/cm³, at which a basis image has the value 1.
    unit : {"eV", "keV", "MeV"}, optional
        The unit of the file's energies. By default it is the one in which the attenuation comes closest to 1 cm²/g
        between 1 and 900 keV.
    column : int, optional
        Which column holds the attenuation, counting from 1. By default it is the total: the column that is at least
        as large as the others at every energy.
    decimal : {".", ","}, optional
        The decimal mark. By default it is the one that explains more of the file.

    Returns
    -------
    Material
        The material, whose attenuation is interpolated in the table.

    Raises
    ------
    InputError
        If the file is ambiguous, or if a row is damaged or not positive. The message names the option or the line.

    See Also
    --------
    Material : A material from its name, its formula or its mass fractions.
    load_spectrum : Read a spectrum in the same way.

    Examples
    --------
    The energies here are in MeV. The linear attenuation, in 1/cm, is the table's value times the density:

    >>> import odl_spectral as osp
    >>> with open("aluminium.txt", "w") as file:
    ...     print("0.02 3.44", "0.03 1.13", "0.06 0.278", "0.15 0.138", sep="\\n", file=file)
    >>> aluminium = osp.load_material("aluminium.txt", name="aluminium", density=2.7)
    >>> round(float(aluminium.attenuation(60.0)), 3)
    0.751
    """
    with context(path):
        found = read_energy_table(path, decimal)
        table = found.table
        if column is None:
            attenuation = table.full_column(_find_total_column(table, found.value_columns))
        else:
            attenuation = table.chosen_column(column)
        energies = table.full_column(found.energy_column)
        check_single_table(table, energies)
        smaller = np.minimum(energies, attenuation)
        if smaller.min() <= 0:
            raise InputError(f"line {table.lines[smaller.argmin()]} holds a value that is not positive")

        # Every material passes 1 cm²/g somewhere between about 3 and 200 keV.
        landmark = energies[np.argmin(np.abs(np.log(attenuation)))]
        energies = energies * find_kev_per_unit(unit, found.energy_heading, landmark, _LANDMARK_RANGE)
        return Material(name, table=(energies, attenuation), density=density)


def _find_total_column(table: Table, columns: list[int]) -> int:
    """Return the first of `columns` that is at least as large as the others at every energy."""
    table.check_filled(lambda heading: "tot" in heading.lower())
    if len(columns) == 1:
        return columns[0]
    largest = np.fmax.reduce(table.values[:, columns], axis=1)
    for column in columns:
        if (table.values[:, column] >= _ROUNDING_MARGIN * largest).all():
            return column
    raise ambiguous_columns_error(columns, "the total attenuation")
