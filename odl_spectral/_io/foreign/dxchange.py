"""Data Exchange (DXchange) files, which keep the views, flat fields and dark fields in datasets of fixed names."""

from pathlib import Path

import h5py
import numpy as np

from ..._types import Toml
from ..formats.readers.hdf5 import read_text_attribute
from ..formats.section import MISSING
from .beamline import (
    KEV_PER_UNIT,
    MM_PER_UNIT,
    Datasets,
    DetectorCells,
    describe_angles,
    describe_parallel_beam,
    list_unused_entries,
    open_datasets,
    read_quantity,
)
from .description import Description

_VIEWS = "exchange/data"
_FLATS = "exchange/data_white"
_DARKS = "exchange/data_dark"
_ANGLES = "exchange/theta"
_ENERGY = "measurement/instrument/monochromator/energy"
#: A scan file's name for each of the format's axes, in the usual order.
_AXIS_NAMES = {"theta": "view", "y": "row", "x": "bin"}
_USUAL_AXES = list(_AXIS_NAMES.values())


def describe_dxchange(path: Path) -> Description | None:
    """Describe a DXchange file, or return None if the file is none."""
    with open_datasets(path) as datasets:
        if _VIEWS not in datasets:
            return None
        views = datasets[_VIEWS]
        stated_axes = _read_axes(views)
        channel = _describe_channel(path, datasets, stated_axes)

        default_axes = ["view", "bin"] if views.ndim == 2 else _USUAL_AXES
        lengths = dict(zip(stated_axes or default_axes, views.shape, strict=False))
        cells = DetectorCells(
            rows=lengths.get("row", 1),
            bins=lengths.get("bin", views.shape[-1]),
            width=_read_pixel_size(datasets, "x"),
            height=_read_pixel_size(datasets, "y"),
        )
        energy = read_quantity(datasets, [_ENERGY], KEV_PER_UNIT)
        is_view = np.ones(lengths.get("view", 0), bool)
        return describe_parallel_beam(channel, cells, energy, list_unused_entries(datasets, is_view))


def _read_axes(views: h5py.Dataset) -> list[str] | None:
    """Return the axes that an attribute such as "theta:y:x" states, in a scan file's words, or None."""
    names = read_text_attribute(views, "axes").split(":")
    if not all(name in _AXIS_NAMES for name in names):
        return None
    return [_AXIS_NAMES[name] for name in names]


def _describe_channel(path: Path, datasets: Datasets, axes: list[str] | None) -> dict[str, Toml]:
    """Return the keys of the channel that name its arrays."""
    data: dict[str, Toml] = {"file": path, "variable": _VIEWS}
    if axes is not None and axes != _USUAL_AXES:
        data["axes"] = axes
    channel: dict[str, Toml] = {"data": data, "kind": "counts"}
    channel["air"] = {"file": path, "variable": _FLATS} if _FLATS in datasets else MISSING
    if _DARKS in datasets:
        channel["dark"] = {"file": path, "variable": _DARKS}
    channel["angles"] = describe_angles(path, datasets, _ANGLES)
    return channel


def _read_pixel_size(datasets: Datasets, axis: str) -> float | None:
    """Return the size in mm of a pixel at the sample along "x" or "y", from any of the places where files keep it."""
    names = [
        "measurement/instrument/detection_system/objective/resolution",
        "measurement/instrument/objective/resolution",
        f"measurement/instrument/detector/actual_pixel_size_{axis}",
        f"measurement/instrument/detector/{axis}_actual_pixel_size",
    ]
    return read_quantity(datasets, names, MM_PER_UNIT)
