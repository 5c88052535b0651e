"""Materials, constraints and circles, as they are written on the command line."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, context, one_of, positive
from ..._io.scan_file.materials import parse_material
from ..._physics.materials import Material
from ..._simulation.phantoms import Ellipse
from ..._solvers.constraints import Constraint
from ..._types import ImageSpace


def parse_materials(texts: Sequence[str]) -> list[Material | str]:
    """Return the materials that are given by their names, or as tables like those of a scan file."""
    return [_parse_table(text) if text.lstrip().startswith("{") else text for text in texts]


def _parse_table(text: str) -> Material | str:
    """Return the material of an inline TOML table."""
    with context(text):
        try:
            table = tomllib.loads(f"material = {text}")["material"]
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is no TOML table: {error}") from None
        return parse_material(table, Path())


def parse_constraint(text: str) -> Constraint:
    """Return the constraint of a text such as ``energy=50,gamma=300``."""
    fields: dict[str, Any] = {}
    with context(f"--constraint {text}"):
        for item in text.split(","):
            key, _, value = item.strip().partition("=")
            key = one_of("a key", key, ("energy", "material", "gamma", "nonnegative"))
            if key == "material":
                fields[key] = value
            elif key == "nonnegative":
                fields[key] = one_of(key, value, ("true", "false")) == "true"
            else:
                fields[key] = _parse_number(key, value)
        return Constraint(**fields)


def _parse_number(key: str, text: str) -> float:
    """Return the number that is given for a key."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{key} must be a number, not '{text}'") from None


def format_constraint(constraint: Constraint) -> str:
    """Return the flag that `parse_constraint` would read back as this constraint, quoted for a shell if need be."""
    image = f"energy={constraint.energy:g}" if constraint.material is None else f"material={constraint.material}"
    text = f"{image},gamma={constraint.gamma:.6g}"
    if not constraint.nonnegative:
        text += ",nonnegative=false"
    return f"--constraint '{text}'" if " " in text else f"--constraint {text}"


def parse_circle(text: str, space: ImageSpace) -> np.ndarray:
    """Return the mask of a circle ``X,Y,R`` or ``X,Y,R,Z`` in mm.

    In a stack or a volume it lies in the slice nearest to Z, and by default in the middle one.
    """
    with context(f"--circle {text}"):
        try:
            x, y, radius, *z = map(float, text.split(","))
        except ValueError:
            raise InputError("give X,Y,R in mm, such as 40,-12.5,8") from None
        if len(z) > space.ndim - 2:
            raise InputError("give X,Y,R, and a fourth number, Z, only for a stack or a volume")
        mask = Ellipse((x, y), positive("the radius", radius), [1]).mask(space)
        if space.ndim == 3:
            chosen = _nearest_slice(z[0], space) if z else space.shape[2] // 2
            mask &= np.arange(space.shape[2]) == chosen
        if not mask.any():
            raise InputError("it holds no pixel of the image")
        return mask


def _nearest_slice(z: float, space: ImageSpace) -> int:
    """Return the number of the slice at this height in mm."""
    if not space.min_pt[2] <= z <= space.max_pt[2]:
        raise InputError(f"Z must lie between {space.min_pt[2]:g} and {space.max_pt[2]:g} mm")
    return int(np.abs(space.grid.coord_vectors[2] - z).argmin())
