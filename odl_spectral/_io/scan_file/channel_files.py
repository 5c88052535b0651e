"""The arrays that one [[channel]] of a scan file names."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from ..._errors import InputError, context, finite, one_of, positive, whole
from ..._types import Toml
from ..formats.arrays import ArrayFile
from ..formats.section import Section, array_file
from .fields import Field, companion_field, data_field, span
from .physics import is_number, is_progression, numbers_from
from .readings import ChannelFiles

_SELECTORS = ("axes", "energy", "frames", "rows", "bins", "image_key")
_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys


def channel_tables(values: Toml, folder: Path) -> list[Toml]:
    """A table with `windows` or `thresholds` stands for one channel for each entry of its data's energy axis."""
    keys = [key for key in ("windows", "thresholds") if isinstance(values, dict) and key in values]
    if not keys:
        return [values]
    key, data = keys[0], values.get("data")
    if len(keys) > 1 or "window" in values:
        raise InputError("give only one of window, windows and thresholds")
    if (
        not isinstance(data, dict)
        or "energy" in data
        or "energy" not in [str(name).lower() for name in data.get("axes") or []]
    ):
        raise InputError(
            f"{key} needs data with an energy axis and no chosen energy, as in data = "
            f'{{file = "...", axes = ["view", "bin", "energy"]}}'
        )
    with context("data"):
        field = data_field(array_file(data, folder, _SELECTORS), (None, None, None), data["axes"], 0)
    count = field.file.stored_shape[field.energy[0]] if field.energy else 1
    needed = count + (key == "windows")
    edges = values[key] if isinstance(values[key], list) else numbers_from(key, values[key], folder, needed).tolist()
    if len(edges) != needed:
        raise InputError(f"the data have {count} energies, so {key} needs {needed} numbers in keV, not {len(edges)}")
    tables = []
    for n in range(count):
        own = {name: value for name, value in values.items() if name != key}
        for name in ("air", "air_after", "dark", "photons"):
            if isinstance(own.get(name), list):
                if len(own[name]) != count:
                    raise InputError(f"{name} has {len(own[name])} entries, but the data have {count} energies")
                own[name] = own[name][n]
        tables.append(
            own | {"data": data | {"energy": n}, "window": [edges[n], edges[n + 1] if key == "windows" else math.inf]}
        )
    return tables


def selected_data(
    section: Section, rows: int | None, bins: int, reverse: bool
) -> tuple[Field, np.ndarray, np.ndarray | None]:
    """The data, their angles as the file gives them, and each stored frame's image key if there are any."""
    data, angles, folder = section["data"], section["angles"], section.folder
    listed = None if is_progression(angles) else numbers_from("angles", angles, folder)
    with context("data"):
        file, options = array_file(data, folder, _SELECTORS), data if isinstance(data, dict) else {}
        energy = whole("energy", options["energy"], least=0) if "energy" in options else None
        keys = _image_keys(options["image_key"], file, folder) if "image_key" in options else file.image_keys()
        stored = [keys.size] if keys is not None else None if listed is None or "frames" in options else [listed.size]
        some_bins = span("bins, of all that [detector] counts,", options["bins"], bins) if "bins" in options else None
        field = data_field(file, (stored, None if rows is None else [rows], [bins]), options.get("axes"), energy)
        count = field.stored_shape[0]
        views = np.arange(count) if keys is None else np.flatnonzero(keys == _PROJECTION)
        chosen = span("frames", options["frames"], len(views)) if "frames" in options else range(len(views))
        if not views.size:
            raise InputError("image_key marks no frame as a projection (0)")
        if listed is None and file.folder is not None and file.folder.gap is not None:
            raise InputError(
                f"a frame seems to be missing after {file.folder.gap}; restore it, or give the angles as a list "
                "with one for each file"
            )
        some = span("rows", options["rows"], field.stored_shape[1]) if "rows" in options else None
    if listed is None:
        listed = numbers_from("angles", angles, folder, len(views))
    by_length = {len(chosen): np.arange(len(chosen)), len(views): np.array(chosen), count: views[chosen]}
    if listed.size not in by_length:
        raise InputError(f"there are {listed.size} angles for {count} frames, of which {len(chosen)} are selected")
    picked = None if len(chosen) == count else views[chosen]
    field = dataclasses.replace(field, views=picked, rows=some, bins=some_bins, reverse=reverse)
    return field, listed[by_length[listed.size]], keys


def _image_keys(value: Toml, data: ArrayFile, folder: Path) -> np.ndarray:
    """A name is that of an array in the data's own file."""
    if isinstance(value, str) and data.variable is not None and not (folder / value).is_file():
        value = {"file": str(data.path), "variable": value}
    return numbers_from("image_key", value, folder)


def channel_files(section: Section, data: Field, keys: np.ndarray | None, where: str, has_rows: bool) -> ChannelFiles:
    kind = one_of(
        "kind",
        section.get("kind", "log" if keys is None or _FLAT not in keys else "counts"),
        ("log", "transmission", "counts"),
    )

    def source(key: str, marked: int | None = None) -> Field | float | None:
        if key not in section:
            frames = (
                np.flatnonzero(keys == marked) if keys is not None and kind == "counts" and marked else np.empty(0, int)
            )
            return dataclasses.replace(data, views=frames, frames=True) if len(frames) else None
        if key != "mask" and is_number(section[key]):
            return (finite if key == "dark" else positive)(key, section[key])
        with context(key):
            value = section[key]
            field = companion_field(
                array_file(value, section.folder, ("frames",) if key in ("air", "air_after", "dark") else ()),
                data,
                frames=key != "mask",
            )
            if isinstance(value, dict) and "frames" in value:
                field = dataclasses.replace(
                    field, views=np.array(span("frames", value["frames"], field.stored_shape[0])), frames=True
                )
            return field

    if kind == "counts":
        section.refuse(("photons",), "does not apply to counts, where air says the same")
    else:
        section.refuse(("air", "air_after", "dark"), f'applies only to kind = "counts", but kind is "{kind}"')
    air, mask = source("air", _FLAT), source("mask")
    if kind == "counts" and air is None:
        raise InputError('kind = "counts" needs air, the counts with no object: a number or a file')
    assert not isinstance(mask, float)
    stored = np.arange(data.stored_shape[0])
    taken = stored if keys is None else stored[keys == _PROJECTION]
    after, span_of_flats = source("air_after"), (taken[0], taken[-1])
    if "air" not in section and after is None and isinstance(air, Field) and air.views is not None:
        early, late = air.views[air.views < taken.mean()], air.views[air.views > taken.mean()]
        if early.size and late.size:
            air, after = (dataclasses.replace(air, views=frames) for frames in (early, late))
            span_of_flats = max(early.mean(), taken[0]), min(late.mean(), taken[-1])
    dark, photons = source("dark", _DARK) or 0.0, source("photons")
    times = ((stored if data.views is None else data.views) - span_of_flats[0]) / max(np.ptp(span_of_flats), 1)
    return ChannelFiles(
        where, kind, data, air, dark, photons, mask, has_rows, None, after, None if after is None else times
    )
