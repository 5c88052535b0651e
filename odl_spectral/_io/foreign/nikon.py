"""Nikon's .xtekct files. They have no published specification, so the signs are those of CIL's reader.

Seen from the source, that has the first pixel at the top right. Our axes are its own turned over, with z pointing down.
The volume so keeps its handedness, and the angles count backwards.
"""

import configparser
import math
import re
from pathlib import Path

from ..._errors import InputError
from ..._types import Toml
from ..formats.section import MISSING
from ..formats.text import read_text
from .description import Description

_MOVES = re.compile("offset|tilt|roll|shift|skew|slant|pitch|helic|regionstart|centreofrotation|anglefile_use")


class _Keys:
    """The file's entries, in any letter case, and which of them have been asked for."""

    def __init__(self, path: Path) -> None:
        parser = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
        parser.optionxform = str  # type: ignore[assignment,method-assign]
        parser.read_string(read_text(path))
        self._entries = {k.lower(): (k, value) for section in parser.values() for k, value in section.items() if value}
        self._asked: set[str] = set()

    def text(self, key: str, default: str | None = None) -> str:
        self._asked.add(key.lower())
        if key.lower() not in self._entries and default is None:
            raise KeyError(key)
        return self._entries.get(key.lower(), (key, default or ""))[1]

    def number(self, key: str, default: float | None = None) -> float:
        return float(self.text(key, None if default is None else repr(default)))

    def unused(self) -> list[str]:
        return [
            f"{key} = {value}"
            for name, (key, value) in self._entries.items()
            if name not in self._asked and _MOVES.search(name) and not re.fullmatch(r"[-+0.]+|false", value.lower())
        ]


def describe_nikon(path: Path) -> Description:
    try:
        keys = _Keys(path)
        tables = _channel(keys, path), *_geometry(keys)
    except (configparser.Error, KeyError, ValueError) as error:
        raise InputError(f"this is not a Nikon .xtekct file, or it lacks a key: {error}") from None
    if (unit := keys.text("Units", "mm")).lower() != "mm":
        raise InputError(f"its lengths are in {unit}, and only mm are read")
    notes = {
        "data": "the folder of projections. Their first row is the top one, so z points down",
        "angles": "degrees, counted against the scanner's own",
        "axis_offset": "mm, from the scanner's centre of rotation",
        "tilt": 'degrees by which the axis leans, as the scanner found it; or "auto"',
        "row_offset": "mm; its sign is that of CIL's reader",
        "shape": "the scanner's own volume, here centred on the axis; centre = [x, y, z] moves it",
    }
    return Description(*tables, notes, keys.unused())


def _channel(keys: _Keys, path: Path) -> dict[str, Toml]:
    pattern = f"{keys.text('Name', path.stem)}{keys.text('InputSeparator', '_')}[0-9]*.tif"
    folder = path.parent / keys.text("InputFolderName", "")
    material, thickness = keys.text("Filter_Material", ""), keys.number("Filter_ThicknessMM", 0)
    return {
        "data": {"file": folder if any(folder.glob(pattern)) else MISSING, "pattern": pattern},
        "kind": "counts",
        "air": keys.number("WhiteLevel"),
        "angles": {"start": 0 - keys.number("InitialAngle"), "step": -keys.number("AngularStep")},
        "spectrum": {
            "kvp": keys.number("XraykV", 0) or MISSING,
            "filters": {material: thickness} if thickness and material else MISSING,
        },
    }


def _geometry(keys: _Keys) -> tuple[dict[str, Toml], dict[str, Toml], dict[str, Toml]]:
    """Older files give the centre of rotation on the detector's top and bottom, and newer ones the axis itself."""
    near, far = keys.number("SrcToObject"), keys.number("SrcToDetector")
    rows, row_size = int(keys.number("DetectorPixelsY")), keys.number("DetectorPixelSizeY")
    top, bottom = (keys.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    beside = keys.number("ObjectOffsetX", (top + bottom) / 2 * near / far)
    lean = keys.number("ObjectRoll", math.degrees(math.atan2(bottom - top, rows * row_size)))
    offset = keys.number("DetectorOffsetX", 0)

    def stated(**values: float) -> dict[str, Toml]:
        return {key: round(value, 7) for key, value in values.items() if value}

    geometry = {"beam": "cone", "source_to_axis": near, "source_to_detector": far} | stated(axis_offset=beside)
    detector = {
        "bins": int(keys.number("DetectorPixelsX")),
        "rows": rows,
        "bin_size": keys.number("DetectorPixelSizeX"),
        "row_size": row_size,
        "offset": offset if beside else "auto",  # a centre of exactly 0 has not been determined
        "response": "integrating",
    } | stated(tilt=lean, row_offset=-keys.number("DetectorOffsetY", 0))
    shape, sizes = ([keys.number(f"{what}{axis}") for axis in "XYZ"] for what in ("Voxels", "VoxelSize"))
    return geometry, detector, {"shape": list(map(int, shape)), "pixel_size": sizes}
