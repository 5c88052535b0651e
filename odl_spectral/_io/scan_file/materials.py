"""Materials, and layers of them, as a scan file gives them."""

from pathlib import Path

from ..._errors import InputError
from ..._physics.catalogue import is_portable
from ..._physics.materials import Material, material_to_dict
from ..._types import Toml
from ..formats.section import Section, parse_file_section
from ..formats.tables.attenuation import load_material
from .attachments import Attachments

_MATERIAL_KEYS = ("name", "formula", "fractions", "table", "density")
_TABLE_OPTIONS = ("unit", "column", "decimal")


def parse_material(value: Toml, folder: Path) -> Material:
    """Return the material that is given by its name, or by a table with its composition or its attenuation."""
    if isinstance(value, str):
        return Material(value)
    section = Section(value, _MATERIAL_KEYS, folder)
    if "table" in section:
        section.refuse(("formula", "fractions"), "cannot be given beside 'table'")
        table = parse_file_section(section["table"], ("file", *_TABLE_OPTIONS), folder)
        options = table.subset(*_TABLE_OPTIONS)
        return load_material(table.path("file"), name=section["name"], density=section["density"], **options)

    if not isinstance(section.get("fractions", {}), dict):
        raise InputError("fractions must be a table such as {H2O = 0.99, I = 0.01}")
    formula = section.text("formula") if "formula" in section else None
    return Material(section["name"], formula=formula, **section.subset("fractions", "density"))


def parse_layer(value: Toml, folder: Path) -> tuple[Material, Toml]:
    """Return the material of a table ``{material, thickness}``, and its thickness for the caller to check."""
    section = Section(value, ("material", "thickness"), folder)
    return parse_material(section["material"], folder), section["thickness"]


def describe_material(material: Material, file_stem: str, attachments: Attachments) -> Toml:
    """Return the value from which `parse_material` builds this material: its name, if that says all."""
    if material.table is not None:
        file = attachments.add_columns(f"{file_stem}.txt", "keV cm2/g", *material.table)
        return material_to_dict(material) | {"table": {"file": file, "unit": "keV"}}
    if is_portable(material.name) and Material(material.name) == material:
        return material.name
    return material_to_dict(material)
