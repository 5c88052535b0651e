"""Reading a scan file."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import odl
from numpy.typing import DTypeLike

from ..._compute.memory import check_memory, needed_bytes
from ..._diagnostics.mistakes import BIN_BY_VIEW, seems_bin_by_view
from ..._errors import InputError, context, finite, one_of, positive, size_text, whole
from ..._findings import Finding, condense, report, taking_notes
from ..._odl.channel import Channel
from ..._odl.geometry import cone_geometry, fan_geometry, parallel_geometry, rays_of
from ..._odl.model import SpectralModel, forward_of
from ..._odl.scan import Origin, Scan, scan_from, scan_on_disk, with_origin
from ..._odl.spaces import float_type, image_space
from ..._physics.materials import checked_materials
from ..._preprocess.tilt import Tilt, estimate_tilt
from ..._scan.parts import slab
from ..._tomo.offset import ConjugateRays
from ..._types import Geometry, ImageSpace, Toml, TomlTable
from ..files import PathLike, check_format
from ..formats.section import Section, complete, read_toml
from ..formats.text import read_text
from ..stored.calibration_file import calibrated
from .channel_files import channel_files, channel_tables, selected_data
from .physics import detector_from, is_bare_tube, material_from, spectrum_from
from .readings import ChannelFiles, ScanFiles

FORMAT = 1
_LARGE = 2**25  # readings
_STEEPEST = 20.0  # degrees of tilt
_TOP = ("format", "materials", "geometry", "detector", "image", "channel", "calibration")
_DISTANCES = ("source_to_axis", "source_to_detector")
_GEOMETRY = ("beam", *_DISTANCES, "axis_offset", "pitch")
_DETECTOR = ("shape", "bins", "bin_size", "offset", "rows", "row_size", "row_offset", "reverse", "tilt")
_IMAGE = ("shape", "pixel_size", "centre")
_RESPONSE = ("response", "sensor", "front", "matrix", "blur", "pile_up", "lag", "lag_start")
_CHANNEL = (
    "data",
    "angles",
    "spectrum",
    "kind",
    "air",
    "air_after",
    "dark",
    "photons",
    "mask",
    "window",
    "geometry",
    "detector",
)


def load_scan(path: PathLike, dtype: DTypeLike = "float32", *, backend: str = "numba") -> Scan:
    """Read a scan file and the data that it names. A stack's data stay on disk until a slice is needed."""
    with taking_notes() as notes:
        scan, files = _load(Path(path), float_type(dtype), backend)
    tilts = tuple(math.degrees(one.tilt.angle) if one.tilt else 0.0 for one in files.channels)
    return with_origin(scan, Origin(read_text(Path(path)), tuple(notes.warnings), tuple(notes.findings), tilts=tilts))


def _load(path: Path, dtype: str, backend: str) -> tuple[Scan, ScanFiles]:
    with context(path):
        top = Section(complete(read_toml(path)), _TOP, path.parent.absolute())
        check_format(top["format"], FORMAT, "scan file")
        with context("materials"):
            entries = top["materials"]
            materials = checked_materials(
                [material_from(m, top.folder) for m in entries] if isinstance(entries, list) else entries
            )
        for name, keys in (("geometry", _GEOMETRY), ("detector", _DETECTOR + _RESPONSE), ("image", _IMAGE)):
            table = top[name]
            with context(f"[{name}]"):
                Section(table, keys, top.folder)
        plans: list[_ChannelPlan] = []
        for values in top.tables("channel"):
            with context(f"channel {len(plans) + 1}"):
                tables = channel_tables(values, top.folder)
            for table in tables:
                with context(where := f"channel {len(plans) + 1}"):
                    plans.append(_ChannelPlan(top, Section(table, _CHANNEL, top.folder), where))
        with context("[image]"):
            image = Section(top["image"], _IMAGE, top.folder)
            space, is_stack = _space(image, plans, len(materials), dtype)
            space = _moved(space, image["centre"]) if "centre" in image else space
        # One detector has one offset, and channels then still share their rays.
        estimates = [plan.estimated_offset() for plan in plans if plan.shares_offset]
        middle = (min(plan.angles.min() for plan in plans) + max(plan.angles.max() for plan in plans)) / 2
        channels = [plan.channel(sum(estimates) / max(len(estimates), 1), middle) for plan in plans]
        if "calibration" in top:
            with context("calibration"):
                channels = calibrated(channels, top.path("calibration"))
        for finding in condense(doubt for plan in plans for doubt in plan.doubts("calibration" in top)):
            report(finding)
        model = SpectralModel(space, materials, channels, backend=backend)
        files = ScanFiles(
            tuple(dataclasses.replace(plan.files, has_rows=space.ndim == 3) for plan in plans),
            forward_of(model).grid.dtype,
        )
        if is_stack or (space.ndim == 3 and _is_worth_leaving_on_disk(model)):
            files.read_row(min(plan.files.data.shape[1] for plan in plans) // 2)  # mistakes in the data show now
            return scan_on_disk(model, files), files
        return scan_from(model, files.read_all()), files


def _is_worth_leaving_on_disk(model: SpectralModel) -> bool:
    """For a cone beam: if it is large, or has rows that miss the volume."""
    forward = forward_of(model)
    if not forward.acquisition.is_cone_beam:
        return False
    pairs = zip(slab(forward).selections, forward.acquisition.sets, strict=True)
    return sum(space.size for space in model.range) > _LARGE or any(
        used.rows.stop - used.rows.start < ray_set.shape[1] for used, ray_set in pairs
    )


class _ChannelPlan:
    """One [[channel]], checked as far as can be without reading its data."""

    def __init__(self, top: Section, section: Section, where: str) -> None:
        folder, self._where, self._section = top.folder, where, section
        # A channel's own [channel.geometry] and [channel.detector] override single keys of the scan's.
        merged = {}
        for name, keys in (("geometry", _GEOMETRY), ("detector", _DETECTOR + _RESPONSE)):
            with context(name):
                own = Section(section.get(name, {}), keys, folder).given(*keys)
                merged[name] = Section(top[name] | own, keys, folder)
        geometry, cells = merged["geometry"], merged["detector"]
        self.is_auto = str(cells.get("offset")).lower() == "auto"
        self.shares_offset = self.is_auto and "offset" not in section.get("detector", {})
        with context("[geometry]"):
            self.beam = one_of("beam", geometry["beam"], ("fan", "parallel", "cone"))
            # A channel may be the one parallel beam among fans, and cannot unset their distances.
            if self.beam == "parallel":
                is_mixed = str(top["geometry"].get("beam")).lower() != "parallel"
                (Section(section.get("geometry", {}), _GEOMETRY, folder) if is_mixed else geometry).refuse(
                    _DISTANCES, "does not apply to a parallel beam"
                )
            if self.beam != "cone":
                geometry.refuse(("pitch",), "applies only to a cone beam")
            self._geometry = geometry.given("axis_offset", "pitch") | {"beam": self.beam}
            self._geometry |= {} if self.beam == "parallel" else {key: geometry[key] for key in _DISTANCES}
        with context("[detector]"):
            bins = whole("bins", cells["bins"])
            rows = whole("rows", cells["rows"]) if "rows" in cells else None
            self.bin_size = positive("bin_size", cells["bin_size"])
            shape = one_of("shape", cells.get("shape", "flat"), ("flat", "curved"))
            if shape == "curved" and self.beam == "parallel":
                raise InputError('shape = "curved" needs a fan or cone beam')
            if self.beam != "cone":
                cells.refuse(
                    ("row_size", "row_offset"),
                    "applies only to a cone beam; a stack takes its slice thickness from pixel_size",
                )
            if not isinstance(reverse := cells.get("reverse", False), bool):
                raise InputError(f"reverse must be true or false, not {reverse!r}")
            self._detector = detector_from(cells)
        self._detector = dataclasses.replace(self._detector, window=section.get("window"))
        field, angles, marks = selected_data(section, rows, bins, reverse)
        self.angles = _radians(angles, section["angles"])
        self.files = channel_files(
            section,
            field,
            marks,
            where,
            self.beam == "cone" or (field.axes[1] is not None and len(field.rows or "..") > 1),
        )
        self._cells = cells.given(*_DETECTOR) | {"shape": shape, "rows": field.shape[1]}
        if self.beam == "cone" and field.rows is not None:
            size, middle = (
                positive("row_size", cells.get("row_size", self.bin_size)),
                float(np.mean(field.rows)) - (field.stored_shape[1] - 1) / 2,
            )
            self._cells |= {
                "row_size": size * field.rows.step,
                "row_offset": finite("row_offset", cells.get("row_offset", 0.0)) + middle * size,
            }
        if "tilt" in cells:
            with context("[detector]"):
                self._set_tilt(cells["tilt"], self.bin_size * (field.rows.step if field.rows else 1))

    def _set_tilt(self, value: Toml, slice_size: float) -> None:
        if self.files.data.shape[1] < 4 or self._cells["shape"] == "curved":
            raise InputError("tilt needs a flat detector with at least four rows")
        rays = rays_of(self._build(0.0 if self.is_auto else finite("offset", self._cells.get("offset", 0.0)), 0.0))
        count = self.files.data.shape[1]
        rows = rays.heights[2] if rays.heights else (np.arange(count) - (count - 1) / 2) * slice_size

        def turned(angle: float) -> ChannelFiles:
            return dataclasses.replace(self.files, tilt=Tilt(angle, rays.along_detector(), rows) if angle else None)

        def shift_of(angle: float, row: int) -> tuple[float, float]:
            readings = turned(angle).read(row)
            return ConjugateRays(readings.data, readings.mask, rays).best_shift()

        if str(value).lower() == "auto":
            if rays.heights and np.ptp(rays.heights[0]) > 0:
                raise InputError('tilt = "auto" needs a circular orbit')
            self.files = turned(estimate_tilt(rows, shift_of))
        elif abs(degrees := finite('tilt (degrees, or "auto")', value)) > _STEEPEST:
            raise InputError(f"tilt is {degrees:g}°, but at most {_STEEPEST:g}° are corrected; for 90°, give axes")
        else:
            self.files = turned(np.radians(degrees))

    def doubts(self, is_calibrated: bool) -> Iterator[Finding]:
        if (loss := self.files.data.file.loss()) is not None:
            yield Finding("coarse file", f"{self._where}: {loss}")
        if is_bare_tube(self._section["spectrum"]) and not is_calibrated:
            text = (
                "the tube has no filter, but every real beam passes a window and air. Without them the model holds "
                "soft photons that never arrive, and all values are off; give at least filters = {Be = 0.5, air = 300}"
            )
            yield Finding("no filter", f"{self._where}: {text}, with your own mm")

    def estimated_offset(self) -> float:
        with context(f'{self._where}: offset = "auto"'):
            row = self.files.read(self.files.data.shape[1] // 2)
            if self._geometry.get("pitch"):
                raise InputError("estimating the offset needs a circular orbit")
            if seems_bin_by_view(row.data):
                raise InputError(BIN_BY_VIEW)
            return ConjugateRays(row.data, row.mask, rays_of(self._build(0.0, 0.0))).best_shift()[0]

    def channel(self, shared_offset: float, middle: float) -> Channel:
        """`middle` is the angle at which a helix passes z = 0."""
        offset = (
            shared_offset
            if self.shares_offset
            else self.estimated_offset()
            if self.is_auto
            else self._cells.get("offset", 0.0)
        )
        with context(self._where):
            offset, field = finite('offset (mm, or "auto")', offset), self.files.data
            stored = build_geometry(self.angles, self._geometry, self._cells | {"offset": offset}, middle)
            with context("spectrum"):
                spectrum = spectrum_from(
                    self._section["spectrum"], self._section.folder, functools.partial(self._fan_angles, stored)
                )
                photons = spectrum.photons
                if field.bins is not None and photons.shape[-2:-1] == field.stored_shape[2:]:
                    photons = photons[..., field.bins, :]
                photons = photons[..., ::-1, :] if field.reverse and photons.ndim > 1 else photons
                if field.rows is not None and photons.ndim == 3 and len(photons) == field.stored_shape[1]:
                    photons = photons[field.rows]
            geometry = stored if field.bins is None else self._build(offset, middle)
            return Channel(geometry, dataclasses.replace(spectrum, photons=photons), self._detector)

    def _fan_angles(self, geometry: Geometry) -> np.ndarray:
        if self.beam == "parallel":
            raise InputError("a parallel beam has no fan angles; give one thickness for each bin")
        cells = geometry.det_partition.coord_vectors[0]
        angles = cells if self._cells["shape"] == "curved" else np.arctan(cells / self._geometry["source_to_detector"])
        return angles[::-1] if self.files.data.reverse else angles

    def _build(self, offset: float, middle: float) -> Geometry:
        """Of the selected bins. `offset` is that of the whole detector."""
        cells, field = self._cells | {"offset": offset}, self.files.data
        if field.bins is not None:
            shift = (float(np.mean(field.bins)) - (field.stored_shape[2] - 1) / 2) * (-1 if field.reverse else 1)
            cells |= {"bins": len(field.bins), "bin_size": self.bin_size * field.bins.step}
            cells["offset"] = offset + shift * self.bin_size
        return build_geometry(self.angles, self._geometry, cells, middle)


def build_geometry(angles: np.ndarray, geometry: TomlTable, detector: TomlTable, middle: float) -> Geometry:
    """The ODL geometry of a scan file's two tables. A helix passes z = 0 at the angle `middle`."""
    options = {key: detector[key] for key in ("bins", "bin_size", "offset")}
    beside = finite("axis_offset", geometry.get("axis_offset", 0.0))
    if geometry["beam"] == "parallel":
        return parallel_geometry(angles, **options | {"offset": options["offset"] - beside})
    options |= {key: geometry[key] for key in _DISTANCES} | {
        "curved": detector.get("shape") == "curved",
        "axis_offset": beside,
    }
    if geometry["beam"] == "fan":
        return fan_geometry(angles, **options)
    heights = finite("pitch", geometry.get("pitch", 0.0)) * (angles - middle) / (2 * np.pi)
    return cone_geometry(
        angles, **options, **{key: detector[key] for key in detector if key.startswith("row")}, heights=heights
    )


def _radians(angles: np.ndarray, source: Toml) -> np.ndarray:
    unit = source.get("unit") if isinstance(source, dict) else None
    if unit is not None:
        return angles if one_of("angles: unit", unit, ("degrees", "radians")) == "radians" else np.radians(angles)
    if angles.size > 3 and 0 < np.ptp(angles) < 4 * np.pi + 0.1:
        raise InputError(
            f"angles span only {np.ptp(angles):.3g} degrees, which looks like radians; give degrees, or say "
            'unit = "radians" (or "degrees") as in angles = {file = "angles.txt", unit = "radians"}'
        )
    return np.radians(angles)


def _moved(space: ImageSpace, centre: Toml) -> ImageSpace:
    if not isinstance(centre, list) or len(centre) not in (2, space.ndim):
        raise InputError(
            f"centre must be {'[x, y] or [x, y, z]' if space.ndim == 3 else '[x, y]'} in mm, not {centre!r}"
        )
    shift = np.pad([finite("centre", mm) for mm in centre], (0, space.ndim - len(centre)))
    return odl.uniform_discr(space.min_pt + shift, space.max_pt + shift, space.shape, dtype=space.dtype, weighting=1.0)


def _space(image: Section, plans: list[_ChannelPlan], materials: int, dtype: str) -> tuple[ImageSpace, bool]:
    shape, pixel_size, first = image["shape"], image["pixel_size"], plans[0]
    if not isinstance(shape, list) or len(shape) not in (2, 3):
        raise InputError(f"shape must be [x, y] or [x, y, z], not {shape!r}")
    is_cone = first.beam == "cone"
    pixels = [whole("shape", n) for n in shape][: 3 if is_cone else 2]
    check_memory(needed_bytes(pixels[:2], [plan.files.data.shape[::2] for plan in plans], 1, materials, dtype))
    check_memory(math.prod(pixels))  # a volume can be solved in parts, but the mask of its support is held whole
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
        if len(shape) == 2 and len(sizes) == 3 and first.files.data.rows is not None:
            sizes = sizes[:2]  # one row was selected of a stack
        return image_space(shape[:2], sizes[:2] if len(shape) == 3 else sizes, dtype=dtype), False
    return image_space([*shape[:2], rows[0]], sizes + sizes[:1] if len(sizes) == 2 else sizes, dtype=dtype), True
