"""ODL geometries from a scanner's measurements. Lengths are in mm and angles in radians."""

import functools
from collections.abc import Callable

import numpy as np
import odl
from numpy.typing import ArrayLike
from odl.applications import tomo

from .._errors import InputError, finite, finite_array, positive, whole
from .._types import Geometry

_LEAST_ANGLE_STEP = 1e-9  # radians; an angle that grows by no more than this does not count as increasing


def parallel_geometry(angles: ArrayLike, *, bins: int, bin_size: float, offset: float = 0.0) -> tomo.Parallel2dGeometry:
    """Make the ODL geometry of a parallel beam in a plane.

    At the angle t, the rays run along (−sin t, cos t), and the bins are numbered along (cos t, sin t).

    Parameters
    ----------
    angles : array_like
        The angle of each view in radians, in the order of the sinogram. They may fall or repeat. ODL needs increasing
        angles, so the geometry's own have whole turns added wherever these do not increase.
    bins : int
        The number of detector bins.
    bin_size : float
        The distance between the centres of neighbouring bins, in mm.
    offset : float, optional
        How far the detector's centre lies from the ray through the axis, in mm towards the higher bins. Default: 0.

    Returns
    -------
    odl.applications.tomo.Parallel2dGeometry
        The geometry, for a `Channel` or for ODL's `RayTransform`. Its sinograms are ``[view, bin]``.

    Raises
    ------
    InputError
        If a number is not finite, or a count or a size is not positive.

    See Also
    --------
    fan_geometry, cone_geometry

    Examples
    --------
    >>> import odl_spectral as osp
    >>> import numpy as np
    >>> geometry = osp.parallel_geometry(np.radians([0, 60, 120]), bins=4, bin_size=2.0, offset=0.5)
    >>> geometry.det_partition.coord_vectors[0].tolist()
    [-2.5, -0.5, 1.5, 3.5]
    """
    return tomo.Parallel2dGeometry(_make_views(angles), _make_bins(bins, bin_size, offset))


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
    """Make the ODL geometry of a fan beam, with a flat or a curved detector.

    At the angle t, the source is at `source_to_axis` · (sin t, −cos t), if there is no `axis_offset`. The central ray
    runs from there along (−sin t, cos t), and the bins are numbered along (cos t, sin t).

    Parameters
    ----------
    angles : array_like
        The angle of each view in radians, in the order of the sinogram. They may fall or repeat. ODL needs increasing
        angles, so the geometry's own have whole turns added wherever these do not increase.
    source_to_axis : float
        The distance from the source to the axis of rotation, in mm along the central ray.
    source_to_detector : float
        The distance from the source to the detector, in mm along the central ray.
    bins : int
        The number of detector bins.
    bin_size : float
        The distance between the centres of neighbouring bins, in mm on the detector.
    offset : float, optional
        How far the detector's centre lies from the central ray, in mm towards the higher bins. Default: 0.
    curved : bool, optional
        Whether the detector is an arc about the source. `bin_size` and `offset` are then arc lengths. Default: False.
    axis_offset : float, optional
        How far the axis lies beside the central ray, in mm towards the higher bins. Default: 0.

    Returns
    -------
    odl.applications.tomo.FanBeamGeometry
        The geometry, for a `Channel` or for ODL's `RayTransform`. Its sinograms are ``[view, bin]``.

    Raises
    ------
    InputError
        If a number is out of its range, if the detector is nearer to the source than the axis is, or if a curved
        detector reaches 90° from the central ray.

    See Also
    --------
    parallel_geometry, cone_geometry
    scan_angles : The angles of the usual dual-energy scans.

    Examples
    --------
    After a quarter of a turn, the source is on the x axis and the detector is opposite:

    >>> import odl_spectral as osp
    >>> import numpy as np
    >>> angles = np.radians(np.arange(0, 360, 10))
    >>> geometry = osp.fan_geometry(angles, source_to_axis=300.0, source_to_detector=450.0, bins=32, bin_size=4.0)
    >>> [round(float(mm)) for mm in geometry.src_position(np.pi / 2)]
    [300, 0]
    >>> [round(float(mm)) for mm in geometry.det_refpoint(np.pi / 2)]
    [-150, 0]
    """
    source_radius, detector_radius = _compute_radii(source_to_axis, source_to_detector)
    arc_radius = float(source_to_detector) if curved else None
    views = _make_views(angles)
    cells = _make_bins(bins, bin_size, offset, arc_radius)
    shifts = _make_shifts(views, axis_offset, heights=None)
    return tomo.FanBeamGeometry(views, cells, source_radius, detector_radius, det_curvature_radius=arc_radius, **shifts)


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
    """Make the ODL geometry of a circular or helical cone beam.

    Seen from above, it is the fan beam of `fan_geometry`. The axis of rotation is z, and the detector's rows are
    numbered along it.

    Parameters
    ----------
    angles : array_like
        The angle of each view in radians, in the order of the sinogram. They may fall or repeat. ODL needs increasing
        angles, so the geometry's own have whole turns added wherever these do not increase.
    source_to_axis : float
        The distance from the source to the axis of rotation, in mm along the central ray.
    source_to_detector : float
        The distance from the source to the detector, in mm along the central ray.
    bins : int
        The number of bins in a detector row.
    bin_size : float
        The distance between the centres of neighbouring bins, in mm on the detector.
    rows : int
        The number of detector rows.
    row_size : float, optional
        The distance between the centres of neighbouring rows, in mm on the detector. Default: `bin_size`.
    offset : float, optional
        How far the detector's centre lies from the central ray, in mm towards the higher bins. Default: 0.
    row_offset : float, optional
        The same in mm towards the higher rows. Default: 0.
    curved : bool, optional
        Whether the detector is part of an upright cylinder about the source. `bin_size` and `offset` are then arc
        lengths. Default: False.
    axis_offset : float, optional
        How far the axis lies beside the central ray, in mm towards the higher bins. Default: 0.
    heights : float or array_like, optional
        The z of the source and the detector in mm: one number, or one for each view, as on a helix. Default: 0.

    Returns
    -------
    odl.applications.tomo.ConeBeamGeometry
        The geometry. The sinograms of a `Channel` with it are ``[view, row, bin]``, and those of ODL's `RayTransform`
        are ``[view, bin, row]``.

    Raises
    ------
    InputError
        For the reasons of `fan_geometry`, or if there are not as many heights as angles.

    See Also
    --------
    parallel_geometry, fan_geometry

    Examples
    --------
    A helix that rises by 12 mm in each turn:

    >>> import odl_spectral as osp
    >>> import numpy as np
    >>> degrees = np.arange(0, 720, 10)
    >>> geometry = osp.cone_geometry(
    ...     np.radians(degrees),
    ...     source_to_axis=300.0,
    ...     source_to_detector=450.0,
    ...     bins=32,
    ...     bin_size=4.0,
    ...     rows=8,
    ...     heights=12 * degrees / 360,
    ... )
    >>> [round(float(mm)) for mm in geometry.src_position(np.pi)]
    [0, 300, 6]
    """
    source_radius, detector_radius = _compute_radii(source_to_axis, source_to_detector)
    arc_radius = float(source_to_detector) if curved else None
    bin_cells = _make_bins(bins, bin_size, offset, arc_radius)
    row_cells = _make_rows(rows, bin_size if row_size is None else row_size, row_offset)
    views = _make_views(angles)
    heights = finite_array("heights", heights)
    if heights.shape not in ((), views.shape):
        raise InputError(f"there are {heights.size} heights for {views.size} angles")
    shifts = _make_shifts(views, axis_offset, np.broadcast_to(heights, views.shape))
    return tomo.ConeBeamGeometry(
        views,
        bin_cells.append(row_cells),
        source_radius,
        detector_radius,
        det_curvature_radius=_cylinder_radii(arc_radius),
        **shifts,
    )


def with_cells(geometry: Geometry, views: slice, cells: odl.RectPartition) -> Geometry:
    """Return the same scanner with some of its views, and other cells. ODL's own indexing fails on curved detectors."""
    return _rebuild(geometry, geometry.motion_partition[views], cells, geometry.translation)


def with_axis_at(geometry: Geometry, point: ArrayLike) -> Geometry:
    """Return the same scanner, moved so that the middle of its orbit is this point in mm."""
    return _rebuild(geometry, geometry.motion_partition, geometry.det_partition, point)


def _rebuild(
    geometry: Geometry, angles: odl.RectPartition, cells: odl.RectPartition, translation: ArrayLike
) -> Geometry:
    """Return a geometry that differs from this one in its angles, its cells and its place."""
    if isinstance(geometry, tomo.Parallel2dGeometry):
        return tomo.Parallel2dGeometry(
            angles,
            cells,
            det_pos_init=geometry.det_pos_init - geometry.translation,
            det_axis_init=geometry.detector.axis,
            translation=translation,
        )

    # ODL has each of these as an attribute, and takes it as an argument of the same name.
    names = ["src_radius", "det_radius", "src_to_det_init", "src_shift_func", "det_shift_func"]
    if geometry.ndim == 2:
        names += ["det_axis_init"]
        curvature = geometry.det_curvature_radius
    else:
        names += ["det_axes_init", "pitch", "axis", "offset_along_axis"]
        curvature = _cylinder_radii(geometry.det_curvature_radius)
    unchanged = {name: getattr(geometry, name) for name in names}
    return type(geometry)(angles, cells, det_curvature_radius=curvature, translation=translation, **unchanged)


def _make_views(angles: ArrayLike) -> odl.RectPartition:
    """Make ODL's partition of the angles.

    ODL needs increasing angles. To keep the views in the user's order, repeats included, whole turns are added wherever
    an angle does not increase.
    """
    given = np.atleast_1d(finite_array("angles", angles))
    if given.ndim != 1:
        raise InputError(f"angles must be one list, not an array of shape {given.shape}")
    steps = np.diff(given)
    turns_to_increase = np.floor((_LEAST_ANGLE_STEP - steps) / (2 * np.pi)) + 1
    turns_of_step = np.where(steps > _LEAST_ANGLE_STEP, 0, turns_to_increase)
    turns_of_view = np.concatenate([[0], np.cumsum(turns_of_step)])
    increasing = given + 2 * np.pi * turns_of_view
    if increasing.size == 1:  # it has no neighbour to give its cell a width
        return odl.uniform_partition(increasing[0] - 0.5, increasing[0] + 0.5, 1)
    return odl.nonuniform_partition(increasing)


def _make_bins(bins: int, bin_size: float, offset: float, arc_radius: float | None = None) -> odl.RectPartition:
    """Make ODL's partition of a detector row: in mm if it is flat, and in radians if it is an arc of `arc_radius`."""
    width = whole("bins", bins) * positive("bin_size", bin_size)
    centre = finite("offset", offset)
    ends = np.array([centre - width / 2, centre + width / 2])
    if arc_radius is not None:
        ends /= arc_radius
        if np.abs(ends).max() >= np.pi / 2:
            raise InputError(
                f"bins x bin_size = {width:g} mm bends the detector 90° or more from the central ray "
                f"at source_to_detector = {arc_radius:g} mm"
            )
    return odl.uniform_partition(ends[0], ends[1], bins)


def _make_rows(rows: int, row_size: float, row_offset: float) -> odl.RectPartition:
    """Make ODL's partition of a detector column, in mm."""
    height = whole("rows", rows) * positive("row_size", row_size)
    centre = finite("row_offset", row_offset)
    return odl.uniform_partition(centre - height / 2, centre + height / 2, rows)


def _compute_radii(source_to_axis: float, source_to_detector: float) -> tuple[float, float]:
    """Return the distances from the axis to the source and to the detector, which is how ODL describes a beam."""
    to_axis = positive("source_to_axis", source_to_axis)
    to_detector = positive("source_to_detector", source_to_detector)
    if to_detector < to_axis:
        raise InputError(
            f"source_to_detector ({to_detector:g} mm) is less than source_to_axis ({to_axis:g} mm), "
            "which puts the detector between the source and the axis"
        )
    return to_axis, to_detector - to_axis


def _cylinder_radii(arc_radius: float | None) -> tuple[float, None] | None:
    """Return ODL's radii of curvature for a detector that is curved only along its rows, or None for a flat one."""
    return (arc_radius, None) if arc_radius else None


def _make_shifts(
    views: odl.RectPartition, axis_offset: float, heights: np.ndarray | None
) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Make the arguments with which ODL moves the source and the detector off their circles, if they are off them.

    `heights` has the z of each view of a cone beam, and is None for a fan beam.
    """
    has_heights = heights is not None and heights.any()
    if finite("axis_offset", axis_offset) == 0 and not has_heights:
        return {}

    def shift(angles: np.ndarray, sideways: float) -> np.ndarray:
        """Return ODL's shift at each angle: along the radius, sideways, and in a cone beam along z."""
        angles = np.atleast_1d(angles)
        components = [np.zeros(angles.shape), np.full(angles.shape, sideways)]
        if heights is not None:
            components.append(np.interp(angles, views.coord_vectors[0], heights))
        return np.stack(components, axis=-1)

    # Each counts sideways in its own direction of travel, so the same move has opposite signs.
    return {
        "src_shift_func": functools.partial(shift, sideways=-axis_offset),
        "det_shift_func": functools.partial(shift, sideways=axis_offset),
    }
