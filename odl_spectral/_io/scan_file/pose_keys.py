"""The keys ``shift``, ``turn`` and ``scale``: where a channel sees the object, against where the image has it.

They stand for the map of `Pose`. The channel's scanner is given the opposite move.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..._errors import InputError, finite, positive
from ..._odl.geometry import with_axis_at
from ..._tomo.pose import Pose
from ..._types import Geometry, Toml
from ..formats.section import Section
from .geometry_tables import DetectorTable, GeometryTable, build_geometry

POSE_KEYS = ("shift", "turn", "scale")
Table = TypeVar("Table", GeometryTable, DetectorTable)

_LARGEST_SCALE = 1.25  # beyond this factor either way, the distances are wrong or the scale is in per cent


@dataclass(frozen=True)
class StatedPose:
    """The pose that a scan file states for a channel."""

    pose: Pose = dataclasses.field(default_factory=Pose)

    def build_geometry(
        self, angles: np.ndarray, geometry: GeometryTable, cells: DetectorTable, middle_angle: float
    ) -> Geometry:
        """Return the geometry that `build_geometry` gives for these arguments, as it lies in the image's frame."""
        pose = self.pose
        if pose.scale != 1:
            geometry = _shrink(geometry, ("source_to_axis", "source_to_detector", "axis_offset", "pitch"), pose.scale)
            cells = _shrink(cells, ("bin_size", "offset", "row_size", "row_offset"), pose.scale)
        turned = build_geometry(angles - pose.turn, geometry, cells, middle_angle - pose.turn)
        if not any(pose.shift) and not pose.rise:
            return turned
        axis = pose.undo(np.zeros(3)).tolist()
        return with_axis_at(turned, axis[: turned.ndim])


def _shrink(table: Table, lengths: Sequence[str], factor: float) -> Table:
    """Return a table with those of these lengths that it has divided by the factor."""
    values = {name: getattr(table, name) for name in lengths}
    shrunk: dict[str, Any] = {name: mm / factor for name, mm in values.items() if isinstance(mm, float)}
    return dataclasses.replace(table, **shrunk)


def describe_pose(geometry: Geometry) -> dict[str, Toml]:
    """Return the keys for a geometry whose orbit is not about the origin. Its turn and its scale need none."""
    return {"shift": (0.0 - geometry.translation).tolist()} if geometry.translation.any() else {}


def parse_pose(section: Section, beam: str) -> StatedPose:
    """Return the pose that a channel's table states for this kind of beam."""
    axes = "xyz" if beam == "cone" else "xy"
    shift = section.get("shift", [0.0] * len(axes))
    if not isinstance(shift, list) or len(shift) != len(axes):
        raise InputError(f"shift must be [{', '.join(axes)}] in mm for a {beam} beam, not {shift!r}")
    x, y, *z = (finite("shift", value) for value in shift)

    scale = positive("scale", section.get("scale", 1.0))
    if max(scale, 1 / scale) > _LARGEST_SCALE:
        raise InputError(f"scale is a factor near 1, such as 1.01, not {scale:g}; correct the distances instead")
    turn = float(np.radians(finite("turn", section.get("turn", 0.0))))
    return StatedPose(Pose((x, y), turn, scale, rise=z[0] if z else 0.0))
