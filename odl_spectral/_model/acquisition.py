"""The rays of all channels. Channels that measure the same rays share one projection."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._compute import threads
from .._compute.arrays import blocks
from .._compute.threads import Value
from .._physics.calibration import Calibration
from .._physics.materials import Material
from .._physics.transmission import EffectiveSpectrum, Transmission
from .._tomo.cone_symmetry import ConeProjector
from .._tomo.grid import Grid
from .._tomo.projectors import Projector, SliceProjector, built_in_projector
from .._tomo.rays import Rays
from .._types import OfPaths


@dataclass(frozen=True, eq=False)
class RaySet:
    """The `shape` of a sinogram, the axis along which its bins lie, and its `rays` if its projector tells them."""

    rays: Rays | None
    shape: tuple[int, ...]
    bin_axis: int = -1
    #: For each bin, the share of a measured ray's weight that it has; less than 1 where readings are extrapolated.
    trust: np.ndarray | None = None

    def arranged(self, spectrum: EffectiveSpectrum) -> EffectiveSpectrum:
        """With its cells in the order of this sinogram's."""
        return spectrum.by_bin_and_row() if self.bin_axis == 1 and len(self.shape) == 3 else spectrum

    def transmission(
        self, spectrum: EffectiveSpectrum, materials: Sequence[Material], calibration: Calibration | None
    ) -> Transmission:
        places, axis = {}, self.bin_axis % len(self.shape)
        if calibration is not None and calibration.cells is not None and axis == 1 and len(self.shape) == 3:
            cells = np.reshape(calibration.cells, (len(calibration.cells), -1, self.shape[1])).swapaxes(
                1, 2
            )  # for ODL's order [view, bin, row]
            calibration = dataclasses.replace(calibration, cells=tuple(cells))
        if self.rays is not None and calibration is not None and calibration.object_scatter:
            places = {axis: self.rays.along_detector()} | dict(zip([3 - axis], self.rays.heights[2:], strict=False))
        return Transmission(spectrum, materials, calibration, self.shape[1:], places)


def over_blocks(function: Callable[[int, slice], Value], sets: Sequence[RaySet]) -> list[Value]:
    """`function(number, views)` for blocks of views that cover all `sets`, on several threads.

    What it computes on the way is then small, and stays in the cache.
    """
    places = [(n, views) for n, rays in enumerate(sets) for views in blocks(rays.shape)]
    return threads.each(lambda place: function(*place), places, 2 * sum(math.prod(rays.shape) for rays in sets))


class Acquisition:
    """Projection and its transpose for a list of channels.

    Attributes
    ----------
    sets, set_of
        The distinct sets of rays, and for each channel the number of its set.
    rays, shapes, bin_axes
        For each channel, those of its set.
    is_stack
        Whether the images are volumes of independent slices.
    can_change_grid
        Whether the built-in projector does the work. It does unless `build` gives another.
    """

    def __init__(
        self,
        grid: Grid,
        sets: Sequence[RaySet],
        set_of: Sequence[int],
        is_stack: bool,
        build: Callable[[], Projector] | None = None,
    ) -> None:
        self.grid, self.sets, self.set_of, self.is_stack = grid, tuple(sets), tuple(set_of), is_stack
        self.rays = [sets[n].rays for n in set_of]
        self.shapes = [sets[n].shape for n in set_of]
        self.bin_axes = [sets[n].bin_axis for n in set_of]
        self._build, self.can_change_grid = build or self._built_in, build is None
        self._last: tuple[np.ndarray, list[np.ndarray]] | None = None

    @functools.cached_property
    def projector(self) -> Projector:
        """Built on first use, so that a scan can be checked without its ray tables."""
        return SliceProjector(self._build()) if self.is_stack else self._build()

    def _built_in(self) -> Projector:
        rays = [part.rays for part in self.sets if part.rays is not None]
        return built_in_projector(rays, self.grid.plane() if self.is_stack else self.grid)

    def channels_of(self, ray_set: int) -> list[int]:
        return [channel for channel, n in enumerate(self.set_of) if n == ray_set]

    def through(self, images: np.ndarray, count: int, function: OfPaths) -> np.ndarray:
        """Aᵀ f(A `images`), in one pass over the rays.

        `function` gets the number of a set, some of its views and their paths ``[image, *rays]``, on any thread. It
        returns `count` arrays of the rays' shape to backproject, or None if that is 0.
        """
        if isinstance(self.projector, ConeProjector):
            return self.projector.through(images, count, function)
        paths = self.projector.forward(images)
        values = [np.empty((count, *rays.shape), images.dtype) for rays in self.sets]

        def some(n: int, views: slice) -> None:
            if (found := function(n, views, np.ascontiguousarray(paths[n][:, views]))) is not None:
                values[n][:, views] = found

        over_blocks(some, self.sets)
        return self.projector.transpose(values) if count else images[:0]

    def paths(self, images: np.ndarray) -> list[np.ndarray]:
        """Path lengths in mm, ``[material, *rays]`` for each channel. Do not write to them."""
        sets = self.projector.forward(images)
        return [sets[n] for n in self.set_of]

    def remembered_paths(self, images: np.ndarray) -> list[np.ndarray]:
        """`paths`, kept for the next call: solvers ask for a value and a derivative at the same point.

        `images` is kept too, so it must be the caller's to give away.
        """
        last = self._last
        if last is None or not np.array_equal(last[0], images):
            self._last = last = images, self.paths(images)
        return last[1]

    def backproject(
        self, slopes: Sequence[np.ndarray], values: Sequence[np.ndarray], set_of: Sequence[int]
    ) -> np.ndarray:
        """Σ_s A_sᵀ (slopes_s · values_s), where `slopes` has a leading material axis and A_s is set `set_of[s]`."""
        dtype = np.result_type(slopes[0], values[0])
        sums = [np.empty((len(slopes[0]), *rays.shape), dtype) for rays in self.sets]
        slopes = [np.broadcast_to(part, sums[n].shape) for part, n in zip(slopes, set_of, strict=True)]

        def weigh(n: int, views: slice) -> None:
            first, *others = (row for row, own in enumerate(set_of) if own == n)
            total = np.multiply(slopes[first][:, views], values[first][views], out=sums[n][:, views])
            for row in others:
                total += slopes[row][:, views] * values[row][views]

        over_blocks(weigh, self.sets)
        return self.projector.transpose(sums)

    def has_narrow_channel(self) -> bool:
        """Whether one channel scans a smaller circle than another, as on a dual-source scanner."""
        radii = [rays.scanned_radius for rays in self.rays if rays is not None]
        return bool(radii) and min(radii) < 0.95 * max(radii)

    def scanned_circle(self) -> np.ndarray:
        """The pixels of one job whose centres lie in the widest circle that a channel's detector sweeps."""
        grid = self.grid.plane() if self.is_stack else self.grid
        inside = np.zeros(grid.shape, bool)
        for rays in self.rays:
            inside |= True if rays is None else grid.distance_from(rays.axis) <= rays.scanned_radius
        return inside
