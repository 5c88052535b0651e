"""The text of a commented scan file, with what is not known marked for the user."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..._types import Toml, TomlTable
from ..formats.section import MISSING
from .description import Description

# The keys that each table needs, with their comments.
_PARALLEL_GEOMETRY_KEYS = {"beam": '"fan", "parallel" or "cone"'}
_GEOMETRY_KEYS = {
    **_PARALLEL_GEOMETRY_KEYS,
    "source_to_axis": "mm; remove both for a parallel beam",
    "source_to_detector": "mm",
}
_DETECTOR_KEYS = {
    "bins": "",
    "bin_size": "mm",
    "offset": 'mm, or "auto" to find it from the data',
    "response": '"integrating" or "counting"',
}
_IMAGE_KEYS = {"shape": "pixels, [x, y] or for a cone beam [x, y, z]", "pixel_size": "mm"}
_CHANNEL_KEYS = {
    "data": "",
    "kind": '"counts", "transmission", or "log" for -ln transmission',
    "angles": "degrees: {start = 0.0, step = 0.5}, a list or a file",
    "spectrum": "{kvp = 80, filters = {Al = 1.0}} with mm of each filter and of the window, or a file",
}
#: The comments on keys that are written only if a description has them.
_OPTIONAL_KEYS = {"air": "the counts with no object: a number or a file", "row_size": "mm"}
_DEFAULT_MATERIALS = ["water", "bone"]


def draft_scan_file(descriptions: Sequence[Description], folder: Path) -> str:
    """Return the text of a scan file with one channel for each description.

    The first description gives the tables that all channels share. Paths are relative to `folder` where they can be.
    """
    first = descriptions[0]
    lines = _format_top_level(descriptions, folder)

    is_parallel = first.geometry.get("beam") == "parallel"
    geometry_keys = _PARALLEL_GEOMETRY_KEYS if is_parallel else _GEOMETRY_KEYS
    detector = {"offset": "auto"} | first.detector
    lines += ["", "[geometry]", *_format_table(first.geometry, geometry_keys, first.notes, folder)]
    lines += ["", "[detector]", *_format_table(detector, _DETECTOR_KEYS, first.notes, folder)]
    lines += ["", "[image]", *_format_table(first.image, _IMAGE_KEYS, first.notes, folder)]

    for description in descriptions:
        lines += ["", "[[channel]]", *_format_table(description.channel, _CHANNEL_KEYS, description.notes, folder)]
        lines += _format_overrides("geometry", description.geometry, first.geometry, folder)
        lines += _format_overrides("detector", description.detector, first.detector, folder)
    return "\n".join(lines) + "\n"


def _format_top_level(descriptions: Sequence[Description], folder: Path) -> list[str]:
    """Return the lines above the first table: the advice, the entries that were not used, and the materials."""
    unused = dict.fromkeys(entry for description in descriptions for entry in description.unused)  # each once
    materials = _format_value(_DEFAULT_MATERIALS[: len(descriptions)], folder)
    return [
        f'# Replace each "{MISSING}". odl-spectral check lists those that are left.',
        *(_format_comment(f"Not used: {entry}") for entry in unused),
        "format = 1",
        f"materials = {materials}  # at most one for each channel; values are shares of these",
    ]


def _format_table(values: TomlTable, needed: Mapping[str, str], notes: Mapping[str, str], folder: Path) -> list[str]:
    """Return a line for each `needed` key, marked if `values` lacks it, and then for each other key of `values`.

    A description's own `notes` take the place of the usual comments.
    """
    lines = []
    for key in {**needed, **values}:
        line = f"{key} = {_format_value(values.get(key, MISSING), folder)}"
        comment = notes.get(key) or needed.get(key) or _OPTIONAL_KEYS.get(key)
        if comment:
            line += f"  {_format_comment(comment)}"
        lines.append(line)
    return lines


def _format_overrides(table: str, own: TomlTable, shared: TomlTable, folder: Path) -> list[str]:
    """Return a line such as ``detector.bins = 512`` for each key in which a channel's `own` table differs."""
    differences = {key: value for key, value in own.items() if value != shared.get(key)}
    return [f"{table}.{line}" for line in _format_table(differences, needed={}, notes={}, folder=folder)]


def _format_value(value: Toml, folder: Path) -> str:
    """Return a value as TOML on one line. TOML writes strings, numbers and booleans as JSON does."""
    if isinstance(value, dict):
        entries = [f"{_format_key(key)} = {_format_value(inner, folder)}" for key, inner in value.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_format_value(inner, folder) for inner in value) + "]"
    if isinstance(value, Path):
        value = _shorten_path(value, folder).as_posix()
    return json.dumps(value, ensure_ascii=False)


def _format_comment(text: str) -> str:
    """Return a comment on one line. A file's own entries may hold line breaks, which would end it."""
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def _format_key(key: str) -> str:
    """Return a key, in quotes unless it is a plain word."""
    return key if key.isidentifier() else json.dumps(key)


def _shorten_path(path: Path, folder: Path) -> Path:
    """Return a path relative to `folder` if it lies within that, and otherwise from the root."""
    path = path.resolve()
    folder = folder.resolve()
    return path.relative_to(folder) if path.is_relative_to(folder) else path
