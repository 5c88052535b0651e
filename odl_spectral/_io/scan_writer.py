"""Writing a scan file with its data."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import tomli_w

from .._errors import InputError, context
from .._operators.channel import geometry_of
from .._operators.geometry import rays_of
from .._operators.model import forward_of
from .._operators.spaces import leaves
from .._physics.materials import Material, material_to_dict
from .._scanner.scan import Scan, channels_of
from .._tomo.orbit import TURN
from .._types import Geometry, Toml
from .calibration_file import save_calibration
from .files import PathLike, atomic, check_writable
from .scan_file import FORMAT, build_geometry

Store: TypeAlias = Callable[[str, object], str]  # keeps a file's content, and gives the name that it will have


def save_scan(scan: Scan, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a scan file that `load_scan` reads back, with its arrays in files named after it.

    Each spectrum is written as the photons that its channel detects, so windows and sensors are part of it.
    """
    path, model = Path(path), scan.model
    if not np.allclose(model.space.grid.min_pt, -model.space.grid.max_pt):
        raise InputError("a scan file can only describe images that are centred on the axis")
    files: dict[str, Any] = {}

    def store(name: str, content: object, prefix: str = "") -> str:
        files[f"{path.stem}-{prefix}{name}"] = content
        return f"{path.stem}-{prefix}{name}"

    channels = []
    for n in range(len(model.channels)):
        with context(f"channel {n + 1}"):
            channels.append(_channel(scan, n, functools.partial(store, prefix=f"{n + 1}-")))
    shared = {name: channels[0][name] for name in ("geometry", "detector")}
    for channel in channels:
        for name, table in shared.items():
            channel[name] = {key: value for key, value in channel[name].items() if table.get(key) != value}
            if not channel[name]:
                del channel[name]
    top = {"format": FORMAT, "materials": [_material(m, k, store) for k, m in enumerate(model.materials)]}
    if any(channel.calibration for channel in model.channels):
        top["calibration"] = store("calibration.toml", scan)
    sides = [float(f"{side:.15g}") for side in model.space.cell_sides]
    image = {"shape": list(model.space.shape), "pixel_size": sides if len(set(sides)) > 1 else sides[0]}
    files[path.name] = tomli_w.dumps(top | shared | {"image": image, "channel": channels})

    for name in files:
        check_writable(path.with_name(name), overwrite)
    for name, content in files.items():
        if isinstance(content, Scan):
            save_calibration(content, path.with_name(name), overwrite=overwrite)
            continue
        with atomic(path.with_name(name), overwrite) as temporary:
            if isinstance(content, str):
                temporary.write_text(content, encoding="utf-8")
            else:
                np.save(temporary, content)


def _columns(title: str, *columns: Iterable[float]) -> str:
    return "\n".join([f"# {title}", *(" ".join(repr(float(v)) for v in row) for row in zip(*columns, strict=True)), ""])


def _material(material: Material, index: int, store: Store) -> Toml:
    entry = material_to_dict(material)
    if material.table is not None:
        text = _columns("keV cm2/g", *material.table)
        return entry | {"table": {"file": store(f"material-{index + 1}.txt", text), "unit": "keV"}}
    try:
        return material.name if Material(material.name) == material else entry
    except InputError:
        return entry


def _channel(scan: Scan, n: int, store: Store) -> dict[str, Toml]:
    model = scan.model
    channel, spectrum, rays = model.channels[n], forward_of(model).spectra[n], forward_of(model).acquisition.rays[n]
    if rays is None:
        raise InputError("a scan file cannot describe a projector that has no geometry")
    geometry = geometry_of(channel)
    beam, detector = _describe(geometry)
    if not rays_of(build_geometry(geometry.angles, beam, detector)).same_as(rays):
        raise InputError("a scan file can only describe a circular scan in ODL's default orientation")

    data = list(leaves(scan.data))[n]

    def per_ray(name: str, values: np.ndarray) -> str:
        full = values if values.ndim == 1 and data.ndim == 2 else np.broadcast_to(values, data.shape)
        return store(name, np.moveaxis(full, forward_of(model).acquisition.bin_axes[n] if full.ndim > 1 else 0, -1))

    photons = spectrum.weights / (spectrum.energies if channel.detector.response == "integrating" else 1)
    if photons.ndim == 1:
        source = {
            "file": store("spectrum.txt", _columns("keV photons", spectrum.energies, photons)),
            "unit": "keV",
            "per": "row",
        }
    else:
        is_turned = forward_of(model).acquisition.bin_axes[n] == 1 and photons.ndim == 3
        source = {
            "file": store("spectrum.npy", photons.swapaxes(0, 1) if is_turned else photons),
            "energies": store("energies.txt", _columns("keV", spectrum.energies)),
        }
    degrees = np.round(np.degrees(geometry.angles % TURN), 11)
    entry: dict[str, Toml] = {
        "data": per_ray("data.npy", data),
        "angles": {"file": store("angles.txt", _columns("degrees", degrees)), "unit": "degrees"},
        "spectrum": source,
    }
    if (measured := channels_of(scan)[n]).deficit is not None:  # their logarithm would lose the starved readings
        entry |= {"data": per_ray("data.npy", measured.readings().transmission), "kind": "transmission"}
    if (air := scan.photons[n]) is not None:
        entry["photons"] = per_ray("photons.npy", air) if air.ndim else float(f"{air:.14g}")
    if (mask := scan.mask[n]) is not None:
        entry["mask"] = per_ray("mask.npy", mask)
    return entry | {"geometry": beam, "detector": detector | {"response": channel.detector.response}}


def _describe(geometry: Geometry) -> tuple[dict[str, Toml], dict[str, Toml]]:
    """The [geometry] and [detector] tables of an ODL geometry."""
    cells = geometry.det_partition
    arc = getattr(geometry, "det_curvature_radius", None)
    sizes, middles = (
        [round(float(value) * (arc if arc and axis == 0 else 1), 12) for axis, value in enumerate(values)]
        for values in (cells.cell_sides, cells.grid.mid_pt)
    )
    detector = {
        "shape": "curved" if arc else "flat",
        "bins": cells.shape[0],
        "bin_size": sizes[0],
        "offset": middles[0],
    }
    if not hasattr(geometry, "src_radius"):
        return {"beam": "parallel"}, detector
    if geometry.ndim == 3:
        detector |= {"rows": cells.shape[1], "row_size": sizes[1], "row_offset": middles[1]}
    distances = {"source_to_axis": geometry.src_radius, "source_to_detector": geometry.src_radius + geometry.det_radius}
    return {"beam": "fan" if geometry.ndim == 2 else "cone", **distances}, detector
