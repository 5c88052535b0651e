"""Reading and writing files safely, with errors that say what the user can do about them."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError, suggestion
from .._types import Toml

PathLike = str | os.PathLike[str]


def check_exists(path: Path) -> None:
    """Raise unless the file or folder exists. The message suggests a similar name from the same folder."""
    try:
        if path.exists():
            return
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {error}") from None
    hint = suggestion(path.name, neighbours)
    if hint.startswith("did you mean"):
        raise InputError(f"no such file; {hint}")
    raise InputError("no such file")


def read_bytes(path: Path) -> bytes:
    """Return the whole content of a file."""
    check_exists(path)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


def check_writable(path: Path, overwrite: bool) -> None:
    """Make the file's folder, and raise unless the file may and can be written."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists; choose another place, or give --overwrite (overwrite=True)")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {path.parent}: {error.strerror}") from None


@contextmanager
def write_atomically(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary file to write, which becomes `path` once the block has ended without an error.

    So `path` never holds half a file. The temporary one has the same suffix, by which libraries choose a format.
    """
    check_writable(path, overwrite)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        temporary.unlink(missing_ok=True)


def check_format(found: Toml, newest: int, kind: str) -> None:
    """Raise unless the format number that was `found` in a file lies between 1 and `newest`.

    `kind` names the file in the message, as "scan file" does.
    """
    is_integer = isinstance(found, int) and not isinstance(found, bool)
    if not is_integer or found < 1:
        raise InputError(f"format must be {newest}, not {found!r}")
    if found > newest:
        raise InputError(
            f"this {kind} has format {found}, but this version reads up to format {newest}; upgrade odl-spectral"
        )


def safe_file_name(text: str) -> str:
    """Return the text with an underscore for each character that some system forbids in a file's name."""
    return re.sub(r"[^\w.+-]", "_", text)
