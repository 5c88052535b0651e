"""A circular scan in sinogram coordinates, which the analytic methods need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .rays import Rays

TURN = 2 * np.pi

_SAME_ANGLE = 1e-7  # radians; angles are rounded to this before they are compared
_RIGID = 1e-6  # mm or radians by which the radius and each ray's position may vary between views
_GAP_MARGIN = 6  # mean steps; the widest gap among n random angles seldom exceeds ln n of them by so many
_WIDEST_GAP = 0.25  # share of the period; a wider gap makes a short scan, however few the views are


class Gaps(NamedTuple):
    """The distinct angles of a scan's views, and the gaps between them, in radians.

    Attributes
    ----------
    angles
        ``[angle]``: the distinct angles, in ascending order.
    steps
        ``[angle]``: the step from each to the next. The last step leads round to the first angle.
    angle_of_view
        ``[view]``: the index of each view's angle.
    """

    angles: np.ndarray
    steps: np.ndarray
    angle_of_view: np.ndarray


@dataclass(frozen=True, eq=False)
class Orbit:
    """The views and bins of a scan whose source and detector turn rigidly about the axis.

    Attributes
    ----------
    angles
        ``[view]``: the direction t, in [0, 2π), of the ray through the axis, which runs along (-sin t, cos t).
    positions
        ``[bin]``: for a fan the angle of each ray from that one, and for a parallel beam its distance from it in mm.
    radius
        The distance in mm from the source to the axis, or None for a parallel beam.
    """

    angles: np.ndarray
    positions: np.ndarray
    radius: float | None

    @property
    def fan_angles(self) -> np.ndarray:
        """The angle ``[bin]`` of each ray from the one through the axis, which is zero in a parallel beam."""
        return self.positions if self.radius else np.zeros_like(self.positions)

    def gaps(self, period: float = TURN) -> Gaps:
        """Return the views' distinct angles modulo `period`, and the gaps between them."""
        ticks = np.round(self.angles % period / _SAME_ANGLE) % round(period / _SAME_ANGLE)
        distinct_ticks, angle_of_view = np.unique(ticks, return_inverse=True)
        angles = distinct_ticks * _SAME_ANGLE
        steps = np.diff(angles, append=angles[0] + period)
        return Gaps(angles, steps, angle_of_view)

    def is_full(self, period: float = TURN) -> bool:
        """Return whether the views cover the `period`, with no gap that is wider than random angles could leave."""
        steps = self.gaps(period).steps
        widest_by_chance = (np.log(steps.size) + _GAP_MARGIN) * steps.mean()
        return bool(steps.max() <= min(widest_by_chance, _WIDEST_GAP * period))


def orbit_of(rays: Rays | None) -> Orbit:
    """Return the sinogram coordinates of the rays as seen from above, or raise `InputError` if they have none."""
    if rays is None:
        raise InputError("this needs each channel's geometry, but a channel has only a projector")
    central_ray = rays.source if rays.parallel else rays.axis - rays.source
    angles = np.arctan2(-central_ray[:, 0], central_ray[:, 1])
    radii = np.hypot(*central_ray.T)
    positions = _ray_positions(rays, angles)
    if np.ptp(positions, axis=0).max() > _RIGID or np.ptp(radii) > _RIGID:
        raise InputError("this needs a source and a detector that turn rigidly on a circle")
    radius = None if rays.parallel else float(radii[0])
    return Orbit(angles % TURN, positions[0], radius)


def _ray_positions(rays: Rays, angles: np.ndarray) -> np.ndarray:
    """Return `Orbit.positions` as ``[view, bin]``, for views at the given `angles`."""
    cos = np.cos(angles)[:, None]
    sin = np.sin(angles)[:, None]
    lines = rays.lines()
    if rays.parallel:
        x, y = lines.point - rays.axis[:, None, None]
        return x * cos + y * sin
    x, y = lines.direction
    return np.arctan2(x * cos + y * sin, y * cos - x * sin)
