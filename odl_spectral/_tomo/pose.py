"""The pose of an object in one scan against that in another, and the rays that undo it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .rays import Rays


@dataclass(frozen=True)
class Pose:
    """The map p ↦ scale · R p + shift, from where a point lies in the image to where a channel sees it.

    Attributes
    ----------
    shift
        Along x and y, in mm.
    turn
        The angle of the rotation R about the origin, in radians from x towards y.
    scale
        How much larger the object looks, as when the source is nearer. It attenuates no more for that.
    rise
        The shift along z, in mm.
    """

    shift: tuple[float, float] = (0.0, 0.0)
    turn: float = 0.0
    scale: float = 1.0
    rise: float = 0.0

    def rotation(self, rank: int = 2) -> np.ndarray:
        """Return the matrix R, for points with 2 or 3 coordinates."""
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])[:rank, :rank]

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Return where the channel sees the `points` ``[..., xy(z)]``."""
        rank = points.shape[-1]
        return self.scale * points @ self.rotation(rank).T + (*self.shift, self.rise)[:rank]

    def undo(self, points: np.ndarray) -> np.ndarray:
        """Return where the `points` ``[..., xy(z)]`` that the channel sees lie in the image."""
        rank = points.shape[-1]
        return (points - (*self.shift, self.rise)[:rank]) @ self.rotation(rank) / self.scale

    def after(self, first: "Pose") -> "Pose":
        """Return the pose that applies `first`, and then this one."""
        x, y, z = self.apply(np.array([*first.shift, first.rise])).tolist()
        return Pose((x, y), self.turn + first.turn, self.scale * first.scale, rise=z)

    def rays_in_image(self, rays: Rays) -> Rays:
        """Return the channel's `rays` as they cross the image. No reading has to change for that."""
        heights: tuple[np.ndarray, ...] = ()
        if rays.is_cone:
            heights = (rays.source_heights - self.rise, rays.detector_heights - self.rise, rays.row_positions)
        return dataclasses.replace(
            rays,
            source=rays.source @ self.rotation() if rays.parallel else self.undo(rays.source),
            reference=self.undo(rays.reference),
            rotation=self.rotation().T @ rays.rotation,
            cells=rays.cells / self.scale,
            axis=self.undo(rays.axis),
            heights=tuple(z / self.scale for z in heights),
        )
