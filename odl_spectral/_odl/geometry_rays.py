"""The rays of an ODL geometry, as the arrays that the built-in projector takes."""

import numpy as np
from odl.applications import tomo

from .._errors import InputError
from .._tomo.rays import Rays
from .._types import Geometry

SUPPORTED = (tomo.Parallel2dGeometry, tomo.FanBeamGeometry, tomo.ConeBeamGeometry)

_POSITION_TOLERANCE = 1e-6  # mm by which a cell may be off its row or column on an upright detector
_AXIS_TOLERANCE = 1e-7  # by which a rotation may move the unit vector along z, and still count as about z


def rays_of(geometry: Geometry) -> Rays:
    """Return the rays of a geometry, or raise `InputError` if the built-in projector cannot trace them."""
    if not isinstance(geometry, SUPPORTED):
        raise InputError(
            f"the built-in projector takes {', '.join(kind.__name__ for kind in SUPPORTED)}, "
            f"not {type(geometry).__name__}; give the channel a RayTransform instead"
        )
    angles = geometry.angles
    detector = geometry.detector
    is_parallel = isinstance(geometry, tomo.Parallel2dGeometry)

    # The reshapes keep the axis of the views, even if there is only one.
    rotation = geometry.rotation_matrix(angles).reshape(angles.size, geometry.ndim, geometry.ndim)
    reference = geometry.det_refpoint(angles).reshape(angles.size, -1)
    if is_parallel:  # `Rays` then holds the direction of the rays in place of a source
        first_bin = detector.grid.coord_vectors[0][0]
        source = -rotation @ detector.surface_normal(first_bin)
    else:
        source = geometry.src_position(angles).reshape(angles.size, -1)

    heights: tuple[np.ndarray, ...] = ()
    if geometry.ndim == 2:
        cells = detector.surface(detector.grid.coord_vectors[0]).reshape(-1, 2)
    else:
        cells, row_heights = _locate_bins_and_rows(detector, rotation)
        heights = (source[:, 2], reference[:, 2], row_heights)
    return Rays(
        parallel=is_parallel,
        source=source[:, :2],
        reference=reference[:, :2],
        rotation=rotation[:, :2, :2],
        cells=cells,
        axis=geometry.translation[:2],
        heights=heights,
    )


def _locate_bins_and_rows(detector: tomo.Detector, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of a cone beam's bins ``[bin, 2]`` and z of its rows ``[row]``, in mm relative to the detector.

    These describe the cells only if the detector stands upright in every view, whose `rotation` is ``[view, 3, 3]``.
    Otherwise this raises `InputError`.
    """
    surface = detector.surface(np.meshgrid(*detector.grid.coord_vectors, indexing="ij"))  # [bin, row, 3]
    bins = surface[:, 0, :2]
    rows = surface[0, :, 2]

    columns_are_vertical = np.allclose(surface[..., :2], bins[:, None], rtol=0, atol=_POSITION_TOLERANCE)
    rows_are_level = np.allclose(surface[..., 2], rows, rtol=0, atol=_POSITION_TOLERANCE)
    rows_are_even = detector.partition.is_uniform_byaxis[1]
    turns_about_z = np.allclose(rotation[:, 2], [0, 0, 1], rtol=0, atol=_AXIS_TOLERANCE)
    if not (columns_are_vertical and rows_are_level and rows_are_even and turns_about_z):
        raise InputError(
            "the built-in cone-beam projector needs rotation about z, and a flat or cylindrical detector "
            "whose second axis is evenly spaced along z"
        )
    return bins, rows
