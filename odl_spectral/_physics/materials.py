"""Materials and their X-ray attenuation."""

import functools
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, context, finite, finite_array, non_negative, positive, suggestion

with warnings.catch_warnings():  # importing xraydb would override the program's warning filters
    import xraydb

ENERGY_RANGE = (0.1, 800.0)  # keV, that of the Elam tables in xraydb
PAPER_ENERGY = 100.0  # keV, the paper's m'
_LAST_ELEMENT = 98
_DATABASE = threading.RLock()  # xraydb shares one SQLite connection

# Density, and a formula or mass fractions. The tissues are those of ICRU Report 44.
# fmt: off
_BUILT_IN: dict[str, tuple[float, str | dict[str, float]]] = {
    "water": (1.0, "H2O"),
    "bone": (1.92, {"H": .034, "C": .155, "N": .042, "O": .435, "Na": .001, "Mg": .002, "P": .103, "S": .003,
                    "Ca": .225}),
    "soft tissue": (1.06, {"H": .102, "C": .143, "N": .034, "O": .708, "Na": .002, "P": .003, "S": .003,
                           "Cl": .002, "K": .003}),
    "adipose": (0.95, {"H": .114, "C": .598, "N": .007, "O": .278, "Na": .001, "S": .001, "Cl": .001}),
    "acrylic": (1.19, "C5H8O2"),
    "aluminium": (2.699, "Al"),
    "CsI": (4.51, "CsI"),
    "GOS": (7.32, "Gd2O2S"),
    "CdTe": (5.85, "CdTe"),
    "CZT": (5.8, "Cd0.9Zn0.1Te"),
}
# fmt: on


@dataclass(frozen=True, init=False)
class Material:
    """A substance at a stated density. A basis value of 1 means exactly this.

    Parameters
    ----------
    name
        With nothing else, a known name: ``"water"``, ``"bone"``, an element or one of xraydb's materials.
    formula, fractions, table
        At most one of: a chemical formula; mass fractions by element or formula; or a pair of energies (keV)
        and mass attenuation (cm²/g), in which an absorption edge is two rows with the same energy.
    density
        In g/cm³. Required unless the name is known.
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
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a material needs a name, not {name!r}")
        given = [source for source in (formula, fractions, table) if source is not None]
        recipe: Any = formula if formula is not None else fractions
        if not given:
            usual, recipe = _look_up(name.strip(), density is not None)
            density = usual if density is None else density
        with context(f"material '{name}'"):
            if len(given) > 1:
                raise InputError("give only one of formula, fractions and table")
            if density is None:
                raise InputError("density (g/cm³) is missing")
            object.__setattr__(self, "name", name)
            object.__setattr__(self, "density", positive("density", density))
            object.__setattr__(self, "fractions", _mass_fractions(recipe) if table is None else None)
            object.__setattr__(self, "table", None if table is None else _checked_table(*table))

    def __repr__(self) -> str:
        return f"Material({self.name!r}, density={self.density})"

    def attenuation(self, energy: ArrayLike) -> Any:
        """Linear attenuation in 1/cm at an energy, or an array of energies, in keV."""
        energies = finite_array("energy", energy)
        low, high = ENERGY_RANGE if self.table is None else (self.table[0][0], self.table[0][-1])
        outside = energies[(energies < low) | (energies > high)]
        if outside.size:
            raise InputError(
                f"the attenuation of '{self.name}' is known from {low:g} to {high:g} keV, "
                f"not at an energy of {outside.flat[0]:g} keV"
            )
        if self.table is not None:
            per_mass = np.exp(np.interp(np.log(energies), np.log(self.table[0]), np.log(self.table[1])))
        else:
            key = energies.tobytes()
            parts = [share * _element_attenuation(symbol, key) for symbol, share in self.fractions or ()]
            per_mass = np.sum(parts, axis=0).reshape(energies.shape)
        return self.density * (per_mass if energies.ndim else float(per_mass))


def as_material(material: Material | str) -> Material:
    return material if isinstance(material, Material) else Material(material)


def absorption_edges(material: Material) -> list[float]:
    """Energies in keV at which the attenuation jumps."""
    if material.table is not None:
        energies = np.array(material.table[0])
        return list(energies[1:][np.diff(energies) == 0])
    return [edge for symbol, _ in material.fractions or () for edge in _element_edges(symbol)]


def is_contrast_agent(material: Material) -> bool:
    """Whether the material has an absorption edge at diagnostic energies, as iodine and gadolinium do."""
    if material.table is None:
        edges = absorption_edges(material)
    else:  # on a regular grid of energies, an edge shows only as a rise
        energies, values = np.array(material.table)
        edges = list(energies[1:][values[1:] > 1.02 * values[:-1]])
    return any(25.0 < edge < 150.0 for edge in edges)


def electrons(material: Material, power: float = 0.0) -> float:
    """Moles of electrons per cm³, each weighted by its atom's atomic number to the given power."""
    if material.fractions is None:
        raise InputError(f"material '{material.name}' comes from a table, so its composition is unknown")
    with _DATABASE:
        return material.density * sum(
            share / xraydb.atomic_mass(symbol) * xraydb.atomic_number(symbol) ** (1 + power)
            for symbol, share in material.fractions
        )


def material_to_dict(material: Material) -> dict[str, Any]:
    """Keyword arguments, of plain types, that build the material again."""
    source = {"table": material.table} if material.table else {"fractions": dict(material.fractions or ())}
    return {"name": material.name, "density": material.density, **source}


@functools.lru_cache(maxsize=512)
def _element_attenuation(symbol: str, energies: bytes) -> np.ndarray:
    with _DATABASE:
        return np.asarray(xraydb.mu_elam(symbol, 1e3 * np.frombuffer(energies)))


@functools.cache
def _element_edges(symbol: str) -> tuple[float, ...]:
    with _DATABASE:
        return tuple(edge.energy / 1e3 for edge in xraydb.xray_edges(symbol).values() if edge.energy > 1e3)


@functools.cache
def _catalogue() -> dict[str, tuple[float, Any]]:
    with _DATABASE:
        known = {name: (entry.density, entry.formula) for name, entry in xraydb.get_materials().items()}
        for z in range(1, _LAST_ELEMENT + 1):
            symbol = xraydb.atomic_symbol(z)
            known[symbol] = known[xraydb.atomic_name(z)] = (xraydb.atomic_density(z), symbol)
    return _BUILT_IN | known | _BUILT_IN


def _look_up(name: str, has_density: bool) -> tuple[float | None, Any]:
    known = _BUILT_IN if name in _BUILT_IN else _catalogue()
    if name in known:
        return known[name]
    try:
        _formula_masses(name)
        is_formula = True
    except InputError:
        is_formula = False
    # With a density "CO" is the compound, not a loosely typed cobalt.
    if not (is_formula and has_density):
        for key, entry in known.items():
            if key.lower() == name.lower().replace("_", " "):
                return entry
    if is_formula:
        return None, name
    raise InputError(f"unknown material '{name}'; {suggestion(name, known)} (or give a formula and a density)")


def _formula_masses(formula: str) -> dict[str, float]:
    try:
        with _DATABASE:
            atoms = xraydb.chemparse(formula)
            masses = {symbol: count * xraydb.atomic_mass(symbol) for symbol, count in atoms.items()}
            usable = sum(masses.values()) > 0 and max(map(xraydb.atomic_number, atoms)) <= _LAST_ELEMENT
    except (ValueError, TypeError, AttributeError, IndexError):
        usable = False
    if not usable:
        raise InputError(f"{formula!r} is not a chemical formula such as 'CaCl2'")
    return masses


def _mass_fractions(recipe: str | Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    parts = recipe if isinstance(recipe, Mapping) else {recipe: 1.0}
    total = sum(non_negative(f"the fraction of {formula}", share) for formula, share in parts.items())
    if abs(total - 1) > 0.01:
        raise InputError(f"mass fractions must add up to 1, not {total:g}")
    elements: dict[str, float] = {}
    for formula, share in parts.items():
        masses = _formula_masses(formula)
        for symbol, mass in masses.items():
            elements[symbol] = elements.get(symbol, 0.0) + share * (mass / sum(masses.values()))
    # Fractions that already add up stay as they are, so that a saved material equals the original.
    scale = 1.0 if abs(total - 1) < 1e-12 else total
    return tuple(sorted((symbol, float(share / scale)) for symbol, share in elements.items() if share > 0))


def _checked_table(energies: ArrayLike, values: ArrayLike) -> tuple[tuple[float, ...], tuple[float, ...]]:
    x, y = finite_array("the table's energies", energies), finite_array("the table's attenuation", values)
    if x.ndim != 1 or x.shape != y.shape or x.size < 2:
        raise InputError(f"a table needs two columns of equal length, not {x.shape} and {y.shape}")
    if x.min() <= 0 or y.min() <= 0:
        raise InputError("a table's energies and attenuation must be positive")
    order = np.lexsort((y, x))  # at an edge the lower value belongs to the lower side
    return tuple(x[order].tolist()), tuple(y[order].tolist())


def attenuations(materials: Sequence[Material], energy: float) -> np.ndarray:
    """μ_mk in 1/cm."""
    return np.array([material.attenuation(finite("energy", energy)) for material in materials])


def checked_materials(materials: Sequence[Material | str]) -> tuple[Material, ...]:
    if not isinstance(materials, list | tuple) or not materials:
        raise InputError(f"materials must be a list such as ['water', 'bone'], not {materials!r}")
    checked = tuple(as_material(material) for material in materials)
    names = [material.name for material in checked]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"materials names '{name}' twice")
    return checked


def material_index(materials: Sequence[Material], name: str) -> int:
    names = [material.name for material in materials]
    if name not in names:
        raise InputError(f"{name!r} is not one of the basis materials; {suggestion(name, names)}")
    return names.index(name)
