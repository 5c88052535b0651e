"""Elements and chemical formulas, from xraydb."""

import functools
import re
import threading
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import InputError, non_negative

with warnings.catch_warnings():  # importing xraydb would override the program's warning filters
    import xraydb

LAST_ELEMENT = 98
_REMEMBERED = 20_000  # energies, for each element
_DATABASE = threading.RLock()  # xraydb shares one SQLite connection
_ISOTOPES = {"D": 2.014102, "T": 3.016049}  # of hydrogen, which xraydb reads as plain H
_STAND_INS = {"D": "Es", "T": "Fm"}  # elements beyond its tables, which carry them through its parser
# A full stop before water of crystallisation is no decimal point.
_ADDUCT = re.compile(r"\s*[·•∙⋅*]\s*|\.(?=(?:\d+|0\.\d+)?\(?[HD]2O\)?$)")


class Atom(NamedTuple):
    element: str
    number: int
    mass: float


@functools.cache
def atom(symbol: str) -> Atom:
    if symbol in _ISOTOPES:
        return Atom("H", 1, _ISOTOPES[symbol])
    with _DATABASE:
        return Atom(symbol, xraydb.atomic_number(symbol), xraydb.atomic_mass(symbol))


@functools.lru_cache(maxsize=512)
def element_attenuation(symbol: str, energies: bytes) -> np.ndarray:
    """In cm²/g, at energies in keV given as the bytes of an array."""
    element, wanted, known = atom(symbol).element, np.frombuffer(energies).tolist(), _looked_up(symbol)
    with _DATABASE:
        if len(known) > _REMEMBERED:
            known.clear()
        if new := sorted(set(wanted) - known.keys()):
            known.update(zip(new, np.atleast_1d(xraydb.mu_elam(element, 1e3 * np.array(new))).tolist(), strict=True))
        return np.array([known[energy] for energy in wanted]) * (atom(element).mass / atom(symbol).mass)


@functools.cache
def _looked_up(symbol: str) -> dict[float, float]:
    """By energy. xraydb takes long for each, and a threshold that moves changes only a few of a grid."""
    return {}


@functools.cache
def element_edges(symbol: str) -> tuple[float, ...]:
    with _DATABASE:
        return tuple(
            edge.energy / 1e3 for edge in xraydb.xray_edges(atom(symbol).element).values() if edge.energy > 1e3
        )


@functools.cache
def pure_elements() -> dict[str, tuple[float, str]]:
    """The density and symbol of each, by its symbol and by its name."""
    with _DATABASE:
        return {
            name: (xraydb.atomic_density(z), xraydb.atomic_symbol(z))
            for z in range(1, LAST_ELEMENT + 1)
            for name in (xraydb.atomic_symbol(z), xraydb.atomic_name(z))
        }


@functools.cache
def listed_materials() -> dict[str, tuple[float, str]]:
    """xraydb's materials, with those of the user's own materials.dat."""
    try:
        with _DATABASE:
            return {name: (entry.density, entry.formula) for name, entry in xraydb.get_materials().items()}
    except (ValueError, OSError) as error:
        raise InputError(
            f"xraydb cannot read its materials; correct {xraydb.materials.get_user_materialsfile()}: {error}"
        ) from None


def formula_masses(formula: str) -> dict[str, float]:
    """Grams of each element in a mole. Parts may be joined by a dot, as in CuSO4·5H2O or GdCl3.6H2O."""
    masses: dict[str, float] = {}
    try:
        for n, part in enumerate(_ADDUCT.split(formula, maxsplit=1 if "." in formula else 0)):
            times = re.match(r"[\d.]*" if n else "", part)[0]  # type: ignore[index]
            plain = re.sub(r"[DT](?![a-z])", lambda found: _STAND_INS[found[0]], part[len(times) :])
            with _DATABASE:
                atoms = xraydb.chemparse(plain)
            for found, count in atoms.items():
                symbol = next(
                    (real for real, other in _STAND_INS.items() if other == found and other not in part), found
                )
                masses[symbol] = masses.get(symbol, 0.0) + float(times or 1) * count * atom(symbol).mass
        usable = sum(masses.values()) > 0 and max(atom(symbol).number for symbol in masses) <= LAST_ELEMENT
    except (ValueError, TypeError, AttributeError, IndexError):
        usable = False
    if not usable:
        raise InputError(f"{formula!r} is not a chemical formula such as 'CaCl2'")
    return masses


def mass_fractions(recipe: str | Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    parts = recipe if isinstance(recipe, Mapping) else {recipe: 1.0}
    total = sum(non_negative(f"the fraction of {formula}", share) for formula, share in parts.items())
    if abs(total - 1) > 0.01:
        raise InputError(f"mass fractions must add up to 1, not {total:g}")
    elements: dict[str, float] = {}
    for formula, share in parts.items():
        masses = formula_masses(formula)
        for symbol, mass in masses.items():
            elements[symbol] = elements.get(symbol, 0.0) + share * (mass / sum(masses.values()))
    # Fractions that already add up stay as they are, so that a saved material equals the original.
    scale = 1.0 if abs(total - 1) < 1e-12 else total
    return tuple(sorted((symbol, float(share / scale)) for symbol, share in elements.items() if share > 0))
