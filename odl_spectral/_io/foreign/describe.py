"""The description of any file: by its format if that states a geometry, and otherwise by what its values show."""

from pathlib import Path

import h5py
import numpy as np

from ..._diagnostics.mistakes import seems_bin_by_view
from ..._errors import InputError, MissingKeysError, context, size_text
from ..._types import Toml
from ..files import check_exists
from ..formats.arrays import ArrayFile
from ..formats.section import MISSING
from .beamline import describe_beamline
from .description import Description
from .nikon import describe_nikon

_SAMPLED = 17  # entries of the first axis, its ends among them
_COUNTS = 50  # no transmission and no logarithm is as large


def describe_file(path: Path) -> Description:
    with context(path):
        check_exists(path)
        if path.suffix.lower() == ".xtekct":
            return describe_nikon(path)
        if path.is_file() and h5py.is_hdf5(path) and (description := describe_beamline(path)) is not None:
            return description
    return _bare(path)


def _bare(path: Path) -> Description:
    try:
        file = ArrayFile(path)
        shape = [n for n in file.stored_shape if n > 1]
    except MissingKeysError as error:
        return Description(
            {"data": {"file": path} | dict.fromkeys(error.keys, MISSING)},
            notes={"data": str(error).removeprefix(f"{path}: ")},
        )
    if len(shape) not in (2, 3):
        raise InputError(f"{path} is {size_text(file.stored_shape)}, but data are [view, bin] or [view, row, bin]")
    some = np.unique(np.linspace(0, file.stored_shape[0] - 1, _SAMPLED).astype(int))
    values = np.nan_to_num(file.read((some,)).squeeze(), posinf=0, neginf=0)
    bright = float(np.quantile(values, 0.9))
    is_counts, axes = bright > _COUNTS, ["view", "row", "bin"] if len(shape) == 3 else ["view", "bin"]
    channel: dict[str, Toml] = {"data": path} | ({"kind": "counts", "air": MISSING} if is_counts else {"kind": MISSING})
    air = np.quantile(values, 0.98)
    if seems_bin_by_view(values) or (air > 0 and seems_bin_by_view(-np.log(np.clip(values / air, 1e-6, None)))):
        channel["data"] = {"file": path, "axes": (axes := axes[::-1])}
    bins = shape[axes.index("bin")]
    notes = {"data": f"{size_text(shape)}, taken as [{', '.join(axes)}]"}
    return Description(channel, detector={"bins": bins}, image={"shape": [bins, bins]}, notes=notes)
