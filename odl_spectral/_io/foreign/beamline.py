"""What the HDF5 files of synchrotrons, DXchange and NXtomo, have in common."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..._types import Toml
from ..formats.readers.hdf5 import BrokenLink, read_text_attribute, walk_datasets
from ..formats.section import MISSING
from .description import Description

#: The datasets of an open file, by their full names.
Datasets = Mapping[str, h5py.Dataset]

MM_PER_UNIT = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0}

#: The names of entries that change the geometry unless they are 0.
_POSE_NAME = re.compile(
    r"(flip|tilt|roll|skew)[^/]*$|detector/transformations/(?!gravity)|source/distance$", re.IGNORECASE
)
#: The names of entries that change the geometry if they vary during the scan.
_POSITION_NAME = re.compile(r"(translation|shift|position|distance|sample_[xyz])[^/]*$", re.IGNORECASE)
_NOTES = {
    "spectrum": "keV of a monochromatic beam; for a tube, {kvp = 80, filters = {Al = 1.0}}",
    "beam": "taken to be a synchrotron's",
    "bin_size": "mm at the sample, after any optics",
}


class DetectorCells(NamedTuple):
    """The detector's numbers of rows and bins, and a cell's width and height in mm at the sample, where known."""

    rows: int
    bins: int
    width: float | None
    height: float | None


@contextmanager
def open_datasets(path: Path) -> Iterator[Datasets]:
    """Yield the datasets of an HDF5 file, without links that lead nowhere. Any other file, or a folder, has none."""
    if not path.is_file() or not h5py.is_hdf5(path):
        yield {}
        return
    with h5py.File(path, "r") as file:
        yield {name: item for name, item in walk_datasets(file) if not isinstance(item, BrokenLink)}


def read_quantity(datasets: Datasets, names: Iterable[str], factors: Mapping[str, float]) -> float | None:
    """Return the first of the named entries that is positive and has a known unit, or None.

    `factors` convert from each known unit. An entry without one cannot be trusted.
    """
    for name in names:
        if name not in datasets:
            continue
        dataset = datasets[name]
        unit = _read_unit(dataset)
        if unit not in factors or dataset.dtype.kind not in "iuf" or dataset.size == 0:
            continue
        value = float(np.mean(dataset[()]))
        if value > 0:
            return float(f"{value * factors[unit]:.7g}")
    return None


def describe_angles(path: Path, datasets: Datasets, name: str | None) -> Toml:
    """Return a channel's `angles` for the dataset of this name, with their unit if the file states it."""
    if name is None or name not in datasets:
        return MISSING
    angles: dict[str, Toml] = {"file": path, "variable": name}
    unit = _read_unit(datasets[name])
    if unit.startswith("rad"):
        angles["unit"] = "radians"
    elif unit.startswith("deg"):
        angles["unit"] = "degrees"
    return angles


def list_unused_entries(datasets: Datasets, is_view: np.ndarray) -> list[str]:
    """List what turns the detector or the axis, or moves anything between two views.

    `is_view` says for each stored frame whether it is a view, and not a flat or a dark field.
    """
    first_names = {dataset: name for name, dataset in reversed(list(datasets.items()))}  # links give several names
    entries = []
    for dataset, name in first_names.items():
        if dataset.dtype.kind not in "biuf" or dataset.ndim > 1:
            continue
        if _POSITION_NAME.search(name) and dataset.shape == is_view.shape:
            positions = 1.0 * dataset[()][is_view]  # as floats, since booleans have no range
            if np.ptp(positions) > 0:
                entries.append(f"{name}, which goes from {positions.min():g} to {positions.max():g} during the scan")
                continue
        if _POSE_NAME.search(name) and np.any(np.nan_to_num(dataset[()])):
            entries.append(f"{name} = {np.nanmean(dataset[()]):g}")
    return entries


def describe_parallel_beam(
    channel: dict[str, Toml], cells: DetectorCells, energy: float | None, unused: list[str]
) -> Description:
    """Complete the description of a channel with a monochromatic parallel beam, whose `energy` is in keV."""
    bin_size = cells.width or MISSING
    detector = {"bins": cells.bins, "bin_size": bin_size, "offset": "auto", "response": "integrating"}
    image: dict[str, Toml] = {"shape": [cells.bins, cells.bins], "pixel_size": bin_size}
    if cells.rows > 1 and cells.width and cells.height not in (None, cells.width):
        image["pixel_size"] = [cells.width, cells.width, cells.height]
    return Description(
        channel=channel | {"spectrum": {"energy": energy or MISSING}},
        geometry={"beam": "parallel"},
        detector=detector,
        image=image,
        notes=dict(_NOTES),
        unused=unused,
    )


def _read_unit(dataset: h5py.Dataset) -> str:
    """Return a dataset's unit in lower case, or ""."""
    return read_text_attribute(dataset, "units").lower()
