"""ODL geometries from a scanner's measurements. Lengths are in mm and angles in radians.

ODL needs increasing angles. To keep views in the user's order, repeats included, whole turns are added
wherever an angle does not increase.
"""

import functools
from collections.abc import Callable

import numpy as np
import odl
from numpy.typing import ArrayLike
from odl.applications import tomo

from .._errors import InputError, finite, finite_array, positive, whole
from .._tomo.rays import Rays
from .._types import Geometry

SUPPORTED = (tomo.Parallel2dGeometry, tomo.FanBeamGeometry, tomo.ConeBeamGeometry)


def parallel_geometry(angles: ArrayLike, *, bins: int, bin_size: float, offset: float = 0.0) -> tomo.Parallel2dGeometry:
    """A parallel beam. At angle t, rays run along (-sin t, cos t) and bins along (cos t, sin t)."""
    return tomo.Parallel2dGeometry(_views(angles), _cells("bin", bins, bin_size, offset))


def fan_geometry(
    angles: ArrayLike,
    *,
    source_to_axis: float,
    source_to_detector: float,
    bins: int,
    bin_size: float,
    offset: float = 0.0,
    curved: bool = False,
    axis_offset: float = 0.0,
) -> tomo.FanBeamGeometry:
    """A fan beam. At angle t the source is at `source_to_axis` · (sin t, -cos t).

    A curved detector is an arc about the source; `bin_size` and `offset` are then arc lengths. The axis lies
    `axis_offset` beside the central ray, towards the higher bins.
    """
    radii = _radii(source_to_axis, source_to_detector)
    arc = float(source_to_detector) if curved else None
    views, cells = _views(angles), _cells("bin", bins, bin_size, offset, arc)
    return tomo.FanBeamGeometry(views, cells, *radii, det_curvature_radius=arc, **_shifts(views, axis_offset, None))


def cone_geometry(
    angles: ArrayLike,
    *,
    source_to_axis: float,
    source_to_detector: float,
    bins: int,
    bin_size: float,
    rows: int,
    row_size: float | None = None,
    offset: float = 0.0,
    row_offset: float = 0.0,
    curved: bool = False,
    axis_offset: float = 0.0,
    heights: ArrayLike = 0.0,
) -> tomo.ConeBeamGeometry:
    """A cone beam: `fan_geometry` with rows along z, by default as high as bins are wide.

    `heights` has the z of source and detector for each view, as on a helix.
    """
    radii = _radii(source_to_axis, source_to_detector)
    arc = float(source_to_detector) if curved else None
    cells = _cells("bin", bins, bin_size, offset, arc).append(
        _cells("row", rows, bin_size if row_size is None else row_size, row_offset)
    )
    views, z = _views(angles), finite_array("heights", heights)
    if z.shape not in ((), views.shape):
        raise InputError(f"there are {z.size} heights for {views.size} angles")
    shifts = _shifts(views, axis_offset, np.broadcast_to(z, views.shape))
    return tomo.ConeBeamGeometry(views, cells, *radii, det_curvature_radius=arc and (arc, None), **shifts)


def _shifts(
    views: odl.RectPartition, axis_offset: float, heights: np.ndarray | None
) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """ODL's functions that move the source and the detector. Each counts sideways in its own direction of travel."""
    if finite("axis_offset", axis_offset) == 0 and (heights is None or not heights.any()):
        return {}

    def shift(angles: np.ndarray, sideways: float) -> np.ndarray:
        z = [] if heights is None else [np.interp(np.atleast_1d(angles), views.coord_vectors[0], heights)]
        return np.stack(np.broadcast_arrays(0 * np.atleast_1d(angles), sideways, *z), axis=-1)

    return {
        "src_shift_func": functools.partial(shift, sideways=-axis_offset),
        "det_shift_func": functools.partial(shift, sideways=axis_offset),
    }


def _views(angles: ArrayLike) -> odl.RectPartition:
    values = np.atleast_1d(finite_array("angles", angles))
    if values.ndim != 1:
        raise InputError(f"angles must be one list, not an array of shape {values.shape}")
    steps = np.diff(values)
    turns = np.where(steps > 1e-9, 0, np.floor((1e-9 - steps) / (2 * np.pi)) + 1)
    values = values + 2 * np.pi * np.concatenate([[0], np.cumsum(turns)])
    if values.size == 1:
        return odl.uniform_partition(values[0] - 0.5, values[0] + 0.5, 1)
    return odl.nonuniform_partition(values)


def _cells(name: str, count: int, size: float, offset: float, arc: float | None = None) -> odl.RectPartition:
    half = whole(f"{name}s", count) * positive(f"{name}_size", size) / 2
    centre = finite("offset" if name == "bin" else "row_offset", offset)
    ends = np.array([centre - half, centre + half])
    if arc is not None:
        ends /= arc  # ODL's parameter on a curved detector is an angle
        if np.abs(ends).max() >= np.pi / 2:
            raise InputError(
                f"bins x bin_size = {2 * half:g} mm bends the detector 90° or more from the central ray "
                f"at source_to_detector = {arc:g} mm"
            )
    return odl.uniform_partition(*ends, count)


def _radii(source_to_axis: float, source_to_detector: float) -> tuple[float, float]:
    near, far = positive("source_to_axis", source_to_axis), positive("source_to_detector", source_to_detector)
    if far < near:
        raise InputError(
            f"source_to_detector ({far:g} mm) is less than source_to_axis ({near:g} mm), "
            "which puts the detector between the source and the axis"
        )
    return near, far - near


def rays_of(geometry: Geometry) -> Rays:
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
        upright = np.allclose(surface[..., :2], cells[:, None], rtol=0, atol=1e-6) and np.allclose(
            surface[..., 2], rows, rtol=0, atol=1e-6
        )
        if not (
            upright
            and np.allclose(rotation[:, 2], [0, 0, 1], rtol=0, atol=1e-7)
            and detector.partition.is_uniform_byaxis[1]
        ):
            raise InputError(
                "the built-in cone-beam projector needs rotation about z, and a flat or cylindrical detector "
                "whose second axis is evenly spaced along z"
            )
        heights = source[:, 2], reference[:, 2], rows
    axis = geometry.translation[:2]
    return Rays(parallel, source[:, :2], reference[:, :2], rotation[:, :2, :2], cells, axis, heights)


def with_cells(geometry: Geometry, views: slice, cells: odl.RectPartition) -> Geometry:
    """The same scanner with some of its views, and other cells. ODL's own indexing fails on curved detectors."""
    angles, detector = geometry.motion_partition[views], geometry.detector
    if isinstance(geometry, tomo.Parallel2dGeometry):
        position = geometry.det_pos_init - geometry.translation
        return tomo.Parallel2dGeometry(
            angles, cells, det_pos_init=position, det_axis_init=detector.axis, translation=geometry.translation
        )
    names = ["src_radius", "det_radius", "src_to_det_init", "src_shift_func", "det_shift_func", "translation"]
    arc = geometry.det_curvature_radius
    if geometry.ndim == 2:
        names.append("det_axis_init")
    else:
        names, arc = [*names, "det_axes_init", "pitch", "axis", "offset_along_axis"], arc and (arc, None)
    return type(geometry)(angles, cells, det_curvature_radius=arc, **{name: getattr(geometry, name) for name in names})
