"""TOML files, and their tables with every key checked."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from ..._errors import InputError, suggestion, whole
from ..._types import Toml
from .arrays import ArrayFile
from .text import read_text

#: What `init` writes in place of a value that the user must fill in.
MISSING = "TODO"

_ARRAY_KEYS = ("file", "variable", "dtype", "shape", "header", "column", "decimal", "pattern")
#: Advice on a line that is not valid TOML, by the regular expression that finds the mistake.
_SYNTAX_HINTS = {
    r"\\": "write paths with / or in single quotes",
    "[“”‘’]": "use straight quotes",
    r"=\s*-?\d+,\d": "use a decimal point",
}
_QUOTED_LENGTH = 80  # the most characters of a faulty line that a message repeats


def read_toml(path: Path) -> dict[str, Toml]:
    """Return the top table of a TOML file in any common encoding. No-break spaces count as spaces."""
    text = read_text(path).replace("\u00a0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain_syntax_error(error, text)) from None


def _explain_syntax_error(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Return the parser's message, followed by the faulty line and by advice on the usual mistakes in it."""
    message = f"this is not valid TOML: {error}"
    place = re.search(r"line (\d+)", str(error))
    if place is None:
        return message
    line = text.split("\n")[int(place[1]) - 1].strip()
    if line:
        message += f": {line[:_QUOTED_LENGTH]}"
    for mistake, advice in _SYNTAX_HINTS.items():
        if re.search(mistake, line):
            message += f"; {advice}"
    return message


class Section:
    """A table of a TOML file, whose `values` may have only the given `keys`.

    The files that it names are relative to `folder`.
    """

    def __init__(self, values: Toml, keys: Collection[str], folder: Path) -> None:
        """Raise unless `values` is a table without unknown keys."""
        if not isinstance(values, Mapping):
            raise InputError(f"expected a table with keys such as '{next(iter(keys))}', not {values!r}")
        for key in values:
            if key not in keys:
                raise InputError(f"unknown key '{key}'; {suggestion(key, keys)}")
        self._values = values
        self.folder = folder

    def __contains__(self, key: str) -> bool:
        """Return whether the table has the key."""
        return key in self._values

    def __getitem__(self, key: str) -> Toml:
        """Return the value of a key that is required."""
        if key not in self._values:
            raise InputError(f"the key '{key}' is missing")
        return self._values[key]

    def get(self, key: str, default: Toml = None) -> Toml:
        """Return the value of a key that is optional."""
        return self._values.get(key, default)

    def subset(self, *keys: str) -> dict[str, Toml]:
        """Return those of `keys` that are present, with their values, to pass on as options."""
        return {key: self._values[key] for key in keys if key in self._values}

    def refuse(self, keys: Collection[str], reason: str) -> None:
        """Raise if any of `keys` is present. `reason` completes the sentence "the key ..."."""
        for key in keys:
            if key in self._values:
                raise InputError(f"the key '{key}' {reason}")

    def tables(self, key: str) -> list[Toml]:
        """Return the tables that are headed ``[[key]]``, of which there must be at least one."""
        tables = self[key]
        if not isinstance(tables, list) or not tables:
            raise InputError(f"each {key} must be a table headed [[{key}]], with double brackets")
        return tables

    def text(self, key: str) -> str:
        """Return the value of a key that must be a string."""
        value = self[key]
        if not isinstance(value, str):
            raise InputError(f"{key} must be text in quotes, not {value!r}")
        return value

    def path(self, key: str) -> Path:
        """Return the path of the file that a key names."""
        name = self.text(key)
        if not name.startswith("/"):
            name = name.replace("\\", "/")  # a scan file written on Windows should open elsewhere too
        return self.folder / name


def parse_file_section(value: Toml, keys: Collection[str], folder: Path) -> Section:
    """Return the table for a file that is given by its name alone, or by a table with the key `file` and options."""
    if isinstance(value, str):
        value = {"file": value}
    return Section(value, keys, folder)


def parse_array_file(value: Toml, folder: Path, extra: Collection[str] = ()) -> ArrayFile:
    """Return the array that a name or a table stands for. `extra` are further keys, which the caller reads."""
    section = parse_file_section(value, (*_ARRAY_KEYS, *extra), folder)
    options: dict[str, Toml] = {}
    for key in ("variable", "dtype", "decimal", "pattern"):
        if key in section:
            options[key] = section.text(key)
    if "shape" in section:
        shape = section["shape"]
        lengths = shape if isinstance(shape, list) else [shape]
        options["shape"] = tuple(whole("shape", length) for length in lengths)
    header = whole("header", section.get("header", 0), least=0)
    return ArrayFile(section.path("file"), header=header, column=section.get("column"), **options)


def require_complete(table: dict[str, Toml]) -> dict[str, Toml]:
    """Return a scan file's top table, or raise if it still has values that `init` left for the user to fill in."""
    names = dict.fromkeys(_find_missing(table, ""))  # each once, in the file's order
    if names:
        raise InputError(f'these are still missing, and marked "{MISSING}": ' + ", ".join(names))
    return table


def _find_missing(value: Toml, name: str) -> Iterator[str]:
    """Yield the dotted name of each `MISSING` within a value, whose own dotted name is `name`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _find_missing(inner, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for number, inner in enumerate(value, start=1):
            yield from _find_missing(inner, f"channel {number}" if name == "channel" else name)
    elif value == MISSING:
        yield name
