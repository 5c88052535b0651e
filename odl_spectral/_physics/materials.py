"""Materials and their X-ray attenuation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, context, finite, finite_array, positive, suggestion
from .catalogue import look_up
from .elements import atom, element_attenuation, element_edges, mass_fractions

ENERGY_RANGE = (0.1, 800.0)  # keV, that of the Elam tables in xraydb
_EDGES = 25.0, 150.0  # keV, between which an edge makes a contrast agent
_JUMP = 1.02
_SOLUTION = 0.05  # hydrogen by mass: water has 11 %, and the agents' own molecules and hydrates under 5 %
PAPER_ENERGY = 100.0  # keV, the paper's m'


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
        recipe: str | Mapping[str, float] = formula if formula is not None else fractions or {}
        if not given:
            usual, recipe = look_up(name.strip(), density is not None)
            density = usual if density is None else density
        with context(f"material '{name}'"):
            if len(given) > 1:
                raise InputError("give only one of formula, fractions and table")
            if density is None:
                raise InputError("density (g/cm³) is missing")
            object.__setattr__(self, "name", name)
            object.__setattr__(self, "density", positive("density", density))
            object.__setattr__(self, "fractions", mass_fractions(recipe) if table is None else None)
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
            parts = [share * element_attenuation(symbol, key) for symbol, share in self.fractions or ()]
            per_mass = np.sum(parts, axis=0).reshape(energies.shape)
        return self.density * (per_mass if energies.ndim else float(per_mass))


def as_material(material: Material | str) -> Material:
    return material if isinstance(material, Material) else Material(material)


def absorption_edges(material: Material) -> list[float]:
    """Energies in keV at which the attenuation jumps."""
    if material.table is not None:
        energies = np.array(material.table[0])
        return list(energies[1:][np.diff(energies) == 0])
    return [edge for symbol, _ in material.fractions or () for edge in element_edges(symbol)]


def is_contrast_agent(material: Material) -> bool:
    """Whether the attenuation jumps at a diagnostic energy, as iodine's does. Air's trace of xenon is too little."""
    if material.table is None:
        energies = np.multiply.outer(absorption_edges(material) or [1.0], [0.999, 1.001])
        values = material.attenuation(energies)
    else:  # on a regular grid of energies, an edge shows only as a rise
        energies, values = (np.c_[column[:-1], column[1:]] for column in np.array(material.table))
    return bool(
        np.any((values[:, 1] > _JUMP * values[:, 0]) & (energies[:, 1] > _EDGES[0]) & (energies[:, 1] < _EDGES[1]))
    )


def solvent_attenuation(material: Material, energy: float) -> float:
    """What is left of a contrast agent's attenuation without the agent: that of its solvent, if it is a solution."""
    parts = dict(material.fractions or ())
    light = {
        symbol: share
        for symbol, share in parts.items()
        if not any(_EDGES[0] < e < _EDGES[1] for e in element_edges(symbol))
    }
    if parts.get("H", 0) < _SOLUTION:
        return 0.0
    return material.density * sum(
        share * Material(symbol, formula=symbol, density=1).attenuation(energy) for symbol, share in light.items()
    )


def electrons(material: Material, power: float = 0.0) -> float:
    """Moles of electrons per cm³, each weighted by its atom's atomic number to the given power."""
    if material.fractions is None:
        raise InputError(f"material '{material.name}' comes from a table, so its composition is unknown")
    return material.density * sum(
        share / atom(symbol).mass * atom(symbol).number ** (1 + power) for symbol, share in material.fractions
    )


def material_to_dict(material: Material) -> dict[str, Any]:
    """Keyword arguments, of plain types, that build the material again."""
    source = {"table": material.table} if material.table else {"fractions": dict(material.fractions or ())}
    return {"name": material.name, "density": material.density, **source}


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
