"""What xraydb knows of the elements and of common materials. All use of xraydb goes through this module."""

import collections
import functools
import threading
import warnings
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .._errors import InputError

with warnings.catch_warnings():  # importing xraydb would override the program's warning filters
    import xraydb

#: A chemical formula, or mass fractions by element or formula.
Composition: TypeAlias = str | Mapping[str, float]

LAST_ELEMENT = 98  # the atomic number at which xraydb's attenuation tables end
_EV_PER_KEV = 1e3  # xraydb's energies are in eV, and ours in keV
_LOWEST_EDGE = 1e3  # eV; softer photons do not leave a tube
_MOST_CACHED_ENERGIES = 20_000  # for each element, which bounds the memory of the cache
_HYDROGEN_ISOTOPES = {"D": 2.014102, "T": 3.016049}  # g/mol; xraydb reads both as plain H

# xraydb shares one SQLite connection among all threads. The lock also guards the cache.
_XRAYDB_LOCK = threading.RLock()
# Mass attenuation by element, and then by energy. xraydb takes long for each energy, and a threshold that moves
# during a calibration changes only a few energies of a grid.
_ATTENUATION_CACHE: dict[str, dict[float, float]] = collections.defaultdict(dict)


class Atom(NamedTuple):
    """An atom has its element's symbol, an atomic number, and a molar mass in g/mol."""

    element: str
    number: int
    mass: float


class Substance(NamedTuple):
    """A substance has a composition, and may have a usual density in g/cm³."""

    density: float | None
    composition: Composition


@functools.cache
def atom(symbol: str) -> Atom:
    """Return the atom with this symbol, which may also be D or T for the isotopes of hydrogen."""
    if symbol in _HYDROGEN_ISOTOPES:
        return Atom("H", 1, _HYDROGEN_ISOTOPES[symbol])
    with _XRAYDB_LOCK:
        return Atom(symbol, xraydb.atomic_number(symbol), xraydb.atomic_mass(symbol))


def element_attenuation(symbol: str, energies: list[float]) -> np.ndarray:
    """Return the mass attenuation ``[energy]`` in cm²/g of an element or isotope, at energies in keV."""
    isotope = atom(symbol)
    with _XRAYDB_LOCK:
        cache = _ATTENUATION_CACHE[isotope.element]
        if len(cache) > _MOST_CACHED_ENERGIES:
            cache.clear()
        missing = sorted(set(energies) - cache.keys())
        if missing:
            found = np.atleast_1d(xraydb.mu_elam(isotope.element, _EV_PER_KEV * np.array(missing)))
            cache.update(zip(missing, found.tolist(), strict=True))
        values = np.array([cache[energy] for energy in energies])
    # An isotope attenuates as much per atom as its element does, but has fewer atoms in a gram.
    return values * (atom(isotope.element).mass / isotope.mass)


@functools.cache
def element_edges(symbol: str) -> tuple[float, ...]:
    """Return the energies in keV of an element's absorption edges above 1 keV."""
    with _XRAYDB_LOCK:
        edges = xraydb.xray_edges(atom(symbol).element)
    return tuple(edge.energy / _EV_PER_KEV for edge in edges.values() if edge.energy > _LOWEST_EDGE)


def count_atoms(formula: str) -> dict[str, float]:
    """Return the number of atoms of each element in a plain formula, as xraydb's parser reads it."""
    with _XRAYDB_LOCK:
        return xraydb.chemparse(formula)


@functools.cache
def pure_elements() -> dict[str, Substance]:
    """Return each element at its usual density, both under its symbol and under its name."""
    substances = {}
    with _XRAYDB_LOCK:
        for number in range(1, LAST_ELEMENT + 1):
            symbol = xraydb.atomic_symbol(number)
            substance = Substance(xraydb.atomic_density(number), symbol)
            substances[symbol] = substance
            substances[xraydb.atomic_name(number)] = substance
    return substances


@functools.cache
def xraydb_materials() -> dict[str, Substance]:
    """Return xraydb's materials by name, with those of the user's own materials.dat."""
    try:
        with _XRAYDB_LOCK:
            entries = xraydb.get_materials()
            return {name: Substance(entry.density, entry.formula) for name, entry in entries.items()}
    except (ValueError, OSError) as error:
        path = xraydb.materials.get_user_materialsfile()
        raise InputError(f"xraydb cannot read its materials; correct {path}: {error}") from None
