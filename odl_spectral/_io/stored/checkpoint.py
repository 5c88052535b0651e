"""Checkpoints: a folder with one file for each job that is under way or finished.

A job is a slice, a volume or a part of one. Its file holds its `Fingerprint`, and either the group "state" with what
its solver needs to resume, or the group "result".
"""

import contextlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..._errors import InputError
from ..._results.record import Record, Run
from ..._types import State
from .hdf5 import create_file, format_of, open_file
from .old_states import migrate_state
from .records import read_record, write_record

_LATER_SETTINGS_SINCE = 2  # the first format that has them
_FIELDS_SINCE = 5  # likewise
_RELATIVE_TOLERANCE = 3e-7  # of an array's norm, by which its sketch may differ between machines
_ABSOLUTE_TOLERANCE = 1e-9  # the same for an array of zeros

#: The name of a job's file, or of the temporary one from which `write_atomically` makes it.
_JOB_FILE = re.compile(r"(?:\.[0-9a-f]{8}-)?(?P<number>0|[1-9][0-9]*)\.h5")


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What tells one job from another. A checkpoint stores each attribute under its name.

    An array is represented by its sketch, which is its norm and one projection. A hash would do on one machine. But
    computed arrays differ in their last bits between processors and library versions, and a checkpoint has to outlive
    those.

    Attributes
    ----------
    settings, later_settings
        The job's settings as JSON: those that format 1 had, and those that came later.
    sketch
        ``[array, 2]``: the sketch of each of the job's arrays.
    fields
        JSON with settings and arrays by name, where an array is ``[shape, *sketch]``. Only names that both sides know
        are compared, so a release may add more.
    """

    settings: str
    later_settings: str
    sketch: np.ndarray
    fields: str

    def difference(self, other: "Fingerprint") -> str | None:
        """Return the name of something in which the two jobs differ, or None if they are the same job."""
        other_fields = json.loads(other.fields)
        for name, value in json.loads(self.fields).items():
            if name in other_fields and not _is_same_field(value, other_fields[name]):
                return name
        has_same_settings = self.settings == other.settings and self.later_settings == other.later_settings
        if has_same_settings and _are_close(self.sketch, other.sketch):
            return None
        return "the data, the rays or a prior"


def _is_same_field(ours: Any, theirs: Any) -> bool:
    """Tell whether two of `Fingerprint.fields` agree: arrays up to rounding, and anything else exactly."""
    are_arrays_of_one_shape = isinstance(ours, list) and isinstance(theirs, list) and ours[0] == theirs[0]
    if are_arrays_of_one_shape:
        return _are_close(np.array([ours[1:]]), np.array([theirs[1:]]))
    return ours == theirs


def _are_close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Tell whether the sketches ``[array, 2]`` are those of the same arrays, up to rounding."""
    norms = ours[:, :1]
    return bool((np.abs(ours - theirs) <= _RELATIVE_TOLERANCE * norms + _ABSOLUTE_TOLERANCE).all())


class Checkpoint:
    """The file of one job.

    Attributes
    ----------
    finished
        Whether the file holds the job's result.
    """

    def __init__(self, folder: Path, number: int, fingerprint: Fingerprint) -> None:
        """Raise if the `folder` has a file for this job's `number` that is another job's."""
        self._path = folder / f"{number}.h5"
        self._fingerprint = fingerprint
        self.finished = False
        if self._path.exists():
            with open_file(self._path, "checkpoint") as file:
                self._check_is_same_job(file)
                self.finished = "result" in file

    def _check_is_same_job(self, file: h5py.File) -> None:
        """Raise unless the file has this job's fingerprint, as far as its format records one."""
        later_settings = self._fingerprint.later_settings  # if none are stored, these hold for what is still to do
        if format_of(file) >= _LATER_SETTINGS_SINCE:
            later_settings = file["later_settings"].asstr()[()]
        fields = file["fields"].asstr()[()] if format_of(file) >= _FIELDS_SINCE else "{}"
        stored = Fingerprint(file["settings"].asstr()[()], later_settings, file["sketch"][...], fields)

        difference = self._fingerprint.difference(stored)
        if difference is not None:
            raise InputError(
                f"this checkpoint is from another scan, or from other options (see {difference}); resume with "
                f"those, choose another output, or delete the folder {self._path.parent}"
            )

    def load_state(self) -> State:
        """Return the solver's state as `migrate_state` gives it, which is empty for a job that has not begun."""
        if not self._path.exists():
            return {}
        with open_file(self._path, "checkpoint") as file:
            state = {name: dataset[()] for name, dataset in file["state"].items()}
            return migrate_state(state, format_of(file))

    def save_state(self, state: State) -> None:
        """Replace the file by one with this state of the solver."""
        with create_file(self._path, "checkpoint", overwrite=True) as file:
            file.update(vars(self._fingerprint))
            file.create_group("state", track_order=True).update(state)

    def load_result(self) -> Record:
        """Return the finished job with its images."""
        with open_file(self._path, "checkpoint") as file:
            return read_record(file["result"], images=file["result/basis"][...])

    def load_run(self) -> Run:
        """Return how the finished job ended, without reading its images."""
        with open_file(self._path, "checkpoint") as file:
            return read_record(file["result"], images=file["result/basis"]).runs[0]

    def save_result(self, result: Record) -> None:
        """Replace the file by one with the finished job."""
        with create_file(self._path, "checkpoint", overwrite=True) as file:
            file.update(vars(self._fingerprint))
            write_record(file.create_group("result"), result.space, [result], slices=None, provenance=result.provenance)
        self.finished = True


class VolumeSplit(NamedTuple):
    """Into how many parts a volume is cut, and whether those are bands of detector rows."""

    parts: int
    in_bands: bool


def read_volume_split(folder: Path) -> VolumeSplit | None:
    """Return how the volume with these checkpoints was begun, or None if there are none.

    A resumed run keeps to that, however much memory is free by then.
    """
    path = next((path for path in folder.glob("[0-9]*.h5") if path.stem.isdecimal()), None)
    if path is None:
        return None
    with open_file(path, "checkpoint") as file:
        settings = json.loads(file["later_settings"][()]) if format_of(file) >= _LATER_SETTINGS_SINCE else {}
        return VolumeSplit(settings.get("slabs", 0), settings.get("bands", False))


def checkpoint_folder(output: Path) -> Path:
    """Return the folder for the checkpoints of the result that will be written to `output`."""
    return output.with_name(output.name + ".checkpoint")


def remove_checkpoints(folder: Path, count: int) -> None:
    """Remove the files of `count` jobs, with any temporary ones that a kill left, but nothing of the user's."""
    for path in folder.glob("*.h5"):
        job_file = _JOB_FILE.fullmatch(path.name)
        if job_file and int(job_file["number"]) < count:
            path.unlink()
    with contextlib.suppress(OSError):  # the folder stays if anything else is in it
        folder.rmdir()
