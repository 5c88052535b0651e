"""The materials that are known by name: our own, the elements, and those of xraydb."""

from collections.abc import Mapping

from .._errors import InputError, suggestion
from .elements import Substance, pure_elements, xraydb_materials
from .formulas import is_formula

# Mass fractions of tissues, from ICRU Report 44.
_BONE = {"H": 0.034, "C": 0.155, "N": 0.042, "O": 0.435, "Na": 0.001, "Mg": 0.002, "P": 0.103, "S": 0.003, "Ca": 0.225}
_SOFT = {"H": 0.102, "C": 0.143, "N": 0.034, "O": 0.708, "Na": 0.002, "P": 0.003, "S": 0.003, "Cl": 0.002, "K": 0.003}
_ADIPOSE = {"H": 0.114, "C": 0.598, "N": 0.007, "O": 0.278, "Na": 0.001, "S": 0.001, "Cl": 0.001}

_BUILT_IN = {
    "water": Substance(1.0, "H2O"),
    "bone": Substance(1.92, _BONE),
    "soft tissue": Substance(1.06, _SOFT),
    "adipose": Substance(0.95, _ADIPOSE),
    "acrylic": Substance(1.19, "C5H8O2"),
    "aluminium": Substance(2.699, "Al"),
    "CsI": Substance(4.51, "CsI"),
    "GOS": Substance(7.32, "Gd2O2S"),
    "CdTe": Substance(5.85, "CdTe"),
    "CZT": Substance(5.8, "Cd0.9Zn0.1Te"),
}

# Real compounds that look like an element's symbol typed in capitals. Nobody means CU or CSI as a formula.
_COMPOUNDS_IN_CAPITALS = ("CO", "HF", "HI", "NO")


def is_portable(name: str) -> bool:
    """Return whether a name means the same on every machine. Each user can change xraydb's materials."""
    return name in _BUILT_IN or name in pure_elements()


def look_up(name: str, has_density: bool) -> Substance:
    """Return the substance that a name or a formula stands for.

    Our own materials and the elements come first, then xraydb's materials, and then formulas. `has_density` says
    whether the user gave a density, which decides a name such as TiN: the compound with one, and an error without.
    """
    if name in _BUILT_IN:
        return _BUILT_IN[name]

    portable = pure_elements() | _BUILT_IN
    substance = _find_among(portable, name, has_density)
    if substance is not None:
        return substance

    known = xraydb_materials() | portable
    substance = _find_among(known, name, has_density)
    if substance is not None:
        return substance

    if is_formula(name):
        return Substance(None, name)
    raise InputError(f"unknown material '{name}'; {suggestion(name, known)} (or give a formula and a density)")


def _find_among(known: Mapping[str, Substance], name: str, has_density: bool) -> Substance | None:
    """Return the known substance of this name, or None. Letter case, and _ for a space, count only in a formula."""
    if name in known:
        return known[name]

    spelling = name.lower().replace("_", " ")
    similar = next((key for key in known if key.lower() == spelling), None)
    if similar is None:
        return None

    could_be_compound = is_formula(name) and (name in _COMPOUNDS_IN_CAPITALS or not name.isupper())
    if not could_be_compound:
        return known[similar]
    if has_density:
        return Substance(None, name)
    raise InputError(
        f"'{name}' could be the compound {name} or '{similar}'; give a density for the compound, or write '{similar}'"
    )
