"""A table of a TOML file whose keys are all checked."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from ..._errors import InputError, suggestion, whole
from ..._types import Toml
from .arrays import ArrayFile
from .text import read_text

MISSING = "TODO"
_FILE_KEYS = ("file", "variable", "dtype", "shape", "header", "column", "decimal", "pattern")


def read_toml(path: Path) -> dict[str, Toml]:
    text = read_text(path).replace("\u00a0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = {
            "\\\\": "write paths with / or in single quotes",
            "[“”‘’]": "use straight quotes",
            r"=\s*-?\d+,\d": "use a decimal point",
        }
        hint = "".join(f"; {advice}" for pattern, advice in hints.items() if re.search(pattern, line))
        raise InputError(f"this is not valid TOML: {error}{': ' + line[:80] if line else ''}{hint}") from None


class Section:
    """`values`, which may hold only `keys`. Files that it names are relative to `folder`."""

    def __init__(self, values: Toml, keys: Collection[str], folder: Path) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"expected a table with keys such as '{next(iter(keys))}', not {values!r}")
        for key in values:
            if key not in keys:
                raise InputError(f"unknown key '{key}'; {suggestion(key, keys)}")
        self._values, self.folder = values, folder

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def __getitem__(self, key: str) -> Toml:
        if key not in self._values:
            raise InputError(f"the key '{key}' is missing")
        return self._values[key]

    def get(self, key: str, default: Toml = None) -> Toml:
        return self._values.get(key, default)

    def given(self, *keys: str) -> dict[str, Toml]:
        """Those of `keys` that are present, to pass on as options."""
        return {key: self._values[key] for key in keys if key in self._values}

    def refuse(self, keys: Collection[str], reason: str) -> None:
        for key in keys:
            if key in self._values:
                raise InputError(f"the key '{key}' {reason}")

    def tables(self, key: str) -> list[Toml]:
        if not isinstance(self[key], list) or not self[key]:
            raise InputError(f"each {key} must be a table headed [[{key}]], with double brackets")
        return self[key]

    def text(self, key: str) -> str:
        if not isinstance(self[key], str):
            raise InputError(f"{key} must be text in quotes, not {self[key]!r}")
        return self[key]

    def path(self, key: str) -> Path:
        name = self.text(key)
        # A scan file written on Windows should open elsewhere too.
        return self.folder / (name if name.startswith("/") else name.replace("\\", "/"))


def file_section(value: Toml, keys: Collection[str], folder: Path) -> Section:
    """A file given as a name, or as a table with the key `file` and options."""
    return Section({"file": value} if isinstance(value, str) else value, keys, folder)


def array_file(value: Toml, folder: Path, extra: Collection[str] = ()) -> ArrayFile:
    section = file_section(value, (*_FILE_KEYS, *extra), folder)
    options: dict[str, Toml] = {
        key: section.text(key) for key in ("variable", "dtype", "decimal", "pattern") if key in section
    }
    if "shape" in section:
        shape = section["shape"]
        options["shape"] = tuple(whole("shape", n) for n in (shape if isinstance(shape, list) else [shape]))
    header = whole("header", section.get("header", 0), least=0)
    return ArrayFile(section.path("file"), header=header, column=section.get("column"), **options)


def complete(table: dict[str, Toml]) -> dict[str, Toml]:
    """The table, unless it still has places that `init` marked for the user."""

    def marked(value: Toml, name: str) -> Iterator[str]:
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from marked(inner, f"{name}.{key}" if name else key)
        elif isinstance(value, list):
            for n, inner in enumerate(value):
                yield from marked(inner, f"channel {n + 1}" if name == "channel" else name)
        elif value == MISSING:
            yield name

    if names := list(dict.fromkeys(marked(table, ""))):
        raise InputError(f'these are still missing, and marked "{MISSING}": ' + ", ".join(names))
    return table
