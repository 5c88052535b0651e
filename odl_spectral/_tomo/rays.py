"""The rays of a parallel, fan or cone beam, as arrays. All lengths are in mm."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .grid import Grid

_SAME_GEOMETRY = 1e-8  # mm by which two geometries may differ and still count as one
_FLAT_CURVATURE = 1e-9  # 1/mm; a detector that is curved less is flat


class Lines(NamedTuple):
    """A point on each ray and its direction, seen from above. Both are ``[xy, view, bin]``."""

    point: np.ndarray
    direction: np.ndarray


class _Arc(NamedTuple):
    """The shape of a detector row, in the detector's own frame.

    Attributes
    ----------
    tangent
        ``[xy]``: the unit vector along the detector at its reference point.
    inward
        ``[xy]``: the unit vector from there to the centre of curvature, or zero if the detector is flat.
    curvature
        One over the radius, or zero if the detector is flat.
    """

    tangent: np.ndarray
    inward: np.ndarray
    curvature: float


@dataclass(frozen=True, eq=False)
class Rays:
    """A geometry, as the pose of the source and the detector in each view, and the place of each cell on the detector.

    Seen from above, the centre of a bin lies at ``reference[view] + rotation[view] @ cells[bin]``.

    Attributes
    ----------
    parallel
        Whether the beam is parallel.
    source
        ``[view, xy]``: the source, or for parallel beams the direction of the rays.
    reference, rotation
        ``[view, xy]`` and ``[view, 2, 2]``: where the detector is and how it is turned.
    cells
        ``[bin, 2]``: the bins' centres, in the detector's own frame.
    axis
        ``[xy]``: the centre of rotation.
    heights
        For a cone beam, the three arrays `source_heights`, `detector_heights` and `row_positions`. Empty in 2-D.
    """

    parallel: bool
    source: np.ndarray
    reference: np.ndarray
    rotation: np.ndarray
    cells: np.ndarray
    axis: np.ndarray
    heights: tuple[np.ndarray, ...]

    @property
    def view_count(self) -> int:
        """The number of views."""
        return len(self.source)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a sinogram: ``[view, bin]``, or ``[view, row, bin]`` for a cone beam."""
        if self.is_cone:
            return self.view_count, len(self.row_positions), len(self.cells)
        return self.view_count, len(self.cells)

    @property
    def is_cone(self) -> bool:
        """Whether this is a cone beam, on a circle or on a helix."""
        return bool(self.heights)

    @property
    def is_helical(self) -> bool:
        """Whether this is a cone beam whose source moves along z."""
        return self.is_cone and bool(np.ptp(self.source_heights) > 0)

    @property
    def source_heights(self) -> np.ndarray:
        """The z ``[view]`` of a cone beam's source."""
        return self.heights[0]

    @property
    def detector_heights(self) -> np.ndarray:
        """The z ``[view]`` of the reference point of a cone beam's detector."""
        return self.heights[1]

    @property
    def row_positions(self) -> np.ndarray:
        """The z ``[row]`` of a cone beam's detector rows, relative to the detector's reference point."""
        return self.heights[2]

    @property
    def rows_above_source(self) -> np.ndarray:
        """The z ``[row]`` of a cone beam's detector rows, relative to the source in the first view."""
        return self.detector_heights[0] + self.row_positions - self.source_heights[0]

    @property
    def magnification(self) -> float:
        """How much larger the detector sees what lies on the axis, in the first view of a fan or cone beam."""
        source_to_detector = np.hypot(*(self.reference[0] - self.source[0]))
        source_to_axis = np.hypot(*(self.source[0] - self.axis))
        return source_to_detector / source_to_axis

    @property
    def scanned_radius(self) -> float:
        """The radius of the circle that the outer edge of the detector sweeps."""
        distances = self.distances()
        half_bin = np.abs(np.diff(distances[:2])).sum() / 2  # the sum is zero if there is only one bin
        return float(np.abs(distances).max() + half_bin)

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Return the arrays that determine the rays."""
        return self.source, self.reference, self.rotation, self.cells, *self.heights

    def same_as(self, other: "Rays") -> bool:
        """Return whether `other` has the same rays in the same order, up to rounding."""
        if self.parallel != other.parallel or self.shape != other.shape:
            return False
        pairs = zip(self.arrays(), other.arrays(), strict=True)
        return all(np.allclose(ours, theirs, rtol=0, atol=_SAME_GEOMETRY) for ours, theirs in pairs)

    def lines(self, views: slice = slice(None)) -> Lines:
        """Return a point and a direction ``[xy, view, bin]`` of each ray, seen from above.

        In a divergent beam the point is the source, and the direction ends on the detector. In a parallel beam the
        point lies on the detector.
        """
        rotation = self.rotation[views].transpose(1, 2, 0)[..., None]  # [xy, uv, view, 1]
        u, v = self.cells.T
        on_detector = self.reference[views].T[..., None] + rotation[:, 0] * u + rotation[:, 1] * v
        source = np.broadcast_to(self.source[views].T[..., None], on_detector.shape)
        if self.parallel:
            return Lines(point=on_detector, direction=source)
        return Lines(point=source, direction=on_detector - source)

    def distances(self) -> np.ndarray:
        """Return the signed distance ``[bin]`` of each ray from the axis, in the first view."""
        first_view = self.lines(slice(1))
        x, y = first_view.point[:, 0] - self.axis[:, None]
        dx, dy = first_view.direction[:, 0]
        return (x * dy - y * dx) / np.hypot(dx, dy)

    def central_row(self) -> int:
        """Return the index of the detector row that is nearest to the plane of a cone beam's source."""
        return int(np.abs(self.rows_above_source).argmin())

    def along_detector(self) -> np.ndarray:
        """Return each bin's position ``[bin]`` along the detector, which on a curved one is the arc length."""
        arc = self._fit_arc()
        along = self.cells @ arc.tangent
        if not arc.curvature:
            return along
        sine = arc.curvature * along
        cosine = 1 - arc.curvature * (self.cells @ arc.inward)
        return np.arctan2(sine, cosine) / arc.curvature

    def of_views(self, views: slice | np.ndarray) -> "Rays":
        """Return the rays of some of the views."""
        heights = self.heights
        if self.is_cone:
            heights = (self.source_heights[views], self.detector_heights[views], self.row_positions)
        return dataclasses.replace(
            self,
            source=self.source[views],
            reference=self.reference[views],
            rotation=self.rotation[views],
            heights=heights,
        )

    def from_above(self) -> "Rays":
        """Return the 2-D rays that these are when seen from above, which for a cone beam is its fan."""
        return dataclasses.replace(self, heights=())

    def with_rows(self, positions: np.ndarray) -> "Rays":
        """Return this cone beam with other `row_positions`."""
        return dataclasses.replace(self, heights=(self.source_heights, self.detector_heights, positions))

    def with_bins(self, positions: np.ndarray) -> "Rays":
        """Return these rays with their bins at other `positions` on the same detector, as of `along_detector`."""
        arc = self._fit_arc()
        if arc.curvature:
            angles = arc.curvature * positions
            on_unit_circle = np.outer(np.sin(angles), arc.tangent) + np.outer(1 - np.cos(angles), arc.inward)
            cells = on_unit_circle / arc.curvature
        else:
            first = self.cells[0]
            cells = first + np.outer(positions - first @ arc.tangent, arc.tangent)
        return dataclasses.replace(self, cells=cells)

    def shift_detector(self, mm: float) -> "Rays":
        """Return these rays with every bin moved by `mm` along the detector."""
        return self.with_bins(self.along_detector() + mm)

    def _fit_arc(self) -> _Arc:
        """Return the circle, or the straight line, through the first, the middle and the last bin."""
        first, middle, last = self.cells[[0, len(self.cells) // 2, -1]]
        # A triangle with the sides a, b and a + b lies on a circle of the curvature 2 (a × b) / (|a| |b| |a + b|).
        a = middle - first
        b = last - middle
        chord = np.hypot(*(a + b))
        product_of_sides = np.hypot(*a) * np.hypot(*b) * chord
        curvature = 2 * (a[0] * b[1] - a[1] * b[0]) / product_of_sides if product_of_sides else 0.0
        if abs(curvature) < _FLAT_CURVATURE:
            return _Arc(tangent=(a + b) / chord, inward=np.zeros(2), curvature=0.0)

        # The centre is equally far from all three bins.
        squares_gained = [middle @ middle - first @ first, last @ last - middle @ middle]
        centre = np.linalg.solve(2 * np.array([a, b]), squares_gained)
        inward = centre / np.hypot(*centre)
        tangent = np.sign(curvature) * np.array([inward[1], -inward[0]])
        return _Arc(tangent, inward, abs(float(curvature)))


def index_lines(rays: Rays, grid: Grid, views: slice = slice(None)) -> Lines:
    """Return `Rays.lines` in the pixel indices of `grid`, in which the first pixel's centre is at (0, 0)."""
    point, direction = rays.lines(views)
    first = grid.first[:2, None, None]
    sides = grid.cell_sides[:2, None, None]
    return Lines((point - first) / sides, direction / sides)


def check_source_outside(rays: Rays, grid: Grid) -> None:
    """Raise `InputError` if, seen from above, the source lies inside the image in any view."""
    if rays.parallel:
        return
    low = (grid.first - grid.cell_sides / 2)[:2]
    high = low + grid.extent[:2]
    is_inside = ((rays.source > low) & (rays.source < high)).all(axis=1)
    if is_inside.any():
        width, height = grid.extent[:2]
        raise InputError(
            f"source_to_axis = {np.hypot(*(rays.source[0] - rays.axis)):g} mm puts the source inside the "
            f"image, which is {width:g} x {height:g} mm (shape x pixel_size)"
        )
