"""Checkpoints: a folder with one file for each slice or volume that is under way or finished."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._results.record import Record
from .._types import State
from .result_file import read_record, reading, write_record, writing


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A job's settings as text, and for each of its arrays the norm and one projection.

    A hash would do on one machine. But computed arrays differ in their last bits between processors and
    library versions, and a checkpoint has to outlive those.
    """

    settings: str
    sketch: np.ndarray

    def matches(self, other: "Fingerprint") -> bool:
        if self.settings != other.settings:
            return False
        return bool((np.abs(self.sketch - other.sketch) <= 3e-7 * self.sketch[:, :1] + 1e-9).all())


class Checkpoint:
    """The file of one job. `fingerprint` stands for the job's scan and options."""

    def __init__(self, folder: Path, number: int, fingerprint: Fingerprint) -> None:
        self._path, self._fingerprint = folder / f"{number}.h5", fingerprint
        self.finished = False
        if self._path.exists():
            with reading(self._path, "checkpoint") as file:
                if not fingerprint.matches(Fingerprint(file["settings"].asstr()[()], file["sketch"][...])):
                    raise InputError(
                        "this checkpoint is from another scan, or from other options; resume with those, "
                        f"choose another output, or delete the folder {folder}"
                    )
                self.finished = "result" in file

    def load_state(self) -> State | None:
        if not self._path.exists():
            return None
        with reading(self._path, "checkpoint") as file:
            return {name: dataset[()] for name, dataset in file["state"].items()}

    def save_state(self, state: State) -> None:
        with writing(self._path, "checkpoint", overwrite=True) as file:
            file.update(vars(self._fingerprint))
            file.create_group("state", track_order=True).update(state)

    def load_result(self) -> Record:
        with reading(self._path, "checkpoint") as file:
            return read_record(file["result"], file["result/basis"][...])

    def save_result(self, result: Record) -> None:
        with writing(self._path, "checkpoint", overwrite=True) as file:
            file.update(vars(self._fingerprint))
            write_record(file.create_group("result"), result.space, [result], None)
        self.finished = True


def checkpoint_folder(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def remove_checkpoints(folder: Path) -> None:
    """Also the temporary files that a kill left behind, but nothing that someone else put there."""
    for path in (*folder.glob("[0-9]*.h5"), *folder.glob(".*-[0-9]*.h5")):
        path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
