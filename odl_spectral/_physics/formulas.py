"""Chemical formulas and mixtures, read as the mass fractions of their elements."""

import re
from collections.abc import Mapping

from .._errors import InputError, non_negative
from .elements import LAST_ELEMENT, Composition, atom, count_atoms

_SUM_TOLERANCE = 0.01  # by which stated mass fractions may miss a sum of 1
_ROUNDING = 1e-12  # a sum that is this close to 1 counts as exact

# The dot that joins the parts of an adduct, as in CuSO4·5H2O. A full stop is one only before water of
# crystallisation, as in GdCl3.6H2O. Anywhere else it is a decimal point.
_ADDUCT_DOT = re.compile(r"\s*[·•∙⋅*]\s*|\.(?=(?:\d+|0\.\d+)?\(?[HD]2O\)?$)")
_LEADING_NUMBER = re.compile(r"^[\d.]*")

# xraydb's parser reads deuterium and tritium as plain H. Elements beyond its tables carry them through it.
_ISOTOPE_SYMBOL = re.compile(r"[DT](?![a-z])")
_STAND_INS = {"D": "Es", "T": "Fm"}


def mass_fractions(composition: Composition) -> tuple[tuple[str, float], ...]:
    """Return pairs of an element's symbol and its share of the mass, sorted by symbol. The shares add up to 1."""
    compounds = composition if isinstance(composition, Mapping) else {composition: 1.0}
    total = sum(non_negative(f"the fraction of {formula}", share) for formula, share in compounds.items())
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(f"mass fractions must add up to 1, not {total:g}")

    shares: dict[str, float] = {}
    for formula, compound_share in compounds.items():
        masses = _element_masses(formula)
        molar_mass = sum(masses.values())
        for symbol, mass in masses.items():
            shares[symbol] = shares.get(symbol, 0.0) + compound_share * (mass / molar_mass)

    # Fractions that already add up stay as they are, so that a saved material equals the original.
    scale = 1.0 if abs(total - 1) < _ROUNDING else total
    fractions = [(symbol, float(share / scale)) for symbol, share in shares.items() if share > 0]
    return tuple(sorted(fractions))


def is_formula(text: str) -> bool:
    """Return whether the text is a chemical formula of elements whose attenuation is known."""
    try:
        _element_masses(text)
    except InputError:
        return False
    return True


def _element_masses(formula: str) -> dict[str, float]:
    """Return the grams of each element in a mole of a compound, or raise `InputError` if it is no formula."""
    masses: dict[str, float] = {}
    try:
        for multiplier, part in _split_adduct(formula):
            for symbol, count in _count_atoms_and_isotopes(part).items():
                masses[symbol] = masses.get(symbol, 0.0) + multiplier * count * atom(symbol).mass
        has_mass = sum(masses.values()) > 0
        is_usable = has_mass and all(atom(symbol).number <= LAST_ELEMENT for symbol in masses)
    except (ValueError, TypeError, AttributeError, IndexError):
        is_usable = False
    if not is_usable:
        raise InputError(f"{formula!r} is not a chemical formula such as 'CaCl2'")
    return masses


def _split_adduct(formula: str) -> list[tuple[float, str]]:
    """Return the parts of a formula with their multipliers: CuSO4·5H2O is 1 of CuSO4 and 5 of H2O."""
    # With full stops, split only once: the second one in CaSO4.0.5H2O is a decimal point. 0 sets no limit.
    most_splits = 1 if "." in formula else 0
    first, *others = _ADDUCT_DOT.split(formula, maxsplit=most_splits)
    parts = [(1.0, first)]
    for text in others:
        part = _LEADING_NUMBER.sub("", text)
        number = text.removesuffix(part)
        if part:
            parts.append((float(number or 1), part))
    return parts


def _count_atoms_and_isotopes(formula: str) -> dict[str, float]:
    """Return the number of atoms of each kind in a plain formula, with D and T kept apart from H."""
    with_stand_ins = _ISOTOPE_SYMBOL.sub(lambda match: _STAND_INS[match[0]], formula)
    # A stand-in that the formula itself names is the real element.
    isotopes = {stand_in: isotope for isotope, stand_in in _STAND_INS.items() if stand_in not in formula}
    return {isotopes.get(symbol, symbol): count for symbol, count in count_atoms(with_stand_ins).items()}
