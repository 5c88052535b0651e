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
    """

    shift: tuple[float, float] = (0.0, 0.0)
    turn: float = 0.0
    scale: float = 1.0

    @property
    def rotation(self) -> np.ndarray:
        """The matrix R."""
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        return np.array([[cos, -sin], [sin, cos]])

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Return where the channel sees the `points` ``[..., xy]``."""
        return self.scale * points @ self.rotation.T + self.shift

    def undo(self, points: np.ndarray) -> np.ndarray:
        """Return where the `points` ``[..., xy]`` that the channel sees lie in the image."""
        return (points - self.shift) @ self.rotation / self.scale

    def after(self, first: "Pose") -> "Pose":
        """Return the pose that applies `first`, and then this one."""
        x, y = self.apply(np.array(first.shift)).tolist()
        return Pose((x, y), self.turn + first.turn, self.scale * first.scale)

    def rays_in_image(self, rays: Rays) -> Rays:
        """Return the channel's 2-D `rays` as they cross the image. No reading has to change for that."""
        assert not rays.is_cone
        return dataclasses.replace(
            rays,
            source=rays.source @ self.rotation if rays.parallel else self.undo(rays.source),
            reference=self.undo(rays.reference),
            rotation=self.rotation.T @ rays.rotation,
            cells=rays.cells / self.scale,
            axis=self.undo(rays.axis),
        )
