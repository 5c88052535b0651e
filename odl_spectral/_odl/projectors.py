"""Between ODL's ray transforms and the projectors on arrays."""

import copy
from collections.abc import Sequence

import numpy as np
import odl
from numpy.typing import DTypeLike
from odl.applications import tomo

from .._errors import InputError
from .._solvers.elements import inner_weights
from .._tomo.projectors import Projector, built_in_projector
from .._types import Element, Geometry, ImageSpace
from .geometry import rays_of
from .spaces import check_image_space, grid_of, plain_space


class NumbaBackend:
    """The tuned projector as a back end: ``RayTransform(space, geometry, impl=NumbaBackend)``.

    It takes parallel, fan and cone beams, flat or curved, in float32 or float64. Backprojection is the exact
    adjoint in the inner products of the two spaces.
    """

    def __init__(self, geometry: Geometry, vol_space: ImageSpace, proj_space: ImageSpace) -> None:
        check_image_space(vol_space)
        self._projector = built_in_projector([rays_of(geometry)], grid_of(vol_space))
        self._spaces = vol_space, proj_space

    def call_forward(self, x: Element, out: Element | None = None) -> Element:
        return _deliver(self._spaces[1], _swap_rows(self._projector.forward(x.data[None])[0][0]), out)

    def call_backward(self, y: Element, out: Element | None = None) -> Element:
        images, data = self._spaces
        transposed = self._projector.transpose([_swap_rows(y.data * inner_weights(data))[None]])[0]
        return _deliver(images, transposed / inner_weights(images), out)


def _swap_rows(sinogram: np.ndarray) -> np.ndarray:
    """Between ODL's ``[view, bin, row]`` and our ``[view, row, bin]``."""
    return sinogram.swapaxes(1, -1)


def _deliver(space: ImageSpace, array: np.ndarray, out: Element | None) -> Element:
    if out is None:
        return space.element(np.ascontiguousarray(array, space.dtype))
    out.data[...] = array
    return out


class OperatorProjector:
    """A linear ODL operator, applied to one material after another."""

    def __init__(self, operator: odl.Operator, dtype: DTypeLike, swap_rows: bool = False) -> None:
        self._operator, self._dtype, self._swap_rows = operator, dtype, swap_rows
        spaces = operator.domain, operator.range
        if isinstance(operator, tomo.RayTransform) and operator.impl != NumbaBackend.__name__:
            # ODL's own back ends scale by these constants, and ignore partial cells at the borders.
            self._weights: list[float | np.ndarray] = [float(space.weighting.const) for space in spaces]
        else:
            self._weights = [inner_weights(space) for space in spaces]

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        operator = self._operator
        paths = [operator(_deliver(operator.domain, image, None)).data for image in images]
        return [np.array([_swap_rows(p) if self._swap_rows else p for p in paths], self._dtype)]

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        adjoint, (image_weights, data_weights) = self._operator.adjoint, self._weights
        sinograms = ((_swap_rows(p) if self._swap_rows else p) / data_weights for p in paths[0])
        images = [adjoint(_deliver(adjoint.domain, p, None)).data * image_weights for p in sinograms]
        return np.array(images, self._dtype)


def astra_projector(geometry: Geometry, space: ImageSpace, backend: str) -> Projector:
    """ASTRA through ODL's `RayTransform`. It computes in float32, whatever the precision of `space`."""
    if backend not in tomo.operators.ray_trafo.RAY_TRAFO_IMPLS:
        try:
            import astra  # noqa: F401
        except ImportError as error:
            raise InputError(
                f"backend '{backend}' needs ASTRA, which cannot be imported ({error}); install astra-toolbox, or "
                "use 'numba'"
            ) from None
        raise InputError(f"backend '{backend}' is not available: ASTRA finds no CUDA device; use 'numba'")
    if getattr(geometry, "det_curvature_radius", None) is not None:
        raise InputError(f"backend '{backend}' has no curved detectors; use 'numba'")
    if backend == "astra_cpu" and geometry.ndim == 3:
        raise InputError("backend 'astra_cpu' has no cone beam; use 'numba'")
    if geometry.ndim == 2 and not np.isclose(*space.cell_sides):
        raise InputError(f"backend '{backend}' needs square pixels; use 'numba'")
    if not geometry.det_partition.is_uniform:
        raise InputError(f"backend '{backend}' needs evenly spaced bins; use 'numba'")
    transform = tomo.RayTransform(plain_space(space, dtype="float32"), geometry, impl=backend)
    return OperatorProjector(with_its_offset(transform), space.dtype, swap_rows=True)


def drops_offset(operator: odl.Operator) -> bool:
    """ODL hands ASTRA's CPU code only the angles of a parallel beam, as if it were centred and upright."""
    if not isinstance(operator, tomo.RayTransform) or operator.impl != "astra_cpu":
        return False
    if not isinstance(geometry := operator.geometry, tomo.Parallel2dGeometry):
        return False
    rays, cells = rays_of(geometry), geometry.det_partition
    assumed = rays_of(tomo.Parallel2dGeometry(geometry.motion_partition, cells))
    return not (np.allclose(cells.grid.mid_pt, 0) and rays.same_as(assumed))


def with_its_offset(operator: odl.Operator) -> odl.Operator:
    """The operator, or if it `drops_offset`, one that hands ASTRA vectors instead."""
    if not drops_offset(operator):
        return operator
    import astra

    geometry = copy.deepcopy(operator.geometry)
    point, direction = rays_of(geometry).lines()
    step = geometry.det_axis(geometry.angles).reshape(-1, 2).T * geometry.det_partition.cell_sides[0]
    # ASTRA's axes are ours turned by a quarter.
    columns = [part for x, y in (direction[..., 0], point.mean(axis=2), step) for part in (y, -x)]
    geometry.implementation_cache["astra_cpu"] = astra.create_proj_geom(
        "parallel_vec", geometry.detector.size, np.stack(columns, axis=1)
    )
    return tomo.RayTransform(operator.domain, geometry, impl="astra_cpu", proj_space=operator.range)
