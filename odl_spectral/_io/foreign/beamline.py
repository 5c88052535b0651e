"""The HDF5 files of synchrotrons: DXchange and NXtomo."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from ..._types import Toml
from ..formats.containers import hdf5_entries, text_of
from ..formats.section import MISSING
from ..scan_file.fields import AXES
from .description import Description

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
_KEV = {"ev": 1e-3, "kev": 1.0}
_TURNS = re.compile(r"(flip|tilt|roll|skew)[^/]*$|detector/transformations/(?!gravity)|source/distance$", re.IGNORECASE)
_TRAVELS = re.compile(r"(translation|shift|position|distance|sample_[xyz])[^/]*$", re.IGNORECASE)


def describe_beamline(path: Path) -> Description | None:
    with h5py.File(path, "r") as file:
        found = {name: item for name, item in hdf5_entries(file) if not isinstance(item, str)}
        return _dxchange(path, found) if "exchange/data" in found else _nxtomo(path, found)


def _unused(found: Mapping[str, h5py.Dataset], is_view: np.ndarray) -> Iterator[str]:
    """What turns the detector or the axis, or moves anything between two of the frames that are views."""
    for item, name in {item: name for name, item in reversed(list(found.items()))}.items():
        if item.dtype.kind not in "biuf" or item.ndim > 1:
            continue
        if _TRAVELS.search(name) and item.shape == is_view.shape and np.ptp(values := 1.0 * item[()][is_view]) > 0:
            yield f"{name}, which goes from {values.min():g} to {values.max():g} during the scan"
        elif _TURNS.search(name) and np.any(np.nan_to_num(item[()])):
            yield f"{name} = {np.nanmean(item[()]):g}"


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


def _beamline(
    channel: dict[str, Toml],
    cells: Sequence[int],
    pixel: Sequence[float | None],
    energy: float | None,
    unused: Iterable[str],
) -> Description:
    """`cells` counts the rows and bins. `pixel` is their width and height at the sample."""
    (rows, bins), (width, height) = cells, pixel
    channel["spectrum"] = {"energy": energy or MISSING}
    notes = {
        "spectrum": "keV of a monochromatic beam; for a tube, {kvp = 80, filters = {Al = 1.0}}",
        "beam": "taken to be a synchrotron's",
        "bin_size": "mm at the sample, after any optics",
    }
    detector = {"bins": bins, "bin_size": width or MISSING, "offset": "auto", "response": "integrating"}
    size = [width, width, height] if rows > 1 and width and height not in (None, width) else width or MISSING
    image = {"shape": [bins, bins], "pixel_size": size}
    return Description(channel, {"beam": "parallel"}, detector, image, notes, list(unused))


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
    places = (
        "detection_system/objective/resolution",
        "objective/resolution",
        "detector/actual_pixel_size_{}",
        "detector/{}_actual_pixel_size",
    )
    pixel = [_quantity(found, [f"measurement/instrument/{p.format(axis)}" for p in places], _MM) for axis in "xy"]
    energy = _quantity(found, ["measurement/instrument/monochromator/energy"], _KEV)
    sizes = dict(zip(order if None not in order else AXES[:: 4 - data.ndim], data.shape, strict=False))
    unused = _unused(found, np.ones(sizes.get("view", 0), bool))
    return _beamline(channel, (sizes.get("row", 1), sizes.get("bin", data.shape[-1])), pixel, energy, unused)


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

    keys = per_frame(named("image_key_control")) or per_frame(named("image_key"))  # the first marks alignment frames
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
    # The detector's own pixels may lie behind magnifying optics.
    pixel = [_quantity(found, named(f"sample/{x}_pixel_size") or named(f"{x}_pixel_size"), _MM) for x in "xy"]
    pixel[1] = pixel[1] if bool(named("sample/x_pixel_size")) == bool(named("sample/y_pixel_size")) else None
    energy = _quantity(found, named("incident_energy", "monochromator/energy"), _KEV)
    is_view = np.ones(count, bool) if keys is None else found[keys][()] == 0
    return _beamline(channel, found[name].shape[1:], pixel, energy, _unused(found, is_view) if is_view.any() else ())
