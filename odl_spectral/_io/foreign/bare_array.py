"""What the values of an array show about a scan, where its file states nothing."""

from pathlib import Path

import numpy as np

from ..._diagnostics.mistakes import seems_bin_by_view
from ..._errors import InputError, MissingKeysError, size_text
from ..._types import Toml
from ..formats.arrays import ArrayFile
from ..formats.section import MISSING
from .description import Description

_SAMPLE_SIZE = 17  # entries of the first axis that are read, its ends among them
_BRIGHT_QUANTILE = 0.9  # the reading that tells whether the data are counts
_FEWEST_COUNTS = 50  # no transmission and no logarithm is as large
_AIR_QUANTILE = 0.98  # the reading that is taken for air, if the data are counts or transmissions
_LEAST_TRANSMISSION = 1e-6  # keeps the logarithm finite


def describe_bare_array(path: Path) -> Description:
    """Describe an array by its number of bins, the order of its axes, and whether it holds counts."""
    file = ArrayFile(path)
    try:
        shape = [length for length in file.stored_shape if length > 1]
    except MissingKeysError as error:
        return _ask_for_keys(path, error)
    if len(shape) not in (2, 3):
        raise InputError(f"{path} is {size_text(file.stored_shape)}, but data are [view, bin] or [view, row, bin]")
    sample = _read_sample(file)

    channel: dict[str, Toml] = {"data": path, "kind": MISSING}
    if float(np.quantile(sample, _BRIGHT_QUANTILE)) > _FEWEST_COUNTS:
        channel["kind"] = "counts"
        channel["air"] = MISSING
    axes = ["view", "row", "bin"] if len(shape) == 3 else ["view", "bin"]
    if _seems_transposed(sample):
        axes.reverse()
        channel["data"] = {"file": path, "axes": axes}

    bins = shape[axes.index("bin")]
    notes = {"data": f"{size_text(shape)}, taken as [{', '.join(axes)}]"}
    return Description(channel, detector={"bins": bins}, image={"shape": [bins, bins]}, notes=notes)


def _ask_for_keys(path: Path, error: MissingKeysError) -> Description:
    """Describe a file that cannot be read until the user has filled in the keys that `error` names."""
    data = {"file": path} | dict.fromkeys(error.keys, MISSING)
    advice = str(error).removeprefix(f"{path}: ")
    return Description({"data": data}, notes={"data": advice})


def _read_sample(file: ArrayFile) -> np.ndarray:
    """Return evenly spaced entries of the array's first axis, with 0 for values that are not finite."""
    positions = np.linspace(0, file.stored_shape[0] - 1, _SAMPLE_SIZE)
    entries = np.unique(positions.astype(int))
    return np.nan_to_num(file.read((entries,)).squeeze(), posinf=0, neginf=0)


def _seems_transposed(sample: np.ndarray) -> bool:
    """Return whether the bins seem to come first, be the values log data or else counts or transmissions."""
    if seems_bin_by_view(sample):
        return True
    air = np.quantile(sample, _AIR_QUANTILE)
    if air <= 0:
        return False
    transmission = np.clip(sample / air, _LEAST_TRANSMISSION, None)
    return seems_bin_by_view(-np.log(transmission))
