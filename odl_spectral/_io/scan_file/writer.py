"""Writing a scan file with its data."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import tomli_w

from ..._errors import InputError, context
from ..._odl.channel import geometry_of
from ..._odl.geometry import rays_of
from ..._odl.model import forward_of
from ..._odl.scan import Scan, array_scan_of
from ..._physics.calibration import threshold_shifts
from ..._physics.catalogue import is_portable
from ..._physics.detectors import Detector, jumps
from ..._physics.materials import Material, absorption_edges, as_material, material_to_dict
from ..._physics.spectra import split_at
from ..._solvers.elements import leaves
from ..._tomo.orbit import TURN
from ..._tomo.rays import Rays
from ..._types import Geometry, Toml
from ..files import PathLike, atomic, check_writable
from ..stored.calibration_file import save_calibration
from .reader import FORMAT, build_geometry

_LAYERS = ("sensor", "front", "matrix")
Store: TypeAlias = Callable[[str, object], str]  # keeps a file's content, and gives the name that it will have


def save_scan(scan: Scan, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a scan file that `load_scan` reads back, with its arrays in files named after it.

    Each spectrum is written as the photons that its channel detects, so windows and sensors are part of it. With
    pile-up or calibrated thresholds, they are written on their own.
    """
    path, model = Path(path), scan.model
    files: dict[str, Any] = {}

    def store(name: str, content: object, prefix: str = "") -> str:
        files[f"{path.stem}-{prefix}{name}"] = content
        return f"{path.stem}-{prefix}{name}"

    channels = []
    for n in range(len(model.channels)):
        with context(f"channel {n + 1}"):
            channels.append(_channel(scan, n, functools.partial(store, prefix=f"{n + 1}-")))
    for key, ideal in _readout(Detector()).items():
        if key != "response" and all(channel["detector"][key] == ideal for channel in channels):
            for channel in channels:
                del channel["detector"][key]
    # A channel can override a key, but cannot unset one.
    shared = {
        name: {key: value for key, value in channels[0][name].items() if key not in _LAYERS}
        for name in ("geometry", "detector")
    }
    for channel in channels:
        for name, table in shared.items():
            channel[name] = {key: value for key, value in channel[name].items() if table.get(key) != value}
            if not channel[name]:
                del channel[name]
    top = {
        "format": FORMAT,
        "materials": [_material(m, f"material-{k + 1}", store) for k, m in enumerate(model.materials)],
    }
    if any(channel.calibration for channel in model.channels):
        top["calibration"] = store("calibration.toml", scan)
    sides = [float(f"{side:.15g}") for side in model.space.cell_sides]
    image: dict[str, Toml] = {
        "shape": list(model.space.shape),
        "pixel_size": sides if len(set(sides)) > 1 else sides[0],
    }
    if (centre := np.round(model.space.grid.mid_pt, 9)).any():
        image["centre"] = centre.tolist()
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


def _material(material: Material, name: str, store: Store) -> Toml:
    entry = material_to_dict(material)
    if material.table is not None:
        text = _columns("keV cm2/g", *material.table)
        return entry | {"table": {"file": store(f"{name}.txt", text), "unit": "keV"}}
    return material.name if is_portable(material.name) and Material(material.name) == material else entry


def _channel(scan: Scan, n: int, store: Store) -> dict[str, Toml]:
    model = scan.model
    channel, spectrum, rays = model.channels[n], forward_of(model).spectra[n], forward_of(model).acquisition.rays[n]
    if rays is None:
        raise InputError("a scan file cannot describe a projector that has no geometry")
    geometry = geometry_of(channel)
    beam, detector = _describe(geometry, rays)
    angles, middle = geometry.angles % TURN, 0.0
    if rays.heights and np.ptp(rays.heights[0]) > 0:
        angles, beam["pitch"] = _helix(geometry.angles, rays.heights[0])
        every = [
            _helix(geometry_of(c).angles, r.heights[0])[0]
            for c, r in zip(model.channels, forward_of(model).acquisition.rays, strict=True)
            if r and r.heights
        ]
        middle = (min(map(np.min, every)) + max(map(np.max, every))) / 2
    if not rays_of(build_geometry(angles, beam, detector, middle)).same_as(rays):
        raise InputError("a scan file can only describe a circle, or a helix about z = 0, in ODL's default orientation")

    data = list(leaves(scan.data))[n]

    def per_ray(name: str, values: np.ndarray) -> str:
        full = values if values.ndim == 1 and data.ndim == 2 else np.broadcast_to(values, data.shape)
        return store(name, np.moveaxis(full, forward_of(model).acquisition.bin_axes[n] if full.ndim > 1 else 0, -1))

    energies, response = spectrum.energies, _readout(channel.detector)
    photons = spectrum.weights / (energies if channel.detector.response == "integrating" else 1)
    if (
        forward_of(model).readouts[n].pile_up
        or channel.calibration is not None
        and threshold_shifts(channel.calibration) is not None
    ):
        # Dead time and shifts of the thresholds depend on photons beyond the channel's own window.
        edges = [edge for material in model.materials for edge in absorption_edges(material)]
        fine = split_at(channel.spectrum, edges + [edge for c in model.channels for edge in jumps(c.detector)])
        energies, photons, response = fine.energies, fine.photons, response | _response(channel.detector, store)
        window = {"window": list(channel.detector.window)} if channel.detector.window else {}
    else:
        window = {}
    if photons.ndim == 1:
        source = {
            "file": store("spectrum.txt", _columns("keV photons", energies, photons)),
            "unit": "keV",
            "per": "row",
        }
    else:
        is_turned = forward_of(model).acquisition.bin_axes[n] == 1 and photons.ndim == 3
        source = {
            "file": store("spectrum.npy", photons.swapaxes(0, 1) if is_turned else photons),
            "energies": store("energies.txt", _columns("keV", energies)),
        }
    degrees = np.round(np.degrees(angles), 11)
    entry: dict[str, Toml] = {
        "data": per_ray("data.npy", data),
        "angles": {"file": store("angles.txt", _columns("degrees", degrees)), "unit": "degrees"},
        "spectrum": source,
    }
    if (
        measured := array_scan_of(scan).readings[n]
    ).deficit is not None:  # their logarithm would lose the starved readings
        entry |= {"data": per_ray("data.npy", measured.as_transmission().transmission), "kind": "transmission"}
    if (air := scan.photons[n]) is not None:
        entry["photons"] = per_ray("photons.npy", air) if air.ndim else float(f"{air:.14g}")
    if (mask := scan.mask[n]) is not None:
        entry["mask"] = per_ray("mask.npy", mask)
    return entry | window | {"geometry": beam, "detector": detector | response}


def _readout(detector: Detector) -> dict[str, Toml]:
    return {
        "response": detector.response,
        "blur": detector.blur,
        "pile_up": detector.pile_up,
        "lag": [list(pair) for pair in detector.lag],
        "lag_start": detector.lag_start,
    }


def _response(detector: Detector, store: Store) -> dict[str, Toml]:
    keys: dict[str, Toml] = {}
    for name, layer in (("sensor", detector.sensor), ("front", detector.front)):
        if layer:
            keys[name] = {"material": _material(as_material(layer[0]), name, store), "thickness": layer[1]}
    if (matrix := detector.matrix) is not None:
        energies = {name: getattr(matrix, name).tolist() for name in ("detected", "incident")}
        keys["matrix"] = {"file": store("matrix.npy", matrix.values), "axes": list(energies)} | energies
    return keys


def _helix(angles: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, float]:
    """The angles without the turns that were added for ODL, and the pitch."""
    order = np.argsort(heights)
    unwound = np.empty_like(angles)
    unwound[order] = np.unwrap(angles[order])
    pitch = TURN * np.ptp(heights) / (unwound[order[-1]] - unwound[order[0]] or np.inf)
    # Whole turns are counted from where the helix passes z = 0, so that all channels agree.
    return unwound - TURN * np.floor((unwound[0] - TURN * heights[0] / (pitch or np.inf)) / TURN + 1e-6), float(
        f"{pitch:.13g}"
    )


def _describe(geometry: Geometry, rays: Rays) -> tuple[dict[str, Toml], dict[str, Toml]]:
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
    angle = geometry.angles[0]
    if beside := round(float(-rays.source[0] @ [np.cos(angle), np.sin(angle)]), 9):
        distances["axis_offset"] = beside
    return {"beam": "fan" if geometry.ndim == 2 else "cone", **distances}, detector
