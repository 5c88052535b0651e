"""The tables ``[geometry]`` and ``[detector]``, as far as they say where the rays run.

Each is a dataclass whose fields are its keys. There are four ways in and out, and a new key may need a line in each::

    scan file  ── parse_* ──▶  GeometryTable, DetectorTable  ── build_geometry ──▶  ODL geometry
               ◀── to_toml ──                                ◀── describe_* ───
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import InputError, context, finite, one_of, positive, whole
from ..._odl.geometry import cone_geometry, fan_geometry, parallel_geometry
from ..._tomo.orbit import TURN
from ..._tomo.rays import Rays
from ..._types import Geometry, Toml
from ..formats.section import Section

#: The value of a key that is to be estimated from the data.
AUTO = "auto"

_BEAMS = ("fan", "parallel", "cone")
_DISTANCE_KEYS = ("source_to_axis", "source_to_detector")
_STEEPEST_TILT = 20.0  # degrees that are corrected at most
_CELL_DECIMALS = 12  # of the mm that are written for cells, which drops the rounding errors of ODL's partitions
_AXIS_DECIMALS = 9  # the same for the axis offset, so that one of zero is not written


@dataclass(frozen=True, kw_only=True)
class GeometryTable:
    """The beam and the path of the source. Lengths are in mm.

    Attributes
    ----------
    beam
        "fan", "parallel" or "cone".
    source_to_axis, source_to_detector
        The distances along the central ray, or None for a parallel beam.
    axis_offset
        How far the axis lies beside the central ray, towards the higher bins.
    pitch
        How far a cone beam's source rises in one turn.
    """

    beam: str
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    axis_offset: float = 0.0
    pitch: float = 0.0

    def __post_init__(self) -> None:
        """Check each value, and give it its proper type."""
        _set_fields(
            self,
            beam=one_of("beam", self.beam, _BEAMS),
            axis_offset=finite("axis_offset", self.axis_offset),
            pitch=finite("pitch", self.pitch),
        )
        if self.beam != "parallel":
            _set_fields(
                self,
                source_to_axis=positive("source_to_axis", self.source_to_axis),
                source_to_detector=positive("source_to_detector", self.source_to_detector),
            )

    def to_toml(self) -> dict[str, Toml]:
        """Return the keys to write, which are those that differ from their defaults."""
        fields = dataclasses.fields(self)
        return {field.name: getattr(self, field.name) for field in fields if getattr(self, field.name) != field.default}


@dataclass(frozen=True, kw_only=True)
class DetectorTable:
    """Where the detector's cells lie. Lengths are in mm on the detector, and are arc lengths if it is curved.

    Attributes
    ----------
    shape
        "flat" or "curved".
    bins, bin_size, offset
        The number of bins, their spacing, and how far their middle lies from the central ray. The last may be `AUTO`.
    rows, row_size, row_offset
        The same for the rows. None means as many rows as the data have, and a spacing of `bin_size`.
    reverse
        Whether the files hold the bins in the other order.
    tilt
        The degrees by which the bins are turned towards +z, or `AUTO`, or None if none is stated.
    """

    shape: str = "flat"
    bins: int
    bin_size: float
    offset: float | str = 0.0
    rows: int | None = None
    row_size: float | None = None
    row_offset: float = 0.0
    reverse: bool = False
    tilt: float | str | None = None

    def __post_init__(self) -> None:
        """Check each value, and give it its proper type."""
        _set_fields(
            self,
            bins=whole("bins", self.bins),
            rows=None if self.rows is None else whole("rows", self.rows),
            bin_size=positive("bin_size", self.bin_size),
            shape=one_of("shape", self.shape, ("flat", "curved")),
            offset=_number_or_auto('offset (mm, or "auto")', self.offset),
            row_size=None if self.row_size is None else positive("row_size", self.row_size),
            row_offset=finite("row_offset", self.row_offset),
            tilt=None if self.tilt is None else _check_tilt(self.tilt),
        )
        if not isinstance(self.reverse, bool):
            raise InputError(f"reverse must be true or false, not {self.reverse!r}")

    @property
    def known_offset(self) -> float:
        """The offset, or zero for as long as it is still to be estimated."""
        return 0.0 if isinstance(self.offset, str) else self.offset

    def select_bins(self, bins: range) -> "DetectorTable":
        """Return the detector that has only these bins, which are counted in the order in which they are stored."""
        shift = _shift_of_middle(bins, self.bins)
        if self.reverse:
            shift = -shift
        offset = self.known_offset + shift * self.bin_size
        row_size = self.row_size or self.bin_size  # skipping bins does not spread the rows
        return dataclasses.replace(
            self, bins=len(bins), bin_size=self.bin_size * bins.step, offset=offset, row_size=row_size
        )

    def select_rows(self, rows: range) -> "DetectorTable":
        """Return the detector that has only these rows. The number of its own must be known."""
        assert self.rows is not None
        row_size = self.row_size or self.bin_size
        row_offset = self.row_offset + _shift_of_middle(rows, self.rows) * row_size
        return dataclasses.replace(self, rows=len(rows), row_size=row_size * rows.step, row_offset=row_offset)

    def to_toml(self) -> dict[str, Toml]:
        """Return the keys to write. Readings are saved upright and in order, so `tilt` and `reverse` are not."""
        keys = ["shape", "bins", "bin_size", "offset"]
        if self.rows is not None:
            keys += ["rows", "row_size", "row_offset"]
        return {key: getattr(self, key) for key in keys}


GEOMETRY_KEYS = tuple(field.name for field in dataclasses.fields(GeometryTable))
CELL_KEYS = tuple(field.name for field in dataclasses.fields(DetectorTable))


def _set_fields(table: object, **values: object) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    for name, value in values.items():
        object.__setattr__(table, name, value)


def _number_or_auto(name: str, value: object) -> float | str:
    """Return `value`, which must be a finite number, or `AUTO` in any letter case."""
    return AUTO if str(value).lower() == AUTO else finite(name, value)


def _check_tilt(value: object) -> float | str:
    """Return a tilt, which must be `AUTO` or a small number of degrees."""
    tilt = _number_or_auto('tilt (degrees, or "auto")', value)
    if isinstance(tilt, float) and abs(tilt) > _STEEPEST_TILT:
        raise InputError(f"tilt is {tilt:g}°, but at most {_STEEPEST_TILT:g}° are corrected; for 90°, give axes")
    return tilt


def _shift_of_middle(selected: range, count: int) -> float:
    """Return by how many cells the middle of the `selected` ones lies beyond the middle of all `count`."""
    return float(np.mean(selected)) - (count - 1) / 2


def parse_geometry_table(shared: Section, own: Section) -> GeometryTable:
    """Return a channel's geometry, from the scan's `shared` table and the keys of its `own` that override it."""
    section = override(shared, own, GEOMETRY_KEYS)
    with context("[geometry]"):
        beam = one_of("beam", section["beam"], _BEAMS)
        if beam == "parallel":
            # A channel may be the one parallel beam among fans, and cannot unset their distances.
            is_among_fans = str(shared.get("beam")).lower() != "parallel"
            stated_for_it = own if is_among_fans else section
            stated_for_it.refuse(_DISTANCE_KEYS, "does not apply to a parallel beam")
        if beam != "cone":
            section.refuse(("pitch",), "applies only to a cone beam")
        distances = {} if beam == "parallel" else {key: section[key] for key in _DISTANCE_KEYS}
    return GeometryTable(beam=beam, **distances, **section.subset("axis_offset", "pitch"))


def parse_detector_table(section: Section, beam: str) -> DetectorTable:
    """Return the cells that a channel's ``[detector]`` describes, for this kind of beam."""
    with context("[detector]"):
        optional = section.subset("shape", "rows", "reverse", "tilt")
        table = DetectorTable(bins=section["bins"], bin_size=section["bin_size"], **optional)
        if table.shape == "curved" and beam == "parallel":
            raise InputError('shape = "curved" needs a fan or cone beam')
        if beam != "cone":
            reason = "applies only to a cone beam; a stack takes its slice thickness from pixel_size"
            section.refuse(("row_size", "row_offset"), reason)
    # Messages about these three name the channel, and not the table.
    return dataclasses.replace(table, **section.subset("offset", "row_size", "row_offset"))


def override(shared: Section, own: Section, keys: Sequence[str]) -> Section:
    """Return one of the scan's tables, with the values that a channel gives for some of its `keys`."""
    return Section(shared.subset(*keys) | own.subset(*keys), keys, shared.folder)


def middle_of_angles(angles_by_channel: Sequence[np.ndarray]) -> float:
    """Return the middle of the range that all channels' angles span. A helix passes z = 0 there."""
    first = min(angles.min() for angles in angles_by_channel)
    last = max(angles.max() for angles in angles_by_channel)
    return (first + last) / 2


def build_geometry(angles: np.ndarray, geometry: GeometryTable, cells: DetectorTable, middle_angle: float) -> Geometry:
    """Return the ODL geometry of the two tables, at `angles` in radians. A helix passes z = 0 at `middle_angle`."""
    if geometry.beam == "parallel":  # moving the axis is then the same as moving the detector the other way
        offset = cells.known_offset - geometry.axis_offset
        return parallel_geometry(angles, bins=cells.bins, bin_size=cells.bin_size, offset=offset)

    fan: dict[str, Any] = {
        "source_to_axis": geometry.source_to_axis,
        "source_to_detector": geometry.source_to_detector,
        "axis_offset": geometry.axis_offset,
        "bins": cells.bins,
        "bin_size": cells.bin_size,
        "offset": cells.known_offset,
        "curved": cells.shape == "curved",
    }
    if geometry.beam == "fan":
        return fan_geometry(angles, **fan)

    assert cells.rows is not None
    heights = geometry.pitch * (angles - middle_angle) / TURN
    return cone_geometry(
        angles, **fan, rows=cells.rows, row_size=cells.row_size, row_offset=cells.row_offset, heights=heights
    )


def describe_geometry(geometry: Geometry, rays: Rays, pitch: float) -> GeometryTable:
    """Return the table for an ODL geometry with these rays. It is right only if `build_geometry` gives them back."""
    if rays.parallel:
        return GeometryTable(beam="parallel")
    first_angle = geometry.angles[0]
    along_bins = [np.cos(first_angle), np.sin(first_angle)]
    return GeometryTable(
        beam="cone" if rays.is_cone else "fan",
        source_to_axis=geometry.src_radius,
        source_to_detector=geometry.src_radius + geometry.det_radius,
        axis_offset=round(float(-rays.source[0] @ along_bins), _AXIS_DECIMALS),
        pitch=pitch,
    )


def describe_cells(geometry: Geometry) -> DetectorTable:
    """Return the table for an ODL geometry's detector, with the same proviso as `describe_geometry`."""
    partition = geometry.det_partition
    arc_radius = getattr(geometry, "det_curvature_radius", None)
    mm_per_unit = arc_radius or 1  # ODL measures the bins of a curved detector in radians
    table = DetectorTable(
        shape="curved" if arc_radius else "flat",
        bins=partition.shape[0],
        bin_size=round(float(partition.cell_sides[0]) * mm_per_unit, _CELL_DECIMALS),
        offset=round(float(partition.grid.mid_pt[0]) * mm_per_unit, _CELL_DECIMALS),
    )
    if partition.ndim == 1:
        return table
    return dataclasses.replace(
        table,
        rows=partition.shape[1],
        row_size=round(float(partition.cell_sides[1]), _CELL_DECIMALS),
        row_offset=round(float(partition.grid.mid_pt[1]), _CELL_DECIMALS),
    )
