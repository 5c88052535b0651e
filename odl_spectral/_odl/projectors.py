"""Adapters between ODL's ray transforms and the projectors on arrays.

`NumbaBackend` lends the built-in projector to ODL. `OperatorProjector` goes the other way, for ASTRA and for a user's
own operator. ODL works with adjoints and our projectors with transposes. If the inner products of images and of
sinograms have the weights W_x and W_y, the adjoint of A is A* = W_x⁻¹ Aᵀ W_y.
"""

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
from .geometry_rays import rays_of
from .spaces import check_image_space, grid_of, plain_space


class NumbaBackend:
    """The built-in projector as a back end of ODL's ray transform.

    Pass the class itself, as in ``RayTransform(space, geometry, impl=NumbaBackend)``, and ODL builds it. It computes
    line integrals by Joseph's method, for parallel, fan and cone beams with flat or curved detectors, in float32 or
    float64. Backprojection is the exact adjoint in the inner products of the two spaces.

    Parameters
    ----------
    geometry : odl.applications.tomo.Geometry
        A `Parallel2dGeometry`, a `FanBeamGeometry`, or a `ConeBeamGeometry` that turns about z.
    vol_space : odl.DiscretizedSpace
        The space of images, on a uniform 2-D or 3-D grid.
    proj_space : odl.DiscretizedSpace
        The space of sinograms, in ODL's order: ``[view, bin]`` or ``[view, bin, row]``.

    Raises
    ------
    InputError
        If the geometry or the space of images is of another kind.

    See Also
    --------
    parallel_geometry, fan_geometry, cone_geometry

    References
    ----------
    P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE Trans. Med. Imaging 1, 192,
    1982.

    Examples
    --------
    Each of these rays crosses 16 pixels of 2 mm:

    >>> import odl_spectral as osp
    >>> from odl.applications.tomo import RayTransform
    >>> space = osp.image_space((16, 16), 2.0)
    >>> geometry = osp.parallel_geometry([0.0, 1.0], bins=3, bin_size=2.0)
    >>> transform = RayTransform(space, geometry, impl=osp.NumbaBackend)
    >>> [round(float(length), 3) for length in transform(space.one()).data[0]]
    [32.0, 32.0, 32.0]
    """

    def __init__(self, geometry: Geometry, vol_space: ImageSpace, proj_space: ImageSpace) -> None:
        check_image_space(vol_space)
        self._projector = built_in_projector([rays_of(geometry)], grid_of(vol_space))
        self._image_space = vol_space
        self._sinogram_space = proj_space

    def call_forward(self, x: Element, out: Element | None = None) -> Element:
        """Project an image.

        Parameters
        ----------
        x : element of `vol_space`
            The image.
        out : element of `proj_space`, optional
            Receives the result. By default a new element does.

        Returns
        -------
        element of `proj_space`
            The line integrals, in the unit of the image times the unit of length of the geometry.
        """
        # The projector takes several materials and several sets of rays. Here there is one of each.
        paths = self._projector.forward(x.data[None])[0]
        return _to_element(self._sinogram_space, _swap_rows_and_bins(paths[0]), out)

    def call_backward(self, y: Element, out: Element | None = None) -> Element:
        """Backproject a sinogram, by the adjoint of `call_forward`.

        Parameters
        ----------
        y : element of `proj_space`
            The sinogram.
        out : element of `vol_space`, optional
            Receives the result. By default a new element does.

        Returns
        -------
        element of `vol_space`
            The backprojection.
        """
        weights = inner_weights(self._sinogram_space)
        image = self._projector.transpose([_swap_rows_and_bins(y.data * weights)[None]])[0]
        return _to_element(self._image_space, image / inner_weights(self._image_space), out)


class OperatorProjector:
    """A projector that applies a linear ODL operator to one material after another.

    Its results have the type `dtype`. With `swap_rows`, the operator's ``[view, bin, row]`` becomes our
    ``[view, row, bin]``. Without, sinograms keep the operator's own order.
    """

    def __init__(self, operator: odl.Operator, dtype: DTypeLike, swap_rows: bool = False) -> None:
        self._operator = operator
        self._dtype = dtype
        self._swap_rows = swap_rows
        self._image_weights = _weights_in_adjoint(operator, operator.domain)
        self._sinogram_weights = _weights_in_adjoint(operator, operator.range)

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        """Project images ``[material, *image]``. Return the one set of rays as a list of ``[material, *rays]``."""
        sinograms = []
        for image in images:
            sinogram = self._operator(_to_element(self._operator.domain, image))
            sinograms.append(self._reorder(sinogram.data))
        return [np.array(sinograms, self._dtype)]

    def transpose(self, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Apply the transpose of `forward`, which is Aᵀ = W_x A* W_y⁻¹."""
        adjoint = self._operator.adjoint
        images = []
        for sinogram in paths[0]:
            unweighted = self._reorder(sinogram) / self._sinogram_weights
            images.append(adjoint(_to_element(adjoint.domain, unweighted)).data * self._image_weights)
        return np.array(images, self._dtype)

    def _reorder(self, sinogram: np.ndarray) -> np.ndarray:
        """Turn the operator's order of axes into that of the paths, or back."""
        return _swap_rows_and_bins(sinogram) if self._swap_rows else sinogram


def _weights_in_adjoint(operator: odl.Operator, space: ImageSpace) -> float | np.ndarray:
    """Return the weights that the adjoint of `operator` assumes for the inner product of its domain or its range."""
    if isinstance(operator, tomo.RayTransform) and operator.impl != NumbaBackend.__name__:
        # ODL's own back ends scale by this constant, and ignore partial cells at the borders.
        return float(space.weighting.const)
    return inner_weights(space)


def _swap_rows_and_bins(sinogram: np.ndarray) -> np.ndarray:
    """Turn ODL's ``[view, bin, row]`` into our ``[view, row, bin]``, or back. ``[view, bin]`` stays as it is."""
    return sinogram.swapaxes(1, -1)


def _to_element(space: ImageSpace, array: np.ndarray, out: Element | None = None) -> Element:
    """Return an array as an element of `space`. If `out` is given, that element receives it."""
    if out is None:
        return space.element(np.ascontiguousarray(array, space.dtype))
    out.data[...] = array
    return out


def astra_projector(geometry: Geometry, space: ImageSpace, backend: str) -> Projector:
    """Return ASTRA's projector, through ODL. It computes in float32, whatever the precision of `space`."""
    _check_astra_is_available(backend)
    _check_astra_can_project(geometry, space, backend)
    transform = tomo.RayTransform(plain_space(space, dtype="float32"), geometry, impl=backend)
    return OperatorProjector(restore_offset(transform), space.dtype, swap_rows=True)


def _check_astra_is_available(backend: str) -> None:
    """Raise `InputError`, with the cause, if ODL does not offer this back end of ASTRA."""
    if backend in tomo.operators.ray_trafo.RAY_TRAFO_IMPLS:
        return
    try:
        import astra  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"backend '{backend}' needs ASTRA, which cannot be imported ({error}); install astra-toolbox, or "
            "use 'numba'"
        ) from None
    raise InputError(f"backend '{backend}' is not available: ASTRA finds no CUDA device; use 'numba'")


def _check_astra_can_project(geometry: Geometry, space: ImageSpace, backend: str) -> None:
    """Raise `InputError` if this back end of ASTRA cannot handle the geometry or the pixels."""
    if getattr(geometry, "det_curvature_radius", None) is not None:
        raise InputError(f"backend '{backend}' has no curved detectors; use 'numba'")
    if backend == "astra_cpu" and geometry.ndim == 3:
        raise InputError("backend 'astra_cpu' has no cone beam; use 'numba'")
    if geometry.ndim == 2 and not np.isclose(*space.cell_sides):
        raise InputError(f"backend '{backend}' needs square pixels; use 'numba'")
    if not geometry.det_partition.is_uniform:
        raise InputError(f"backend '{backend}' needs evenly spaced bins; use 'numba'")


def drops_offset(operator: odl.Operator) -> bool:
    """Tell whether an operator ignores where its detector is.

    ODL hands ASTRA's CPU code only the angles of a parallel beam, as if the detector were centred and upright.
    """
    if not isinstance(operator, tomo.RayTransform) or operator.impl != "astra_cpu":
        return False
    geometry = operator.geometry
    if not isinstance(geometry, tomo.Parallel2dGeometry):
        return False
    upright = tomo.Parallel2dGeometry(geometry.motion_partition, geometry.det_partition)
    is_upright = rays_of(geometry).same_as(rays_of(upright))
    is_centred = np.allclose(geometry.det_partition.grid.mid_pt, 0)
    return not (is_centred and is_upright)


def restore_offset(operator: odl.Operator) -> odl.Operator:
    """Return the operator, or if it `drops_offset`, one that hands ASTRA the vectors of each view instead."""
    if not drops_offset(operator):
        return operator
    import astra

    # ODL uses the ASTRA geometry that it finds in this cache. The copy leaves the user's own geometry as it is.
    geometry = copy.deepcopy(operator.geometry)
    vectors = _astra_parallel_vectors(geometry)
    geometry.implementation_cache["astra_cpu"] = astra.create_proj_geom("parallel_vec", geometry.detector.size, vectors)
    return tomo.RayTransform(operator.domain, geometry, impl="astra_cpu", proj_space=operator.range)


def _astra_parallel_vectors(geometry: tomo.Parallel2dGeometry) -> np.ndarray:
    """Return ASTRA's ``[view, 6]``: the rays' direction, the detector's centre, and the step from bin to bin."""
    points, directions = rays_of(geometry).lines()
    direction = directions[..., 0]
    centre = points.mean(axis=2)
    bin_step = geometry.det_axis(geometry.angles).reshape(-1, 2).T * geometry.det_partition.cell_sides[0]
    columns = []
    for x, y in (direction, centre, bin_step):
        columns += [y, -x]  # ASTRA's axes are ours turned by a quarter
    return np.stack(columns, axis=1)
