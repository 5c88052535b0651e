"""Reading a scan file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._compute.memory import check_memory, needed_bytes
from .._errors import InputError, context, finite, noting_warnings, one_of, positive, size_text, whole
from .._operators.channel import Channel
from .._operators.geometry import cone_geometry, fan_geometry, parallel_geometry, rays_of
from .._operators.model import SpectralModel
from .._operators.spaces import float_type, image_space
from .._physics.materials import checked_materials
from .._scanner.scan import LazyScan, Scan, Source, scan_from, with_source
from .._tomo.offset import axis_bin
from .._tomo.orbit import orbit_of
from .._types import Geometry, ImageSpace, Toml, TomlTable
from .calibration_file import calibrated
from .files import PathLike, check_format
from .readings import ChannelFiles, Field, ScanFiles, companion_field, data_field
from .scan_physics import detector_from, is_number, is_progression, material_from, numbers_from, spectrum_from
from .section import Section, array_file, read_toml
from .text import read_text

FORMAT = 1
_TOP = ("format", "materials", "geometry", "detector", "image", "channel", "calibration")
_DISTANCES = ("source_to_axis", "source_to_detector")
_GEOMETRY = ("beam", *_DISTANCES)
_DETECTOR = ("shape", "bins", "bin_size", "offset", "rows", "row_size", "row_offset")
_RESPONSE = ("response", "sensor", "front", "matrix")
_CHANNEL = ("data", "angles", "spectrum", "kind", "air", "dark", "photons", "mask", "window", "geometry", "detector")


def load_scan(path: PathLike, dtype: DTypeLike = "float32", *, backend: str = "numba") -> Scan:
    """Read a scan file and the data that it names. A stack's data stay on disk until a slice is needed."""
    with noting_warnings() as heard:
        scan = _load(Path(path), float_type(dtype), backend)
    return with_source(scan, Source(read_text(Path(path)), tuple(heard)))


def _load(path: Path, dtype: str, backend: str) -> Scan:
    with context(path):
        top = Section(read_toml(path), _TOP, path.parent.absolute())
        check_format(top["format"], FORMAT, "scan file")
        with context("materials"):
            entries = top["materials"]
            materials = checked_materials(
                [material_from(m, top.folder) for m in entries] if isinstance(entries, list) else entries
            )
        for name, keys in (
            ("geometry", _GEOMETRY),
            ("detector", _DETECTOR + _RESPONSE),
            ("image", ("shape", "pixel_size")),
        ):
            table = top[name]
            with context(f"[{name}]"):
                Section(table, keys, top.folder)
        plans = []
        for n, values in enumerate(top.tables("channel")):
            with context(f"channel {n + 1}"):
                plans.append(_ChannelPlan(top, Section(values, _CHANNEL, top.folder), f"channel {n + 1}"))
        with context("[image]"):
            image = Section(top["image"], ("shape", "pixel_size"), top.folder)
            space, is_stack = _space(image, plans, len(materials), dtype)
        # One detector has one offset, and channels then still share their rays.
        estimates = [plan.estimated_offset() for plan in plans if plan.shares_offset]
        channels = [plan.channel(sum(estimates) / max(len(estimates), 1)) for plan in plans]
        if "calibration" in top:
            with context("calibration"):
                channels = calibrated(channels, top.path("calibration"))
        model = SpectralModel(space, materials, channels, backend=backend)
        files = ScanFiles(tuple(plan.files for plan in plans))
        if is_stack:
            files(space.shape[2] // 2)  # mistakes in the data show now
            return LazyScan(model, files)
        return scan_from(model, files(None))


class _ChannelPlan:
    """One [[channel]], checked as far as can be without reading its data."""

    def __init__(self, top: Section, section: Section, where: str) -> None:
        folder, self._where = top.folder, where
        # A channel's own [channel.geometry] and [channel.detector] override single keys of the scan's.
        merged = {}
        for name, keys in (("geometry", _GEOMETRY), ("detector", _DETECTOR + _RESPONSE)):
            with context(name):
                own = Section(section.get(name, {}), keys, folder).given(*keys)
                merged[name] = Section(top[name] | own, keys, folder)
        self._geometry, self.cells = merged["geometry"], merged["detector"]
        self.shares_offset = top["detector"].get("offset") == "auto" and "offset" not in section.get("detector", {})
        with context("[geometry]"):
            self.beam = one_of("beam", self._geometry["beam"], ("fan", "parallel", "cone"))
            # A channel may be the one parallel beam among fans, and cannot unset their distances.
            if self.beam == top["geometry"].get("beam") == "parallel":
                self._geometry.refuse(_DISTANCES, "does not apply to a parallel beam")
            self._distances = {} if self.beam == "parallel" else {key: self._geometry[key] for key in _DISTANCES}
        with context("[detector]"):
            bins = whole("bins", self.cells["bins"])
            rows = whole("rows", self.cells["rows"]) if "rows" in self.cells else None
            self.bin_size = positive("bin_size", self.cells["bin_size"])
            shape = one_of("shape", self.cells.get("shape", "flat"), ("flat", "curved"))
            if shape == "curved" and self.beam == "parallel":
                raise InputError('shape = "curved" needs a fan or cone beam')
            if self.beam != "cone":
                self.cells.refuse(
                    ("row_size", "row_offset"),
                    "applies only to a cone beam; a stack takes its slice thickness from pixel_size",
                )
            self._detector = detector_from(self.cells, None)
        self._detector = dataclasses.replace(self._detector, window=section.get("window"))
        spectrum, data, angles = section["spectrum"], section["data"], section["angles"]
        with context("spectrum"):
            self._spectrum = spectrum_from(spectrum, folder)
        views = None if is_progression(angles) else numbers_from("angles", angles, folder).size
        with context("data"):
            order = data.get("axes") if isinstance(data, dict) else None
            field = data_field(array_file(data, folder, ("axes",)), (views, rows, bins), order)
        self._angles = _radians(numbers_from("angles", angles, folder, field.shape[0]), angles)
        self.files = _files(section, field, where, self.beam == "cone" or field.axes[1] is not None)

    def estimated_offset(self) -> float:
        _, rows, bins = self.files.data.shape
        with context(f'{self._where}: offset = "auto"'):
            row = self.files.read(rows // 2)
            return ((bins - 1) / 2 - axis_bin(row.data, row.mask, orbit_of(rays_of(self._build(0.0))))) * self.bin_size

    def channel(self, shared_offset: float) -> Channel:
        offset = shared_offset if self.shares_offset else self.cells.get("offset", 0.0)
        if offset == "auto":
            offset = self.estimated_offset()
        with context(self._where):
            return Channel(self._build(finite('offset (mm, or "auto")', offset)), self._spectrum, self._detector)

    def _build(self, offset: float) -> Geometry:
        cells = self.cells.given(*_DETECTOR) | {"offset": offset, "rows": self.files.data.shape[1]}
        return build_geometry(self._angles, {"beam": self.beam, **self._distances}, cells)


def build_geometry(angles: np.ndarray, geometry: TomlTable, detector: TomlTable) -> Geometry:
    """The ODL geometry of a scan file's [geometry] and [detector] tables."""
    options = {key: detector[key] for key in ("bins", "bin_size", "offset")}
    if geometry["beam"] == "parallel":
        return parallel_geometry(angles, **options)
    options |= {key: geometry[key] for key in _DISTANCES} | {"curved": detector.get("shape") == "curved"}
    if geometry["beam"] == "fan":
        return fan_geometry(angles, **options)
    return cone_geometry(angles, **options, **{key: detector[key] for key in detector if key.startswith("row")})


def _radians(angles: np.ndarray, source: Toml) -> np.ndarray:
    unit = source.get("unit") if isinstance(source, dict) else None
    if unit is not None:
        return angles if one_of("angles: unit", unit, ("degrees", "radians")) == "radians" else np.radians(angles)
    if angles.size > 3 and np.ptp(angles) < 4 * np.pi + 0.1:
        raise InputError(
            f"angles span only {np.ptp(angles):.3g} degrees, which looks like radians; give degrees, or say "
            'unit = "radians" (or "degrees") as in angles = {file = "angles.txt", unit = "radians"}'
        )
    return np.radians(angles)


def _files(section: Section, data: Field, where: str, has_rows: bool) -> ChannelFiles:
    kind = one_of("kind", section.get("kind", "log"), ("log", "transmission", "counts"))
    if kind == "counts":
        section.refuse(("photons",), "does not apply to counts, where air says the same")
        if "air" not in section:
            raise InputError('kind = "counts" needs air, the counts with no object: a number or a file')
    else:
        section.refuse(("air", "dark"), f'applies only to kind = "counts", but kind is "{kind}"')

    def source(key: str, default: Toml = None) -> Any:
        value = section.get(key, default)
        if value is None:
            return None
        if key != "mask" and is_number(value):
            return (finite if key == "dark" else positive)(key, value)
        with context(key):
            return companion_field(array_file(value, section.folder), data, frames=key != "mask")

    return ChannelFiles(
        where, kind, data, source("air"), source("dark", 0.0), source("photons"), source("mask"), has_rows
    )


def _space(image: Section, plans: list[_ChannelPlan], materials: int, dtype: str) -> tuple[ImageSpace, bool]:
    shape, pixel_size, first = image["shape"], image["pixel_size"], plans[0]
    if not isinstance(shape, list) or len(shape) not in (2, 3):
        raise InputError(f"shape must be [x, y] or [x, y, z], not {shape!r}")
    is_cone = first.beam == "cone"
    pixels = [whole("shape", n) for n in shape][: 3 if is_cone else 2]
    check_memory(
        needed_bytes(pixels, [plan.files.data.shape[:: 1 if is_cone else 2] for plan in plans], materials, dtype)
    )
    if is_cone:
        if len(shape) != 3:
            raise InputError(f"a cone beam needs shape = [x, y, z], not {shape}")
        return image_space(shape, pixel_size, dtype=dtype), False
    rows = [plan.files.data.shape[1] for plan in plans]
    if len(set(rows)) > 1:
        raise InputError(f"all channels of a stack need the same number of rows, but they have {rows}")
    if len(shape) == 3 and shape[2] != rows[0]:
        raise InputError(f"shape is {size_text(shape)}, but the data have {rows[0]} rows, and each is one slice")
    sizes = list(pixel_size) if isinstance(pixel_size, list) else [pixel_size] * 2
    if not first.files.has_rows:
        return image_space(shape[:2], sizes[:2] if len(shape) == 3 else sizes, dtype=dtype), False
    return image_space([*shape[:2], rows[0]], sizes + sizes[:1] if len(sizes) == 2 else sizes, dtype=dtype), True
