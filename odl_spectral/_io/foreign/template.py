"""A commented scan file, with what is not known marked for the user."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ..._types import Toml
from ..formats.section import MISSING
from .description import Description

_TABLES = {
    "geometry": {
        "beam": '"fan", "parallel" or "cone"',
        "source_to_axis": "mm; remove both for a parallel beam",
        "source_to_detector": "mm",
    },
    "detector": {
        "bins": "",
        "bin_size": "mm",
        "offset": 'mm, or "auto" to find it from the data',
        "response": '"integrating" or "counting"',
    },
    "image": {"shape": "pixels, [x, y] or for a cone beam [x, y, z]", "pixel_size": "mm"},
}
_CHANNEL = {
    "data": "",
    "kind": '"counts", "transmission", or "log" for -ln transmission',
    "angles": "degrees: {start = 0.0, step = 0.5}, a list or a file",
    "spectrum": "{kvp = 80, filters = {Al = 1.0}} with mm of each filter and of the window, or a file",
}
_MORE = {"air": "the counts with no object: a number or a file", "row_size": "mm"}


def scan_template(described: Sequence[Description], folder: Path) -> str:
    """One channel for each description. Paths are relative to `folder` where they can be."""
    first = described[0]

    def lines(
        values: Mapping[str, Toml], wanted: Mapping[str, str], notes: Mapping[str, str], prefix: str = ""
    ) -> Iterator[str]:
        for key in {**wanted, **values}:
            note = notes.get(key) or wanted.get(key) or _MORE.get(key)
            yield f"{prefix}{key} = {_toml(values.get(key, MISSING), folder)}" + (f"  # {note}" if note else "")

    text = [f'# Replace each "{MISSING}". odl-spectral check lists those that are left.']
    text += [*dict.fromkeys(f"# Not used: {entry}" for one in described for entry in one.unused), "format = 1"]
    text.append(
        f"materials = {_toml(['water', 'bone'][: len(described)], folder)}  # at most one for each channel; values "
        "are shares of these"
    )
    for table, wanted in _TABLES.items():
        values = {"offset": "auto"} | first.detector if table == "detector" else getattr(first, table)
        text += [
            "",
            f"[{table}]",
            *lines(values, {"beam": wanted["beam"]} if values.get("beam") == "parallel" else wanted, first.notes),
        ]
    for one in described:
        text += ["", "[[channel]]", *lines(one.channel, _CHANNEL, one.notes)]
        for table in ("geometry", "detector"):
            text += lines(
                {key: value for key, value in getattr(one, table).items() if value != getattr(first, table).get(key)},
                {},
                {},
                f"{table}.",
            )
    return "\n".join(text) + "\n"


def _toml(value: Toml, folder: Path) -> str:
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(
                f"{key if key.isidentifier() else json.dumps(key)} = {_toml(inner, folder)}"
                for key, inner in value.items()
            )
            + "}"
        )
    if isinstance(value, list):
        return "[" + ", ".join(_toml(inner, folder) for inner in value) + "]"
    if isinstance(value, Path):
        inside = value.resolve().is_relative_to(folder.resolve())
        value = (value.resolve().relative_to(folder.resolve()) if inside else value.resolve()).as_posix()
    return json.dumps(value, ensure_ascii=False)
