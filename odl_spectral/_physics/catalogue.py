"""Materials by name."""

from typing import TypeAlias

from .._errors import InputError, suggestion
from .elements import formula_masses, listed_materials, pure_elements

Recipe: TypeAlias = str | dict[str, float]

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
# Real compounds that look like an element's symbol typed in capitals. Nobody means CU or CSI as a formula.
_CAPITAL_COMPOUNDS = ("CO", "HF", "HI", "NO")


def is_portable(name: str) -> bool:
    """Whether the name means the same on every machine. xraydb's materials can be changed by each user."""
    return name in _BUILT_IN or name in pure_elements()


def look_up(name: str, has_density: bool) -> tuple[float | None, Recipe]:
    """The usual density, if there is one, and the composition."""
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    try:
        is_formula = bool(formula_masses(name))
    except InputError:
        is_formula = False
    known: dict[str, tuple[float, Recipe]] = {}
    for source in (lambda: {**pure_elements(), **_BUILT_IN}, listed_materials):
        known = {**source(), **known}
        if name in known:
            return known[name]
        loose = next((key for key in known if key.lower() == name.lower().replace("_", " ")), None)
        if loose is not None and is_formula and (name in _CAPITAL_COMPOUNDS or not name.isupper()):
            if has_density:
                return None, name
            raise InputError(
                f"'{name}' could be the compound {name} or '{loose}'; give a density for the compound, or write "
                f"'{loose}'"
            )
        if loose is not None:
            return known[loose]
    if is_formula:
        return None, name
    raise InputError(f"unknown material '{name}'; {suggestion(name, known)} (or give a formula and a density)")
