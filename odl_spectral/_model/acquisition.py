"""The rays of all channels, and projection along them. Channels that measure the same rays share one projection."""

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
from .._physics.effective_spectrum import EffectiveSpectrum
from .._physics.materials import Material
from .._physics.transmission import Transmission
from .._tomo.cone_symmetry import ConeProjector
from .._tomo.grid import Grid
from .._tomo.projectors import Projector, SliceProjector, built_in_projector
from .._tomo.rays import Rays
from .._types import OfPaths

#: A channel that scans less than this share of the widest circle is narrow. A slight offset does not make it so.
NARROW = 0.95


@dataclass(frozen=True, eq=False)
class RaySet:
    """The rays behind one sinogram, which one or more channels measure.

    Attributes
    ----------
    rays
        Their geometry, or None if a user's own projector does not tell it.
    shape
        The sinogram's shape: ``[view, bin]`` or ``[view, row, bin]``, unless `bin_axis` says otherwise.
    bin_axis
        The axis along which the bins lie. It is 1 for ODL's order ``[view, bin, row]``.
    trust
        ``[bin]``: the share of a measured ray's weight that each bin has. It is less than 1 where readings are
        extrapolated, and None if all are measured.
    """

    rays: Rays | None
    shape: tuple[int, ...]
    bin_axis: int = -1
    trust: np.ndarray | None = None

    @property
    def has_bins_before_rows(self) -> bool:
        """Whether the sinogram is in ODL's order ``[view, bin, row]``."""
        return len(self.shape) == 3 and self.bin_axis == 1

    @property
    def measured(self) -> tuple[slice, ...]:
        """The index of the sinogram's measured part, without any extrapolated bins."""
        if self.trust is None:
            return ()
        bins = np.flatnonzero(self.trust == 1)
        other_axes = (slice(None),) * (len(self.shape) - 1)
        return (*other_axes, slice(bins[0], bins[-1] + 1))

    def cell_positions(self) -> dict[int, np.ndarray]:
        """Return the cells' positions on the detector in mm, by the axis of the sinogram along which they lie.

        The slices of a stack are independent, so only a cone beam has positions for its rows.
        """
        assert self.rays is not None
        bin_axis = self.bin_axis % len(self.shape)
        positions = {bin_axis: self.rays.along_detector()}
        if self.rays.is_cone:
            row_axis = 2 if self.has_bins_before_rows else 1
            positions[row_axis] = self.rays.row_positions
        return positions

    def arrange(self, spectrum: EffectiveSpectrum) -> EffectiveSpectrum:
        """Return a spectrum that is given as ``[row, bin, energy]`` with its cells in this sinogram's order."""
        return spectrum.by_bin_and_row() if self.has_bins_before_rows else spectrum

    def transmission(
        self, spectrum: EffectiveSpectrum, materials: Sequence[Material], calibration: Calibration | None
    ) -> Transmission:
        """Build the model from path lengths to readings, for a channel on these rays."""
        positions: dict[int, np.ndarray] = {}
        if calibration is not None and calibration.cells is not None and self.has_bins_before_rows:
            by_row_and_bin = np.reshape(calibration.cells, (len(calibration.cells), -1, self.shape[1]))
            calibration = dataclasses.replace(calibration, cells=tuple(by_row_and_bin.swapaxes(1, 2)))
        if calibration is not None and calibration.object_scatter and self.rays is not None:
            positions = self.cell_positions()
        return Transmission(spectrum, materials, calibration, self.shape[1:], positions)


def over_blocks(function: Callable[[int, slice], Value], sets: Sequence[RaySet]) -> list[Value]:
    """Call ``function(ray_set, views)`` for blocks of views that cover all `sets`, on several threads.

    What the function computes on the way is then small, and stays in the cache.
    """
    places = [(number, views) for number, ray_set in enumerate(sets) for views in blocks(ray_set.shape)]
    ray_count = sum(math.prod(ray_set.shape) for ray_set in sets)
    return threads.each(lambda place: function(*place), places, work=2 * ray_count)


class Acquisition:
    """The projection A_s of every channel s, and its transpose.

    Parameters
    ----------
    grid
        The pixels of the images.
    sets
        The distinct sets of rays.
    set_of
        For each channel, the number of its set.
    is_stack
        Whether the images are volumes of independent slices.
    build_projector
        What builds the projector, if it is not the built-in one.

    Attributes
    ----------
    rays, shapes, bin_axes
        For each channel, those of its set.
    can_change_grid
        Whether the built-in projector does the work, so that other pixels and other rays can be chosen.
    """

    def __init__(
        self,
        grid: Grid,
        sets: Sequence[RaySet],
        set_of: Sequence[int],
        is_stack: bool = False,
        build_projector: Callable[[], Projector] | None = None,
    ) -> None:
        self.grid = grid
        self.sets = tuple(sets)
        self.set_of = tuple(set_of)
        self.is_stack = is_stack
        self.rays = [sets[number].rays for number in set_of]
        self.shapes = [sets[number].shape for number in set_of]
        self.bin_axes = [sets[number].bin_axis for number in set_of]
        self.can_change_grid = build_projector is None
        self._build_projector = build_projector
        self._last_projection: tuple[np.ndarray, list[np.ndarray]] | None = None

    @property
    def _solved_grid(self) -> Grid:
        """The pixels that are solved for together: those of one slice of a stack, or else all."""
        return self.grid.plane() if self.is_stack else self.grid

    @property
    def is_cone_beam(self) -> bool:
        """Whether this is one volume under the built-in projector, so that it can be cut into slices and rows."""
        return self.grid.ndim == 3 and not self.is_stack and self.can_change_grid

    @functools.cached_property
    def projector(self) -> Projector:
        """The projector of all sets. It is built on first use, so that a scan can be checked without ray tables."""
        if self._build_projector is not None:
            projector = self._build_projector()
        else:
            all_rays = [ray_set.rays for ray_set in self.sets if ray_set.rays is not None]
            projector = built_in_projector(all_rays, self._solved_grid)
        return SliceProjector(projector) if self.is_stack else projector

    def channels_of(self, ray_set: int) -> list[int]:
        """Return the numbers of the channels that measure this set of rays."""
        return [channel for channel, number in enumerate(self.set_of) if number == ray_set]

    def set_of_channel(self, channel: int) -> RaySet:
        """Return the set of rays that this channel measures."""
        return self.sets[self.set_of[channel]]

    def through(self, images: np.ndarray, count: int, function: OfPaths) -> np.ndarray:
        """Return Aᵀ f(A `images`), from one pass over the rays.

        `function` is f. It gets the number of a set, some of its views and their paths ``[image, *rays]``, on any
        thread. It returns `count` arrays of the rays' shape to backproject, or None if `count` is 0.
        """
        if isinstance(self.projector, ConeProjector):  # a volume's paths are too large to be held all at once
            return self.projector.through(images, count, function)
        paths = self.projector.forward(images)
        sinograms = [np.empty((count, *ray_set.shape), images.dtype) for ray_set in self.sets]

        def apply_to_block(ray_set: int, views: slice) -> None:
            """Store the function's values for these views."""
            values = function(ray_set, views, np.ascontiguousarray(paths[ray_set][:, views]))
            if values is not None:
                sinograms[ray_set][:, views] = values

        over_blocks(apply_to_block, self.sets)
        return self.projector.transpose(sinograms) if count else images[:0]

    def paths(self, images: np.ndarray) -> list[np.ndarray]:
        """Return each channel's path lengths ``[material, *rays]`` in mm. Channels share them, so do not write."""
        of_sets = self.projector.forward(images)
        return [of_sets[number] for number in self.set_of]

    def remembered_paths(self, images: np.ndarray) -> list[np.ndarray]:
        """Return `paths`, and keep them for the next call: solvers ask for a value and a derivative at one point.

        `images` is kept too, so the caller must not change it afterwards.
        """
        last = self._last_projection
        if last is None or not np.array_equal(last[0], images):
            last = (images, self.paths(images))
            self._last_projection = last
        return last[1]

    def backproject(
        self, slopes: Sequence[np.ndarray], values: Sequence[np.ndarray], set_of: Sequence[int]
    ) -> np.ndarray:
        """Return Σ_s A_sᵀ (slopes_s · values_s), where A_s projects along the set `set_of[s]`.

        Each of `slopes` is ``[material, *rays]``. The terms on one set are added first, and backprojected once.
        """
        dtype = np.result_type(slopes[0], values[0])
        sums = [np.empty((len(slopes[0]), *ray_set.shape), dtype) for ray_set in self.sets]
        slopes = [np.broadcast_to(slope, sums[number].shape) for slope, number in zip(slopes, set_of, strict=True)]

        def add_terms(ray_set: int, views: slice) -> None:
            """Fill in the sum over this set's terms, for these views."""
            first, *others = [term for term, number in enumerate(set_of) if number == ray_set]
            total = np.multiply(slopes[first][:, views], values[first][views], out=sums[ray_set][:, views])
            for term in others:
                total += slopes[term][:, views] * values[term][views]

        over_blocks(add_terms, self.sets)
        return self.projector.transpose(sums)

    def has_narrow_channel(self) -> bool:
        """Tell whether one channel scans a smaller circle than another, as on a dual-source scanner."""
        radii = [rays.scanned_radius for rays in self.rays if rays is not None]
        return bool(radii) and min(radii) < NARROW * max(radii)

    def scanned_circle(self) -> np.ndarray:
        """Return the mask of the pixels whose centres lie in the widest circle that a channel's detector sweeps.

        For a stack it is that of one slice. A projector that does not tell its rays may see every pixel.
        """
        grid = self._solved_grid
        inside = np.zeros(grid.shape, bool)
        for rays in self.rays:
            if rays is None:
                return np.ones(grid.shape, bool)
            inside |= grid.distance_from(rays.axis) <= rays.scanned_radius
        return inside
