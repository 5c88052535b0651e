"""Checkpoints: a folder with one file for each slice or volume that is under way or finished."""

import contextlib
import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._results.record import Record, Run
from ..._types import State
from .old_states import migrated
from .result_file import read_record, reading, write_record, writing


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A job's settings as text, and for each of its arrays the norm and one projection.

    A hash would do on one machine. But computed arrays differ in their last bits between processors and
    library versions, and a checkpoint has to outlive those.

    `fields` is JSON with the same by name. Only names that both sides know are compared, so a release may add more.
    """

    settings: str
    later_settings: str
    sketch: np.ndarray
    fields: str

    def difference(self, other: "Fingerprint") -> str | None:
        ours, theirs = json.loads(self.fields), json.loads(other.fields)
        for name, one, another in ((name, ours[name], theirs[name]) for name in ours if name in theirs):
            are_arrays = isinstance(one, list) and isinstance(another, list) and one[0] == another[0]
            if not (_is_close(np.array([one[1:]]), np.array([another[1:]])) if are_arrays else one == another):
                return name
        is_set_alike = (self.settings, self.later_settings) == (other.settings, other.later_settings)
        return None if is_set_alike and _is_close(self.sketch, other.sketch) else "the data, the rays or a prior"


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    return bool((np.abs(first - second) <= 3e-7 * first[:, :1] + 1e-9).all())


class Checkpoint:
    """The file of one job. `fingerprint` stands for the job's scan and options."""

    def __init__(self, folder: Path, number: int, fingerprint: Fingerprint) -> None:
        self._path, self._fingerprint = folder / f"{number}.h5", fingerprint
        self.finished = False
        if self._path.exists():
            with reading(self._path, "checkpoint") as file:
                # Format 1 had no later settings, and any that are given now hold for what is still to do.
                later = file["later_settings"].asstr()[()] if file.attrs["format"] > 1 else fingerprint.later_settings
                fields = file["fields"].asstr()[()] if file.attrs["format"] > 4 else "{}"
                stored = Fingerprint(file["settings"].asstr()[()], later, file["sketch"][...], fields)
                if (name := fingerprint.difference(stored)) is not None:
                    raise InputError(
                        f"this checkpoint is from another scan, or from other options (see {name}); resume with "
                        f"those, choose another output, or delete the folder {folder}"
                    )
                self.finished = "result" in file

    def load_state(self) -> State:
        """Empty for a job that has not begun. If all that still applies is images, they are the entry "start"."""
        if not self._path.exists():
            return {}
        with reading(self._path, "checkpoint") as file:
            state = {name: dataset[()] for name, dataset in file["state"].items()}
            return migrated(state, int(file.attrs["format"]))

    def save_state(self, state: State) -> None:
        with writing(self._path, "checkpoint", overwrite=True) as file:
            file.update(vars(self._fingerprint))
            file.create_group("state", track_order=True).update(state)

    def load_result(self) -> Record:
        with reading(self._path, "checkpoint") as file:
            return read_record(file["result"], file["result/basis"][...])

    def load_run(self) -> Run:
        with reading(self._path, "checkpoint") as file:
            return read_record(file["result"], file["result/basis"]).runs[0]

    def save_result(self, result: Record) -> None:
        with writing(self._path, "checkpoint", overwrite=True) as file:
            file.update(vars(self._fingerprint))
            write_record(file.create_group("result"), result.space, [result], None, result.provenance)
        self.finished = True


def stored_parts(folder: Path) -> tuple[int, bool] | None:
    """In how many parts a volume was begun, and whether in bands. A resumed run keeps to that, whatever is free."""
    for path in folder.glob("[0-9]*.h5"):
        if path.stem.isdecimal():
            with reading(path, "checkpoint") as file:
                settings = json.loads(file["later_settings"][()]) if file.attrs["format"] > 1 else {}
                return settings.get("slabs", 0), settings.get("bands", False)
    return None


def checkpoint_folder(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def remove_checkpoints(folder: Path, count: int) -> None:
    """Those of `count` jobs, with any temporary files that a kill left, but nothing of the user's."""
    for path in folder.glob("*.h5"):
        ours = re.fullmatch(r"(?:\.[0-9a-f]{8}-)?(0|[1-9][0-9]*)\.h5", path.name)
        if ours and int(ours[1]) < count:
            path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
