"""The rays of any ODL fan, parallel or cone-beam geometry, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from odl.applications import tomo

from .._errors import InputError

SUPPORTED = (tomo.Parallel2dGeometry, tomo.FanBeamGeometry, tomo.ConeBeamGeometry)


@dataclass(frozen=True, eq=False)
class Rays:
    """A geometry as one frame per view and one point per detector cell.

    Attributes
    ----------
    source
        ``[view, 2]``: the source, or for parallel beams the direction of the rays.
    reference, rotation
        ``[view, 2]`` and ``[view, 2, 2]``: where the detector is and how it is turned.
    cells
        ``[bin, 2]``: bin centres, relative to the detector.
    axis
        ``[2]``: the centre of rotation.
    heights
        For cone beams, z of the source ``[view]``, of the detector ``[view]``, and of its rows ``[row]``.
    """

    parallel: bool
    source: np.ndarray
    reference: np.ndarray
    rotation: np.ndarray
    cells: np.ndarray
    axis: np.ndarray
    heights: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """``[view, bin]`` or ``[view, row, bin]``."""
        return len(self.source), *(len(rows) for rows in self.heights[2:]), len(self.cells)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.source, self.reference, self.rotation, self.cells, *self.heights

    def same_as(self, other: "Rays") -> bool:
        alike = self.parallel == other.parallel and self.shape == other.shape
        pairs = zip(self.arrays(), other.arrays(), strict=False)
        return alike and all(np.allclose(a, b, rtol=0, atol=1e-8) for a, b in pairs)

    def lines(self, views: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """A point and a direction ``[2, view, bin]`` of each ray, seen from above.

        In a divergent beam the point is the source, and the direction ends on the detector.
        """
        turn, (u, v) = self.rotation[views].transpose(1, 2, 0)[..., None], self.cells.T
        on_detector = self.reference[views].T[..., None] + turn[:, 0] * u + turn[:, 1] * v
        source = np.broadcast_to(self.source[views].T[..., None], on_detector.shape)
        return (on_detector, source) if self.parallel else (source, on_detector - source)

    def distances(self) -> np.ndarray:
        """Signed distance of each bin's ray from the axis, in the first view."""
        point, direction = (array[:, 0] for array in self.lines(slice(1)))
        x, y = point - self.axis[:, None]
        return (x * direction[1] - y * direction[0]) / np.hypot(*direction)

    @property
    def scanned_radius(self) -> float:
        """Radius of the circle that the outer edge of the detector sweeps."""
        distances = np.sort(np.abs(self.distances()))
        return float(distances[-1] + np.abs(np.diff(self.distances()[:2])).sum() / 2)


def rays_of(geometry: Any) -> Rays:
    if not isinstance(geometry, SUPPORTED):
        raise InputError(
            f"the built-in projector takes {', '.join(kind.__name__ for kind in SUPPORTED)}, "
            f"not {type(geometry).__name__}; give the channel a RayTransform instead"
        )
    angles, detector = geometry.angles, geometry.detector
    rotation = geometry.rotation_matrix(angles).reshape(angles.size, geometry.ndim, geometry.ndim)
    reference = geometry.det_refpoint(angles).reshape(angles.size, -1)
    parallel = isinstance(geometry, tomo.Parallel2dGeometry)
    if parallel:
        source = -rotation @ detector.surface_normal(detector.grid.coord_vectors[0][0])
    else:
        source = geometry.src_position(angles).reshape(angles.size, -1)
    heights: tuple[np.ndarray, ...] = ()
    if geometry.ndim == 2:
        cells = detector.surface(detector.grid.coord_vectors[0]).reshape(-1, 2)
    else:
        surface = detector.surface(np.meshgrid(*detector.grid.coord_vectors, indexing="ij"))
        cells, rows = surface[:, 0, :2], surface[0, :, 2]
        upright = np.allclose(surface[..., :2], cells[:, None]) and np.allclose(surface[..., 2], rows)
        if not (upright and np.allclose(rotation[:, 2, 2], 1) and detector.partition.is_uniform_byaxis[1]):
            raise InputError(
                "the built-in cone-beam projector needs rotation about z, and a flat or cylindrical detector "
                "whose second axis is evenly spaced along z"
            )
        heights = source[:, 2], reference[:, 2], rows
    axis = geometry.translation[:2]
    return Rays(parallel, source[:, :2], reference[:, :2], rotation[:, :2, :2], cells, axis, heights)


def index_lines(rays: Rays, space: Any, views: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """`Rays.lines` in pixel indices of `space`."""
    point, direction = rays.lines(views)
    first, side = space.grid.min_pt[:2, None, None], space.cell_sides[:2, None, None]
    return (point - first) / side, direction / side


def check_source_outside(rays: Rays, space: Any) -> None:
    inside = ((rays.source > space.min_pt[:2]) & (rays.source < space.max_pt[:2])).all(axis=1)
    if not rays.parallel and inside.any():
        width, height = space.domain.extent[:2]
        raise InputError(
            f"source_to_axis = {np.hypot(*(rays.source[0] - rays.axis)):g} mm puts the source inside the "
            f"image, which is {width:g} x {height:g} mm (shape x pixel_size)"
        )
