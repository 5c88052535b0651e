"""NeXus files of the kind NXtomo, which keep all frames in one dataset and say by an image key what each one is.

Beamlines stray from the standard's names, so the arrays are found by their last name and their length.
"""

import re
from pathlib import Path

import numpy as np

from ..._types import Toml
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

_VIEW_KEY = 0
_FLAT_KEY = 1
_ANGLE_NAME = re.compile("theta|angle|omega")


def describe_nxtomo(path: Path) -> Description | None:
    """Describe an NXtomo file, or return None if the file has no frames with image keys or angles."""
    with open_datasets(path) as datasets:
        frames_name = _find_frames(datasets)
        if frames_name is None:
            return None
        keys_name = _find_image_keys(datasets, frames_name)
        angles_name = _find_angles(datasets, frames_name)
        if keys_name is None and angles_name is None:
            return None

        frames = datasets[frames_name]
        data: dict[str, Toml] = {"file": path, "variable": frames_name}
        if keys_name is None:
            image_keys = np.full(len(frames), _VIEW_KEY)
        else:
            image_keys = datasets[keys_name][()]
            data["image_key"] = keys_name
        channel: dict[str, Toml] = {"data": data, "kind": "counts"}
        if _FLAT_KEY not in image_keys:
            channel["air"] = MISSING
        channel["angles"] = describe_angles(path, datasets, angles_name)

        width, height = _read_pixel_size(datasets)
        cells = DetectorCells(rows=frames.shape[1], bins=frames.shape[2], width=width, height=height)
        energy_names = _names_ending_in(datasets, "incident_energy", "monochromator/energy")
        energy = read_quantity(datasets, energy_names, KEV_PER_UNIT)
        is_view = image_keys == _VIEW_KEY
        unused = list_unused_entries(datasets, is_view) if is_view.any() else []
        return describe_parallel_beam(channel, cells, energy, unused)


def _names_ending_in(datasets: Datasets, *endings: str) -> list[str]:
    """Return the names that have one of these endings, in any letter case."""
    return [name for name in datasets if name.lower().endswith(endings)]


def _find_frames(datasets: Datasets) -> str | None:
    """Return the name of the largest dataset ``[frame, row, bin]`` that is called "data", or None."""
    names = [name for name in _names_ending_in(datasets, "/data") if datasets[name].ndim == 3]
    return max(names, key=lambda name: datasets[name].size, default=None)


def _find_image_keys(datasets: Datasets, frames_name: str) -> str | None:
    """Return the name of the frames' image keys, or None."""
    control_keys = _names_ending_in(datasets, "image_key_control")  # these mark the frames for alignment too
    plain_keys = _names_ending_in(datasets, "image_key")
    return _choose_list(datasets, control_keys, frames_name) or _choose_list(datasets, plain_keys, frames_name)


def _find_angles(datasets: Datasets, frames_name: str) -> str | None:
    """Return the name of the frames' angles, or None."""
    standard = _names_ending_in(datasets, "rotation_angle")
    similar = [name for name in datasets if _ANGLE_NAME.search(name.split("/")[-1].lower())]
    return _choose_list(datasets, standard, frames_name) or _choose_list(datasets, similar, frames_name)


def _choose_list(datasets: Datasets, names: list[str], frames_name: str) -> str | None:
    """Return the first of `names` with one value for each frame, if possible in a group named like the frames' own."""
    frame_count = len(datasets[frames_name])
    frames_group = frames_name.split("/")[-2]
    fitting = [name for name in names if datasets[name].shape == (frame_count,)]
    nearby = [name for name in fitting if frames_group in name.split("/")]
    return next(iter(nearby or fitting), None)


def _read_pixel_size(datasets: Datasets) -> tuple[float | None, float | None]:
    """Return the width and the height of a pixel in mm, each None if it is not known.

    The sample's entries come first, because the detector's own pixels may lie behind magnifying optics.
    """
    sample_widths = _names_ending_in(datasets, "sample/x_pixel_size")
    sample_heights = _names_ending_in(datasets, "sample/y_pixel_size")
    width = read_quantity(datasets, sample_widths or _names_ending_in(datasets, "x_pixel_size"), MM_PER_UNIT)
    height = read_quantity(datasets, sample_heights or _names_ending_in(datasets, "y_pixel_size"), MM_PER_UNIT)
    are_from_one_place = bool(sample_widths) == bool(sample_heights)
    if not are_from_one_place:
        height = None
    return width, height
