"""Nikon's .xtekct files. They have no published specification, so the signs are those of CIL's reader.

Seen from the source, the Core Imaging Library (CIL) has the first pixel at the top right. Our axes are its own turned
over, with z pointing down. The volume so keeps its handedness, and the angles count backwards.
"""

import configparser
import math
import re
from pathlib import Path
from typing import NamedTuple

from ..._errors import InputError
from ..._types import Toml
from ..formats.section import MISSING
from ..formats.text import read_text
from .description import Description

#: The keys, in lower case, that may move the geometry.
_GEOMETRY_KEY = re.compile("offset|tilt|roll|shift|skew|slant|pitch|helic|regionstart|centreofrotation|anglefile_use")
_SWITCHED_OFF = re.compile(r"[-+0.]+|false")
_DECIMALS = 7  # to which offsets in mm and the tilt in degrees are rounded
_NOTES = {
    "data": "the folder of projections. Their first row is the top one, so z points down",
    "angles": "degrees, counted against the scanner's own",
    "axis_offset": "mm, from the scanner's centre of rotation",
    "tilt": 'degrees by which the axis leans, as the scanner found it; or "auto"',
    "row_offset": "mm; its sign is that of CIL's reader",
    "shape": "the scanner's own volume, here centred on the axis; centre = [x, y, z] moves it",
}


class _Entry(NamedTuple):
    """One line of the file, as it is written there."""

    key: str
    value: str


class _Settings:
    """The file's entries, whose keys may be in any letter case. It remembers which of them have been asked for."""

    def __init__(self, path: Path) -> None:
        """Read the entries of all sections that have a value."""
        parser = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
        parser.optionxform = str  # type: ignore[assignment,method-assign]  # keeps the keys' letter case
        parser.read_string(read_text(path))
        self._entries = {
            key.lower(): _Entry(key, value) for section in parser.values() for key, value in section.items() if value
        }
        self._used: set[str] = set()

    def text(self, key: str, default: str | None = None) -> str:
        """Return the value of a key. Without a `default`, a missing key raises a `KeyError`."""
        self._used.add(key.lower())
        if key.lower() in self._entries:
            return self._entries[key.lower()].value
        if default is None:
            raise KeyError(key)
        return default

    def number(self, key: str, default: float | None = None) -> float:
        """Return the value of a key as a number. Without a `default`, a missing key raises a `KeyError`."""
        if default is not None and key.lower() not in self._entries:
            return float(default)
        return float(self.text(key))

    def list_unused(self) -> list[str]:
        """List the entries that may move the geometry, are not switched off, and have not been asked for."""
        return [
            f"{entry.key} = {entry.value}"
            for name, entry in self._entries.items()
            if name not in self._used
            and _GEOMETRY_KEY.search(name)
            and not _SWITCHED_OFF.fullmatch(entry.value.lower())
        ]


def describe_nikon(path: Path) -> Description | None:
    """Describe a .xtekct file, or return None if the file has another suffix."""
    if path.suffix.lower() != ".xtekct":
        return None
    try:
        settings = _Settings(path)
        channel = _describe_channel(settings, path)
        geometry, detector = _describe_scanner(settings)
        image = _describe_volume(settings)
    except (configparser.Error, KeyError, ValueError) as error:
        raise InputError(f"this is not a Nikon .xtekct file, or it lacks a key: {error}") from None
    unit = settings.text("Units", "mm")
    if unit.lower() != "mm":
        raise InputError(f"its lengths are in {unit}, and only mm are read")
    return Description(channel, geometry, detector, image, notes=dict(_NOTES), unused=settings.list_unused())


def _describe_channel(settings: _Settings, path: Path) -> dict[str, Toml]:
    """Return the table of the channel: its projections, their angles and the tube."""
    name = settings.text("Name", path.stem)
    separator = settings.text("InputSeparator", "_")
    pattern = f"{name}{separator}[0-9]*.tif"
    folder = path.parent / settings.text("InputFolderName", "")
    has_projections = any(folder.glob(pattern))

    material = settings.text("Filter_Material", "")
    thickness = settings.number("Filter_ThicknessMM", 0)
    filters = {material: thickness} if material and thickness else MISSING
    return {
        "data": {"file": folder if has_projections else MISSING, "pattern": pattern},
        "kind": "counts",
        "air": settings.number("WhiteLevel"),
        "angles": {
            "start": 0 - settings.number("InitialAngle"),  # a plain minus would write 0 as -0.0
            "step": -settings.number("AngularStep"),
        },
        "spectrum": {"kvp": settings.number("XraykV", 0) or MISSING, "filters": filters},
    }


def _describe_scanner(settings: _Settings) -> tuple[dict[str, Toml], dict[str, Toml]]:
    """Return the tables of the geometry and of the detector."""
    source_to_axis = settings.number("SrcToObject")
    source_to_detector = settings.number("SrcToDetector")
    rows = int(settings.number("DetectorPixelsY"))
    row_size = settings.number("DetectorPixelSizeY")

    # Older files give the centre of rotation on the detector's top and bottom, and newer ones the axis itself.
    top = settings.number("CentreOfRotationTop", 0)
    bottom = settings.number("CentreOfRotationBottom", 0)
    axis_offset = settings.number("ObjectOffsetX", default=(top + bottom) / 2 * source_to_axis / source_to_detector)
    tilt = settings.number("ObjectRoll", default=math.degrees(math.atan2(bottom - top, rows * row_size)))
    detector_offset = settings.number("DetectorOffsetX", 0)

    geometry = {
        "beam": "cone",
        "source_to_axis": source_to_axis,
        "source_to_detector": source_to_detector,
        **_omit_zeros(axis_offset=axis_offset),
    }
    detector = {
        "bins": int(settings.number("DetectorPixelsX")),
        "rows": rows,
        "bin_size": settings.number("DetectorPixelSizeX"),
        "row_size": row_size,
        "offset": detector_offset if axis_offset else "auto",  # a centre of exactly 0 has not been determined
        "response": "integrating",
        **_omit_zeros(tilt=tilt, row_offset=-settings.number("DetectorOffsetY", 0)),
    }
    return geometry, detector


def _describe_volume(settings: _Settings) -> dict[str, Toml]:
    """Return the table of the image, which is the volume that the scanner itself would reconstruct."""
    shape = [int(settings.number(f"Voxels{axis}")) for axis in "XYZ"]
    pixel_size = [settings.number(f"VoxelSize{axis}") for axis in "XYZ"]
    return {"shape": shape, "pixel_size": pixel_size}


def _omit_zeros(**values: float) -> dict[str, float]:
    """Return the keys whose values are not 0, which is a scan file's default for them, with the values rounded."""
    return {key: round(value, _DECIMALS) for key, value in values.items() if value}
