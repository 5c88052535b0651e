"""A circular scan in sinogram coordinates, which the analytic methods need."""

from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .rays import Rays

TURN = 2 * np.pi


@dataclass(frozen=True, eq=False)
class Orbit:
    """Views and bins of a scan whose source and detector turn rigidly about the axis.

    Attributes
    ----------
    angles
        ``[view]``: the direction t, in [0, 2π), of the ray through the axis, which runs along (-sin t, cos t).
    positions
        ``[bin]``: for a fan the angle of each ray from that one, for a parallel beam its distance from it.
    radius
        Distance from the source to the axis; None for a parallel beam.
    """

    angles: np.ndarray
    positions: np.ndarray
    radius: float | None

    @property
    def fan_angles(self) -> np.ndarray:
        return self.positions if self.radius else np.zeros_like(self.positions)

    def gaps(self, period: float = TURN) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct angles modulo `period`, the step from each to the next, and which one each view has."""
        grain = 1e-7
        distinct, which = np.unique(np.round(self.angles % period / grain) % round(period / grain), return_inverse=True)
        distinct *= grain
        return distinct, np.diff(distinct, append=distinct[0] + period), which

    def is_full(self, period: float = TURN) -> bool:
        """Whether no gap between views is wider than random angles could leave."""
        steps = self.gaps(period)[1]
        return bool(steps.max() <= min((np.log(steps.size) + 6) * steps.mean(), period / 4))


def orbit_of(rays: Rays | None) -> Orbit:
    if rays is None:
        raise InputError("this needs each channel's geometry, but a channel has only a projector")
    towards = rays.source if rays.parallel else rays.axis - rays.source
    angles = np.arctan2(-towards[:, 0], towards[:, 1])
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    point, direction = rays.lines()
    x, y = point - rays.axis[:, None, None] if rays.parallel else direction
    positions = x * cos + y * sin if rays.parallel else np.arctan2(x * cos + y * sin, y * cos - x * sin)
    radii = np.hypot(*towards.T)
    if np.ptp(positions, axis=0).max() > 1e-6 or np.ptp(radii) > 1e-6:
        raise InputError("this needs a source and a detector that turn rigidly on a circle")
    return Orbit(angles % TURN, positions[0], None if rays.parallel else float(radii[0]))
