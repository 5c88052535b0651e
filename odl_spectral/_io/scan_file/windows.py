"""A ``[[channel]]`` table that stands for several channels, one for each entry of its data's energy axis."""

import math
from pathlib import Path

from ..._errors import InputError, context
from ..._types import Toml
from ..formats.section import parse_array_file
from .channel_arrays import SELECTION_KEYS
from .layouts import StatedSize, lay_out_data
from .lists import parse_list

_KEYS_BY_ENERGY = ("air", "air_after", "dark", "photons")  # each may be a list with one entry for each energy


def split_into_channels(table: Toml, folder: Path) -> list[Toml]:
    """Return one table with a `window` for each of the `windows` or `thresholds`, or else just the table itself."""
    if not isinstance(table, dict):
        return [table]
    keys = [key for key in ("windows", "thresholds") if key in table]
    if not keys:
        return [table]
    if len(keys) > 1 or "window" in table:
        raise InputError("give only one of window, windows and thresholds")

    key = keys[0]
    count = _count_energies(table.get("data"), key, folder)
    windows = _parse_windows(key, table[key], folder, count)
    lists = {name: table[name] for name in _KEYS_BY_ENERGY if isinstance(table.get(name), list)}
    for name, entries in lists.items():
        if len(entries) != count:
            raise InputError(f"{name} has {len(entries)} entries, but the data have {count} energies")

    common = {name: value for name, value in table.items() if name != key}
    channels = []
    for energy, window in enumerate(windows):
        own = {name: entries[energy] for name, entries in lists.items()}
        own["data"] = table["data"] | {"energy": energy}
        own["window"] = window
        channels.append(common | own)
    return channels


def _count_energies(data: Toml, key: str, folder: Path) -> int:
    """Return the length of the energy axis, which the `data` must have because the table has this `key`."""
    if not _has_open_energy_axis(data):
        raise InputError(
            f"{key} needs data with an energy axis and no chosen energy, as in data = "
            '{file = "...", axes = ["view", "bin", "energy"]}'
        )
    with context("data"):
        file = parse_array_file(data, folder, SELECTION_KEYS)
        first_entry = lay_out_data(file, StatedSize(), data["axes"], energy=0).energy
    return 1 if first_entry is None else file.stored_shape[first_entry.axis]


def _has_open_energy_axis(data: Toml) -> bool:
    """Tell whether `data` name an energy axis, and choose no entry of it."""
    if not isinstance(data, dict) or "energy" in data:
        return False
    return any(str(name).lower() == "energy" for name in data.get("axes") or [])


def _parse_windows(key: str, value: Toml, folder: Path, count: int) -> list[list[Toml]]:
    """Return ``[low, high]`` in keV for each of `count` energies, from the windows' edges or from thresholds."""
    needed = count + 1 if key == "windows" else count
    edges = value if isinstance(value, list) else parse_list(key, value, folder, needed).tolist()
    if len(edges) != needed:
        raise InputError(f"the data have {count} energies, so {key} needs {needed} numbers in keV, not {len(edges)}")
    if key == "windows":
        return [edges[energy : energy + 2] for energy in range(count)]
    return [[threshold, math.inf] for threshold in edges]
