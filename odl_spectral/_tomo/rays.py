"""The rays of a fan, parallel or cone beam, as arrays."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .grid import Grid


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

    def of_views(self, views: slice | np.ndarray) -> "Rays":
        heights = (*(z[views] for z in self.heights[:2]), *self.heights[2:])
        return Rays(
            self.parallel,
            self.source[views],
            self.reference[views],
            self.rotation[views],
            self.cells,
            self.axis,
            heights,
        )

    def central_row(self) -> int:
        source, detector, rows = self.heights
        return int(np.abs(detector[0] + rows - source[0]).argmin())

    def from_above(self) -> "Rays":
        return dataclasses.replace(self, heights=())

    def _arc(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The detector's direction at its reference point, the direction to its centre of curvature, and 1 / radius."""
        first, middle, last = self.cells[[0, len(self.cells) // 2, -1]]
        a, b = middle - first, last - middle
        bend = 2 * (a[0] * b[1] - a[1] * b[0]) / (np.hypot(*a) * np.hypot(*b) * np.hypot(*(a + b)) or np.inf)
        if abs(bend) < 1e-9:
            return (a + b) / np.hypot(*(a + b)), np.zeros(2), 0.0
        centre = np.linalg.solve(2 * np.array([a, b]), [middle @ middle - first @ first, last @ last - middle @ middle])
        inward = centre / np.hypot(*centre)
        return np.sign(bend) * np.array([inward[1], -inward[0]]), inward, abs(float(bend))

    def along_detector(self) -> np.ndarray:
        """Each bin's place in mm, as arc length on a curved detector."""
        along, inward, bend = self._arc()
        return (
            np.arctan2(bend * (self.cells @ along), 1 - bend * (self.cells @ inward)) / bend
            if bend
            else self.cells @ along
        )

    def with_bins(self, places: np.ndarray) -> "Rays":
        """With bins at other places along the same detector."""
        along, inward, bend = self._arc()
        if not bend:
            return dataclasses.replace(self, cells=self.cells[0] + np.outer(places - self.cells[0] @ along, along))
        return dataclasses.replace(
            self, cells=(np.outer(np.sin(bend * places), along) + np.outer(1 - np.cos(bend * places), inward)) / bend
        )

    def shifted(self, mm: float) -> "Rays":
        return self.with_bins(self.along_detector() + mm)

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


def index_lines(rays: Rays, grid: Grid, views: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """`Rays.lines` in pixel indices of `grid`."""
    point, direction = rays.lines(views)
    first, side = grid.first[:2, None, None], grid.cell_sides[:2, None, None]
    return (point - first) / side, direction / side


def check_source_outside(rays: Rays, grid: Grid) -> None:
    low = (grid.first - grid.cell_sides / 2)[:2]
    inside = ((rays.source > low) & (rays.source < low + grid.extent[:2])).all(axis=1)
    if not rays.parallel and inside.any():
        width, height = grid.extent[:2]
        raise InputError(
            f"source_to_axis = {np.hypot(*(rays.source[0] - rays.axis)):g} mm puts the source inside the "
            f"image, which is {width:g} x {height:g} mm (shape x pixel_size)"
        )
