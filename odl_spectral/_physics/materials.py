"""Materials and their X-ray attenuation."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, context, finite, finite_array, positive, suggestion
from .catalogue import look_up
from .elements import Composition, atom, element_attenuation, element_edges
from .formulas import mass_fractions

#: Increasing energies in keV, and the mass attenuation in cm²/g at each.
AttenuationTable: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]

CM_PER_MM = 0.1  # attenuation is stated in 1/cm, but lengths are in mm
LOWEST_TABULATED_ENERGY = 0.1  # keV, where the Elam tables in xraydb start
HIGHEST_TABULATED_ENERGY = 800.0  # keV, where they end
PAPER_ENERGY = 100.0  # keV, the paper's m′, at which it constrains the monochromatic image

_LOWEST_AGENT_EDGE = 25.0  # keV; a contrast agent has an absorption edge above this
_HIGHEST_AGENT_EDGE = 150.0  # keV; and below this
_LEAST_AGENT_JUMP = 1.02  # the factor by which attenuation rises there; air's trace of xenon gives less
_SIDES_OF_EDGE = (0.999, 1.001)  # the energies just below and above an edge, as multiples of its own
_LEAST_HYDROGEN_IN_SOLUTION = 0.05  # by mass: water has 11 %, and the agents' own molecules and hydrates under 5 %


@dataclass(frozen=True, init=False)
class Material:
    """A substance at a stated density.

    A basis image counts in units of its material: a value of 1 means this substance at this density. The linear
    attenuation follows from the mass fractions w of the elements, and from their mass attenuation in Elam's tables::

        μ(E) = density · Σ_i w_i (μ/ρ)_i(E)

    Give at most one of `formula`, `fractions` and `table`. With none of them, the name is looked up.

    Parameters
    ----------
    name : str
        What the material is called in results. The known names are ``"water"``, ``"bone"``, ``"soft tissue"``,
        ``"adipose"``, ``"acrylic"``, ``"aluminium"``, ``"CsI"``, ``"GOS"``, ``"CdTe"``, ``"CZT"``, the elements by
        name or symbol, and xraydb's materials. With a density, a chemical formula will also do.
    formula : str, optional
        A chemical formula, such as ``"CaCl2"``, ``"D2O"`` or ``"CuSO4·5H2O"``.
    fractions : mapping of str to float, optional
        Mass fractions by element or formula. They must add up to 1 within 0.01.
    table : pair of array_like, optional
        Energies in keV, and the mass attenuation in cm²/g at each. An absorption edge is two rows with the same
        energy. The table is interpolated linearly in the logarithms of both columns.
    density : float, optional
        The density in g/cm³. A known name has its usual one by default, and any other material needs one.

    Attributes
    ----------
    name : str
        The name, as it was given.
    density : float
        The density in g/cm³.
    fractions : tuple of (str, float), or None
        Each element's symbol and mass fraction, or None for a material from a table.
    table : pair of tuples of float, or None
        The table's two columns, sorted by energy, or None for a material whose composition is known.

    Raises
    ------
    InputError
        If the name is unknown, the density is missing, or the composition cannot be read.

    See Also
    --------
    load_material : Read a table from a file.

    References
    ----------
    W. T. Elam, B. D. Ravel and J. R. Sieber, "A new atomic database for X-ray spectroscopic calculations",
    Radiat. Phys. Chem. 63, 121, 2002. The tissues are those of ICRU Report 44.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> osp.Material("bone")
    Material('bone', density=1.92)

    With this material, a basis value of 1 is 10 mg/ml of iodine:

    >>> osp.Material("iodine", density=0.01)
    Material('iodine', density=0.01)

    A mixture is resolved into its elements:

    >>> saline = osp.Material("saline", fractions={"H2O": 0.991, "NaCl": 0.009}, density=1.005)
    >>> {element: round(share, 3) for element, share in saline.fractions}
    {'Cl': 0.005, 'H': 0.111, 'Na': 0.004, 'O': 0.88}
    """

    name: str
    density: float
    fractions: tuple[tuple[str, float], ...] | None
    table: tuple[tuple[float, ...], tuple[float, ...]] | None

    def __init__(
        self,
        name: str,
        *,
        formula: str | None = None,
        fractions: Mapping[str, float] | None = None,
        table: tuple[ArrayLike, ArrayLike] | None = None,
        density: float | None = None,
    ) -> None:
        """Check the arguments, and resolve the composition into elements."""
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a material needs a name, not {name!r}")

        descriptions = [given for given in (formula, fractions, table) if given is not None]
        composition: Composition
        if not descriptions:
            substance = look_up(name.strip(), has_density=density is not None)
            composition = substance.composition
            if density is None:
                density = substance.density
        elif formula is not None:
            composition = formula
        else:
            composition = fractions or {}

        with context(f"material '{name}'"):
            if len(descriptions) > 1:
                raise InputError("give only one of formula, fractions and table")
            if density is None:
                raise InputError("density (g/cm³) is missing")
            object.__setattr__(self, "name", name)
            object.__setattr__(self, "density", positive("density", density))
            object.__setattr__(self, "fractions", mass_fractions(composition) if table is None else None)
            object.__setattr__(self, "table", None if table is None else _as_table(*table))

    def __repr__(self) -> str:
        """Return the name and the density, without the composition."""
        return f"Material({self.name!r}, density={self.density})"

    def attenuation(self, energy: ArrayLike) -> Any:
        """Return the linear attenuation coefficient μ.

        Parameters
        ----------
        energy : float or array_like
            One photon energy in keV, or an array of them.

        Returns
        -------
        float or numpy.ndarray
            μ in 1/cm, with the shape of `energy`.

        Raises
        ------
        InputError
            If an energy lies outside the material's own table, or else outside 0.1 to 800 keV.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> round(osp.Material("water").attenuation(100.0), 3)
        0.171

        Iodine has its K edge at 33.2 keV:

        >>> osp.Material("iodine", density=0.01).attenuation([33.0, 34.0]).round(2).tolist()
        [0.07, 0.34]
        """
        energies = finite_array("energy", energy)
        _check_tabulated(self, energies)
        per_mass = _mass_attenuation(self, energies)
        if energies.ndim == 0:
            return self.density * float(per_mass)
        return self.density * per_mass


def _as_table(energies: ArrayLike, values: ArrayLike) -> AttenuationTable:
    """Check the two columns of a table of mass attenuation, and return them sorted by energy."""
    energies = finite_array("the table's energies", energies)
    values = finite_array("the table's attenuation", values)
    if energies.ndim != 1 or energies.shape != values.shape or energies.size < 2:
        raise InputError(f"a table needs two columns of equal length, not {energies.shape} and {values.shape}")
    if energies.min() <= 0 or values.min() <= 0:
        raise InputError("a table's energies and attenuation must be positive")
    order = np.lexsort((values, energies))  # at an edge the lower value belongs to the lower side
    return tuple(energies[order].tolist()), tuple(values[order].tolist())


def _check_tabulated(material: Material, energies: np.ndarray) -> None:
    """Raise `InputError` unless the material's attenuation is known at all of these energies in keV."""
    if material.table is None:
        lowest = LOWEST_TABULATED_ENERGY
        highest = HIGHEST_TABULATED_ENERGY
    else:
        table_energies, _ = material.table
        lowest = table_energies[0]
        highest = table_energies[-1]
    outside = energies[(energies < lowest) | (energies > highest)]
    if outside.size:
        raise InputError(
            f"the attenuation of '{material.name}' is known from {lowest:g} to {highest:g} keV, "
            f"not at an energy of {outside.flat[0]:g} keV"
        )


def _mass_attenuation(material: Material, energies: np.ndarray) -> np.ndarray:
    """Return μ/ρ in cm²/g at energies in keV, from the material's table or from its elements."""
    if material.table is not None:
        table_energies, table_values = material.table
        return np.exp(np.interp(np.log(energies), np.log(table_energies), np.log(table_values)))
    return _sum_over_elements(material.fractions, energies.tobytes()).reshape(energies.shape)


@functools.lru_cache(maxsize=512)  # a calibration builds its model hundreds of times, on the same energies
def _sum_over_elements(fractions: tuple[tuple[str, float], ...], energy_bytes: bytes) -> np.ndarray:
    """Return Σ_i w_i (μ/ρ)_i in cm²/g. The energies in keV come as the bytes of an array, which can be hashed."""
    energies = np.frombuffer(energy_bytes).tolist()
    return np.sum([share * element_attenuation(symbol, energies) for symbol, share in fractions], axis=0)


def as_material(material: Material | str) -> Material:
    """Return a material as it is, or the one that a name stands for."""
    return material if isinstance(material, Material) else Material(material)


def as_materials(materials: Sequence[Material | str]) -> tuple[Material, ...]:
    """Return a user's list of materials and names as materials, and check that no name occurs twice."""
    if not isinstance(materials, list | tuple) or not materials:
        raise InputError(f"materials must be a list such as ['water', 'bone'], not {materials!r}")
    resolved = tuple(as_material(material) for material in materials)
    names = [material.name for material in resolved]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"materials names '{name}' twice")
    return resolved


def resolve_names(named: Sequence[Material | str], basis: Sequence[Material]) -> tuple[Material, ...]:
    """Return a user's list as materials. The name of a basis material means that material, at its own density."""
    if isinstance(named, list | tuple):  # `as_materials` refuses anything else
        in_basis = {material.name: material for material in basis}
        named = [in_basis.get(item, item) if isinstance(item, str) else item for item in named]
    return as_materials(named)


def material_index(materials: Sequence[Material], name: str) -> int:
    """Return the position of the named material among the basis materials."""
    names = [material.name for material in materials]
    if name not in names:
        raise InputError(f"{name!r} is not one of the basis materials; {suggestion(name, names)}")
    return names.index(name)


def material_to_dict(material: Material) -> dict[str, Any]:
    """Return keyword arguments, of plain types, that build the material again."""
    keywords: dict[str, Any] = {"name": material.name, "density": material.density}
    if material.table is not None:
        keywords["table"] = material.table
    else:
        keywords["fractions"] = dict(material.fractions or ())
    return keywords


def attenuations(materials: Sequence[Material], energy: float) -> np.ndarray:
    """Return the linear attenuation ``[material]`` in 1/cm at one energy in keV, which is a row of the paper's μ_mk."""
    return np.array([material.attenuation(finite("energy", energy)) for material in materials])


def absorption_edges(material: Material) -> list[float]:
    """Return the energies in keV at which the material's attenuation jumps."""
    if material.table is not None:
        energies = np.array(material.table[0])
        is_repeated = np.diff(energies) == 0
        return list(energies[1:][is_repeated])
    return [edge for symbol, _ in material.fractions or () for edge in element_edges(symbol)]


def is_contrast_agent(material: Material) -> bool:
    """Return whether the attenuation jumps at a diagnostic energy, as iodine's does at its K edge."""
    if material.table is not None:
        # On a regular grid of energies, an edge shows only as a rise from one row to the next.
        energies, values = np.array(material.table)
        upper_energies = energies[1:]
        below = values[:-1]
        above = values[1:]
    else:
        edges = absorption_edges(material)
        if not edges:
            return False
        sides = np.multiply.outer(_SIDES_OF_EDGE, edges)
        upper_energies = sides[1]
        below, above = material.attenuation(sides)
    jumps = above > _LEAST_AGENT_JUMP * below
    is_diagnostic = (upper_energies > _LOWEST_AGENT_EDGE) & (upper_energies < _HIGHEST_AGENT_EDGE)
    return bool(np.any(jumps & is_diagnostic))


def solvent_attenuation(material: Material, energy: float) -> float:
    """Return the attenuation in 1/cm of a contrast agent's solvent at an energy in keV, or 0 if it is no solution.

    The solvent is all of the elements that have no absorption edge at a diagnostic energy.
    """
    fractions = dict(material.fractions or ())
    if fractions.get("H", 0) < _LEAST_HYDROGEN_IN_SOLUTION:
        return 0.0
    terms = []
    for symbol, share in fractions.items():
        is_agent = any(_LOWEST_AGENT_EDGE < edge < _HIGHEST_AGENT_EDGE for edge in element_edges(symbol))
        if not is_agent:
            element = Material(symbol, formula=symbol, density=1)
            terms.append(share * element.attenuation(energy))
    return material.density * sum(terms)


def electron_moles(material: Material, power: float = 0.0) -> float:
    """Return the moles of electrons in a cm³, each weighted by its atom's atomic number to the given power.

    With the mass fractions w, molar masses A and atomic numbers Z, that is density · Σ_i (w_i / A_i) Z_i^(1 + power).
    """
    if material.fractions is None:
        raise InputError(f"material '{material.name}' comes from a table, so its composition is unknown")
    terms = []
    for symbol, share in material.fractions:
        element = atom(symbol)
        terms.append(share / element.mass * element.number ** (1 + power))
    return material.density * sum(terms)
