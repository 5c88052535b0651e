"""What scanners' own files state about a scan: DXchange, NXtomo and Nikon's .xtekct, or a bare array."""

import configparser
import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from ..._errors import InputError, MissingKeysError, context, size_text
from ..._types import Toml
from ..files import check_exists
from ..formats.arrays import ArrayFile
from ..formats.containers import hdf5_entries, text_of
from ..formats.section import MISSING
from ..formats.text import read_text
from .fields import AXES

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
_KEV = {"ev": 1e-3, "kev": 1.0}


@dataclass
class Description:
    """The keys of a scan file that one file settles. Paths in them are `Path` objects. `notes` go beside keys."""

    channel: dict[str, Toml]
    geometry: dict[str, Toml] = dataclasses.field(default_factory=dict)
    detector: dict[str, Toml] = dataclasses.field(default_factory=dict)
    image: dict[str, Toml] = dataclasses.field(default_factory=dict)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)


def describe_file(path: Path) -> Description:
    with context(path):
        check_exists(path)
        if path.suffix.lower() == ".xtekct":
            return _nikon(path)
        if path.is_file() and h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                found = {name: item for name, item in hdf5_entries(file) if not isinstance(item, str)}
                if "exchange/data" in found:
                    return _dxchange(path, found)
                if (description := _nxtomo(path, found)) is not None:
                    return description
    return _bare(path)


def _quantity(found: Mapping[str, h5py.Dataset], names: Iterable[str], units: Mapping[str, float]) -> float | None:
    """The first of these that is there with a known unit, which is the only kind that can be trusted."""
    for item in (found[name] for name in names if name in found):
        unit = text_of(item.attrs.get("units", "")).lower()
        if unit in units and item.dtype.kind in "iuf" and item.size and (value := float(np.mean(item[()]))) > 0:
            return float(f"{value * units[unit]:.7g}")
    return None


def _angles(path: Path, name: str, item: h5py.Dataset) -> dict[str, Toml]:
    unit = text_of(item.attrs.get("units", "")).lower()
    return {"file": path, "variable": name} | (
        {"unit": "radians" if unit.startswith("rad") else "degrees"} if unit[:3] in ("rad", "deg") else {}
    )


def _beamline(channel: dict[str, Toml], bins: int, pixel: float | None, energy: float | None) -> Description:
    channel["spectrum"] = {"energy": energy or MISSING}
    notes = {
        "spectrum": "keV of a monochromatic beam; for a tube, {kvp = 80, filters = {Al = 1.0}}",
        "beam": "taken to be a synchrotron's",
    }
    detector = {"bins": bins, "bin_size": pixel or MISSING, "offset": "auto", "response": "integrating"}
    return Description(
        channel, {"beam": "parallel"}, detector, {"shape": [bins, bins], "pixel_size": pixel or MISSING}, notes
    )


def _dxchange(path: Path, found: Mapping[str, h5py.Dataset]) -> Description:
    data = found["exchange/data"]
    channel: dict[str, Toml] = {"data": {"file": path, "variable": "exchange/data"}, "kind": "counts"}
    order = [
        {"theta": "view", "y": "row", "x": "bin"}.get(name) for name in text_of(data.attrs.get("axes", "")).split(":")
    ]
    if None not in order and order != list(AXES):
        channel["data"]["axes"] = order
    channel["air"] = {"file": path, "variable": "exchange/data_white"} if "exchange/data_white" in found else MISSING
    if "exchange/data_dark" in found:
        channel["dark"] = {"file": path, "variable": "exchange/data_dark"}
    theta = found.get("exchange/theta")
    channel["angles"] = MISSING if theta is None else _angles(path, "exchange/theta", theta)
    instrument = "measurement/instrument/"
    pixel = _quantity(
        found,
        [
            instrument + name
            for name in (
                "detection_system/objective/resolution",
                "objective/resolution",
                "detector/actual_pixel_size_x",
                "detector/x_actual_pixel_size",
            )
        ],
        _MM,
    )
    energy = _quantity(found, [instrument + "monochromator/energy"], _KEV)
    return _beamline(channel, data.shape[order.index("bin") if "bin" in order else -1], pixel, energy)


def _nxtomo(path: Path, found: Mapping[str, h5py.Dataset]) -> Description | None:
    """Beamlines stray from the standard's names, so the arrays are found by their last name and their length."""

    def named(*ends: str) -> list[str]:
        return [name for name in found if name.lower().endswith(ends)]

    frames = [name for name in named("/data") if found[name].ndim == 3]
    if not frames:
        return None
    name = max(frames, key=lambda name: found[name].size)
    count, near = len(found[name]), name.split("/")[-2]

    def per_frame(names: Iterable[str]) -> str | None:
        return max((n for n in names if found[n].shape == (count,)), key=lambda n: near in n.split("/"), default=None)

    keys = per_frame(named("image_key"))
    angles = per_frame(named("rotation_angle")) or per_frame(
        n for n in found if re.search("theta|angle|omega", n.split("/")[-1].lower())
    )
    if keys is None and angles is None:
        return None
    channel: dict[str, Toml] = {
        "data": {"file": path, "variable": name} | ({"image_key": keys} if keys else {}),
        "kind": "counts",
    }
    if keys is None or 1 not in found[keys][()]:
        channel["air"] = MISSING
    channel["angles"] = MISSING if angles is None else _angles(path, angles, found[angles])
    return _beamline(
        channel,
        found[name].shape[2],
        _quantity(found, named("x_pixel_size"), _MM),
        _quantity(found, named("incident_energy", "monochromator/energy"), _KEV),
    )


def _nikon(path: Path) -> Description:
    parser = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    try:
        parser.read_string(read_text(path))
        keys = {key: value for section in parser.values() for key, value in section.items() if value}
        number = {
            key: float(keys[key])
            for key in (
                "srctoobject",
                "srctodetector",
                "detectorpixelsizex",
                "detectorpixelsizey",
                "whitelevel",
                "initialangle",
                "angularstep",
                "detectorpixelsx",
                "detectorpixelsy",
            )
        }
        voxels, sizes = ([float(keys[f"{what}{axis}"]) for axis in "xyz"] for what in ("voxels", "voxelsize"))
        kvp, filtration = float(keys.get("xraykv", 0)), float(keys.get("filter_thicknessmm", 0))
    except (configparser.Error, KeyError, ValueError) as error:
        raise InputError(f"this is not a Nikon .xtekct file, or it lacks a key: {error}") from None
    if keys.get("units", "mm").lower() != "mm":
        raise InputError(f"its lengths are in {keys['units']}, and only mm are read")
    pattern, folder = (
        f"{keys.get('name', path.stem)}{keys.get('inputseparator', '_')}[0-9]*.tif",
        path.parent / keys.get("inputfoldername", ""),
    )
    spectrum = {
        "kvp": kvp or MISSING,
        "filters": {keys["filter_material"]: filtration} if filtration and "filter_material" in keys else MISSING,
    }
    channel = {
        "data": {"file": folder, "pattern": pattern}
        if any(folder.glob(pattern))
        else {"file": MISSING, "pattern": pattern},
        "kind": "counts",
        "air": number["whitelevel"],
        "angles": {"start": number["initialangle"], "step": number["angularstep"]},
        "spectrum": spectrum,
    }
    geometry = {"beam": "cone", "source_to_axis": number["srctoobject"], "source_to_detector": number["srctodetector"]}
    detector = {
        "bins": int(number["detectorpixelsx"]),
        "rows": int(number["detectorpixelsy"]),
        "bin_size": number["detectorpixelsizex"],
        "row_size": number["detectorpixelsizey"],
        "offset": "auto",
        "response": "integrating",
    }
    notes = {
        "data": "the folder of projections. Their first row is the top one, so z points down",
        "angles": "degrees. The file does not say which way the stage turns; check tells from the data",
        "shape": "the scanner's own volume, here centred on the axis",
    }
    if keys.get("anglefile_use", "").lower() == "true":
        notes["angles"] += ". The scanner also wrote a file of exact angles"
    return Description(channel, geometry, detector, {"shape": list(map(int, voxels)), "pixel_size": sizes}, notes)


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
    values = file.read((slice(None, None, max(1, file.stored_shape[0] // 8)),))
    is_counts = np.nanquantile(values, 0.9) > 50
    channel: dict[str, Toml] = {"data": path} | ({"kind": "counts", "air": MISSING} if is_counts else {"kind": MISSING})
    notes = {"data": f"{size_text(shape)}, taken as {'[view, row, bin]' if len(shape) == 3 else '[view, bin]'}"}
    return Description(channel, detector={"bins": shape[-1]}, image={"shape": [shape[-1]] * 2}, notes=notes)
