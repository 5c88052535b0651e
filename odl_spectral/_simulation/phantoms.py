"""Phantoms made of ellipses, with their basis images and their exact path lengths.

Points and directions are lists of two or three coordinates in mm, each an array, and those broadcast together.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
import odl

from .._errors import InputError, finite, finite_array, whole
from .._physics.materials import Material, as_materials
from .._tomo.rays import Rays
from .._types import Element

Coordinates: TypeAlias = Sequence[np.ndarray]

_VIEWS_AT_ONCE = 16  # bounds the memory of the temporary arrays in `exact_paths`


@dataclass(frozen=True, init=False)
class Ellipse:
    """An ellipse or ellipsoid, as a part of a `Phantom` or as a region of interest.

    In a phantom it *adds* its values to whatever lies beneath it. In a volume an ellipse is a cylinder along z, and
    in a plane an ellipsoid is cut at z = 0.

    Parameters
    ----------
    center : sequence of float
        The centre in mm: (x, y) for an ellipse, or (x, y, z) for an ellipsoid.
    radii : float or sequence of float
        The semi-axes in mm, as one for each coordinate or as one for all.
    values : sequence of float
        What it adds to each basis image, in the order of the phantom's materials. `mask` does not use them.
    angle : float, optional
        The angle in radians by which it is turned about z, from x towards y. Default: 0.

    Attributes
    ----------
    center, radii, values : tuple of float
        The arguments, with one radius for each coordinate.
    angle : float
        The angle in radians.

    Raises
    ------
    InputError
        If the centre does not have two or three coordinates, or the radii do not fit it or are not positive.

    Examples
    --------
    This insert replaces water by bone, in a phantom of those two:

    >>> import odl_spectral as osp
    >>> osp.Ellipse((20, 0), 5, (-1, 1))
    Ellipse(center=(20.0, 0.0), radii=(5.0, 5.0), values=(-1.0, 1.0), angle=0.0)
    """

    center: tuple[float, ...]
    radii: tuple[float, ...]
    values: tuple[float, ...]
    _: KW_ONLY
    angle: float = 0.0

    def __init__(
        self, center: Sequence[float], radii: float | Sequence[float], values: Sequence[float], *, angle: float = 0.0
    ) -> None:
        """Check the arguments, and keep them as tuples."""
        position = finite_array("center", center)
        semi_axes = finite_array("radii", radii)
        if position.shape not in ((2,), (3,)) or semi_axes.shape not in ((), position.shape) or semi_axes.min() <= 0:
            raise InputError("an ellipse needs a center of 2 or 3 numbers, and one positive radius or as many")
        semi_axes = np.broadcast_to(semi_axes, position.shape)
        amounts = finite_array("values", values).ravel()
        object.__setattr__(self, "center", tuple(position.tolist()))
        object.__setattr__(self, "radii", tuple(semi_axes.tolist()))
        object.__setattr__(self, "values", tuple(amounts.tolist()))
        object.__setattr__(self, "angle", finite("angle", angle))

    def mask(self, space: odl.DiscretizedSpace, *, margin: float = 0.0) -> np.ndarray:
        """Return the pixels whose centres lie inside, as a region for `measure` or `region_statistics`.

        Parameters
        ----------
        space : odl.DiscretizedSpace
            The space of one image, such as a result's ``space``.
        margin : float, optional
            The length in mm by which every radius is made smaller, to keep the region clear of a blurred edge.
            Default: 0.

        Returns
        -------
        numpy.ndarray
            A boolean array with the shape of `space`.

        Raises
        ------
        InputError
            If the margin leaves no positive radius.

        Examples
        --------
        >>> import odl_spectral as osp
        >>> space = osp.image_space((16, 16), 1.0)
        >>> disc = osp.Ellipse((0, 0), 5, [1])
        >>> int(disc.mask(space).sum())
        80
        >>> int(disc.mask(space, margin=2).sum())
        32
        """
        radii = [radius - margin for radius in self.radii]
        inner = Ellipse(self.center, radii, self.values, angle=self.angle)
        is_inside = _contains(inner, space.meshgrid)
        return np.broadcast_to(is_inside, space.shape).copy()


@dataclass(frozen=True, init=False)
class Phantom:
    """An object that is a sum of ellipses in given materials.

    `simulate` scans it along its exact chords, and `basis` gives its true images.

    Parameters
    ----------
    materials : sequence of Material or str
        The materials, or their names. They need not be those of the model that scans the phantom.
    ellipses : sequence of Ellipse
        The parts, each with one value for each material. Where they overlap, their values add up.

    Attributes
    ----------
    materials : tuple of Material
        The materials.
    ellipses : tuple of Ellipse
        The parts.

    Raises
    ------
    InputError
        If an ellipse does not have one value for each material.

    See Also
    --------
    paper_phantom : The phantoms of the paper.

    Examples
    --------
    A water disc with an insert of bone, which takes away the water that it replaces:

    >>> import odl_spectral as osp
    >>> body = osp.Ellipse((0, 0), 14, (1, 0))
    >>> insert = osp.Ellipse((6, 0), 4, (-1, 1))
    >>> phantom = osp.Phantom(["water", "bone"], [body, insert])
    >>> water, bone = phantom.basis(osp.image_space((32, 32), 1.0))
    >>> float(water.data[22, 16]), float(bone.data[22, 16])
    (0.0, 1.0)
    """

    materials: tuple[Material, ...]
    ellipses: tuple[Ellipse, ...]

    def __init__(self, materials: Sequence[Material | str], ellipses: Sequence[Ellipse]) -> None:
        """Check the arguments, and keep them as tuples."""
        object.__setattr__(self, "materials", as_materials(materials))
        object.__setattr__(self, "ellipses", tuple(ellipses))
        for index, ellipse in enumerate(self.ellipses):
            if len(ellipse.values) != len(materials):
                raise InputError(f"ellipse {index} has {len(ellipse.values)} values for {len(materials)} materials")

    def basis(self, space: odl.DiscretizedSpace, *, samples: int = 4) -> Element:
        """Return the phantom's basis images.

        Parameters
        ----------
        space : odl.DiscretizedSpace
            The space of one image, such as a model's ``space``.
        samples : int, optional
            Each pixel is the mean over so many evenly spaced points along every axis. Default: 4.

        Returns
        -------
        element of odl.ProductSpace
            One image for each of the phantom's materials.

        Examples
        --------
        A disc with a radius of 10 mm covers 314 pixels of 1 mm²:

        >>> import odl_spectral as osp
        >>> phantom = osp.Phantom(["water"], [osp.Ellipse((0, 0), 10, [1])])
        >>> images = phantom.basis(osp.image_space((32, 32), 1.0), samples=16)
        >>> round(float(images[0].data.sum()))
        314
        """
        samples = whole("samples", samples)
        images = np.zeros((len(self.materials), *space.shape))
        for ellipse in self.ellipses:
            box = _bounding_box(ellipse, space)
            coverage = _sample_coverage(ellipse, space, box, samples)
            for image, value in zip(images, ellipse.values, strict=True):
                image[box] += value * coverage
        return odl.ProductSpace(space, len(images)).element(list(images.astype(space.dtype)))


def sample_offsets(count: int) -> np.ndarray:
    """Return the centres of `count` equal parts of a pixel or cell, in units of its width and from its middle."""
    return (np.arange(count) + 0.5) / count - 0.5


def _bounding_box(ellipse: Ellipse, space: odl.DiscretizedSpace) -> tuple[np.ndarray, ...]:
    """Return the indices along each axis, as `np.ix_` gives them, of a box of pixels around the ellipse."""
    reach = space.cell_sides.max() + max(ellipse.radii)
    is_near = []
    for axis, positions in enumerate(space.grid.coord_vectors):
        if axis < len(ellipse.center):
            is_near.append(np.abs(positions - ellipse.center[axis]) <= reach)
        else:  # a cylinder crosses all slices
            is_near.append(np.ones(len(positions), bool))
    return np.ix_(*is_near)


def _sample_coverage(
    ellipse: Ellipse, space: odl.DiscretizedSpace, box: tuple[np.ndarray, ...], samples: int
) -> np.ndarray:
    """Return the share of each pixel in the box that lies inside, from `samples` points along every axis."""
    centres = [positions[indices] for positions, indices in zip(space.grid.coord_vectors, box, strict=True)]
    sides = space.cell_sides
    hits = np.zeros((), int)
    for offsets in itertools.product(sample_offsets(samples), repeat=space.ndim):
        points = [centres[axis] + offsets[axis] * sides[axis] for axis in range(space.ndim)]
        hits = hits + _contains(ellipse, points)
    return hits / samples**space.ndim


def exact_paths(phantom: Phantom, rays: Rays, heights: np.ndarray | None = None) -> np.ndarray:
    """Return the path lengths ``[material, *rays]`` in mm through a phantom.

    A 2-D geometry lies at z = 0. With `heights` in mm it is repeated at each of them, as the rows of its sinogram.
    """
    batches = []
    for first in range(0, rays.view_count, _VIEWS_AT_ONCE):
        point, direction = _lines_in_space(rays, slice(first, first + _VIEWS_AT_ONCE), heights)
        shape = np.broadcast_shapes(*(coordinate.shape for coordinate in (*point, *direction)))
        paths = np.zeros((len(phantom.materials), *shape))
        for ellipse in phantom.ellipses:
            paths += np.multiply.outer(ellipse.values, _chord_length(ellipse, point, direction))
        batches.append(paths)
    paths = np.concatenate(batches, axis=1)
    has_rows = rays.is_cone or heights is not None
    return paths if has_rows else paths[:, :, 0]


def _lines_in_space(rays: Rays, views: slice, heights: np.ndarray | None) -> tuple[Coordinates, Coordinates]:
    """Return a point and the unit direction of each ray of some views. They broadcast to ``[view, row, bin]``."""
    point_from_above, direction_from_above = rays.lines(views)
    point = list(point_from_above[:, :, None])
    direction = list(direction_from_above[:, :, None])
    if rays.is_cone:
        source_z = rays.source_heights[views, None, None]
        cell_z = rays.detector_heights[views, None, None] + rays.row_positions[:, None]
        point.append(source_z)
        direction.append(cell_z - source_z)
    elif heights is not None:
        point.append(heights[:, None])
    length = np.sqrt(_dot(direction, direction))
    return point, [component / length for component in direction]


def _contains(ellipse: Ellipse, point: Coordinates) -> np.ndarray:
    """Return whether each point lies in the ellipse."""
    in_ball = _map_point(ellipse, point)
    return _dot(in_ball, in_ball) <= 1


def _chord_length(ellipse: Ellipse, point: Coordinates, direction: Coordinates) -> np.ndarray:
    """Return the length in mm that lies in the ellipse, of the line through each point along a unit direction.

    Where the ellipse is the unit ball, the line is p + t d, with t in mm. It comes closest to the centre at
    c = p − (p·d / d·d) d, and is inside for a range of t that is 2 √((1 − c·c) / d·d) long.
    """
    p = _map_point(ellipse, point)
    d = _map_direction(ellipse, direction)
    d_squared = _dot(d, d)
    past_closest = _dot(p, d) / d_squared
    # One coordinate of c at a time, since each is as large as the sinogram.
    c_squared = sum((p_i - past_closest * d_i) ** 2 for p_i, d_i in zip(p, d, strict=True))
    return 2 * np.sqrt(np.maximum(1 - c_squared, 0) / d_squared)


def _map_point(ellipse: Ellipse, point: Coordinates) -> Coordinates:
    """Map a point to the coordinates in which the ellipse is the unit ball."""
    centre = _with_z(ellipse.center)
    from_centre = [coordinate - middle for coordinate, middle in zip(_with_z(point), centre, strict=True)]
    return _map_direction(ellipse, from_centre)


def _map_direction(ellipse: Ellipse, direction: Coordinates) -> Coordinates:
    """Map a direction to the coordinates in which the ellipse is the unit ball. For a cylinder, those have no z."""
    x, y, z = _with_z(direction)
    cos = math.cos(ellipse.angle)
    sin = math.sin(ellipse.angle)
    along_axes = (cos * x + sin * y, cos * y - sin * x, z)
    return [along_axes[axis] / radius for axis, radius in enumerate(ellipse.radii)]


def _with_z(vector: Coordinates | Sequence[float]) -> Coordinates:
    """Return the three coordinates of a vector, with z = 0 if it has only two."""
    coordinates = [np.asarray(coordinate) for coordinate in vector]
    if len(coordinates) == 2:
        coordinates.append(np.zeros(()))
    return coordinates


def _dot(first: Coordinates, second: Coordinates) -> np.ndarray:
    """Return the scalar product of two vectors whose coordinates are arrays."""
    return np.asarray(sum(a * b for a, b in zip(first, second, strict=True)))
