"""From the geometries and projectors of a model's channels to its `Acquisition`."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import odl
from odl.applications import tomo

from .._errors import InputError, context, size_text
from .._model.acquisition import Acquisition, RaySet
from .._tomo.projectors import JoinedProjector, Projector, built_in_projector
from .._tomo.rays import Rays, check_source_outside
from .._types import Geometry, ImageSpace
from .channel import Channel, geometry_of
from .geometry_rays import SUPPORTED, rays_of
from .projectors import OperatorProjector, astra_projector, drops_offset, restore_offset
from .spaces import grid_of, plain_space

_SAME_GRID = 1e-3  # of a pixel: two grids whose ends differ by less are the same


def acquisition_of(space: ImageSpace, channels: Sequence[Channel], backend: str) -> Acquisition:
    """Find the channels' distinct sets of rays, and say what projects along them."""
    all_rays = []
    for number, channel in enumerate(channels):
        with context(f"channel {number + 1}"):
            all_rays.append(_own_rays(channel, space) if _has_own_projector(channel) else rays_of(channel.geometry))
    is_stack = _is_stack(space, channels, all_rays)

    # The first channel that measures a set of rays stands for it. Sets with a projector of their own come last.
    firsts = [_first_with_same_rays(number, channels, all_rays) for number in range(len(channels))]
    leaders = sorted(set(firsts), key=lambda number: (_has_own_projector(channels[number]), number))
    sets = [_ray_set(channels[number], all_rays[number], space, is_stack) for number in leaders]
    set_of = [leaders.index(first) for first in firsts]
    if backend == "numba" and not any(map(_has_own_projector, channels)):
        return Acquisition(grid_of(space), sets, set_of, is_stack)

    sources = [channels[number].geometry for number in leaders]
    build = functools.partial(_build_projector, sources, plain_space(space, 2) if is_stack else space, backend)
    acquisition = Acquisition(grid_of(space), sets, set_of, is_stack, build)
    if backend != "numba":
        acquisition.projector  # noqa: B018 (a back end that cannot do the job says so now)
    return acquisition


def _has_own_projector(channel: Channel) -> bool:
    """Tell whether the user gave the channel an operator in the place of a geometry."""
    return isinstance(channel.geometry, odl.Operator)


def _is_stack(space: ImageSpace, channels: Sequence[Channel], all_rays: Sequence[Rays | None]) -> bool:
    """Tell whether the images are 3-D and all geometries 2-D. Any other mismatch of dimensions is refused."""
    pairs = zip(channels, all_rays, strict=True)
    dimensions = {len(rays.shape) for channel, rays in pairs if rays is not None and not _has_own_projector(channel)}
    if space.ndim == 3 and dimensions == {2} and not any(map(_has_own_projector, channels)):
        return True
    if dimensions - {space.ndim}:
        raise InputError(f"the channels' geometries do not all fit {size_text(space.shape)} images")
    return False


def _first_with_same_rays(number: int, channels: Sequence[Channel], all_rays: Sequence[Rays | None]) -> int:
    """Return the first channel that measures the same rays as this one. Users' projectors must be one object."""
    own = channels[number]
    own_rays = all_rays[number]
    for earlier, (channel, rays) in enumerate(zip(channels[:number], all_rays, strict=False)):
        if _has_own_projector(channel) or _has_own_projector(own):
            is_same = channel.geometry is own.geometry
        else:
            is_same = rays is not None and own_rays is not None and rays.same_as(own_rays)
        if is_same:
            return earlier
    return number


def _ray_set(channel: Channel, rays: Rays | None, space: ImageSpace, is_stack: bool) -> RaySet:
    """Describe the sinogram that this channel measures."""
    if _has_own_projector(channel) or rays is None:
        is_in_odls_order = isinstance(geometry_of(channel), tomo.Geometry)
        return RaySet(rays, channel.geometry.range.shape, bin_axis=1 if is_in_odls_order else -1)
    check_source_outside(rays, grid_of(space))
    if is_stack:
        views, bins = rays.shape
        return RaySet(rays, (views, space.shape[2], bins))
    return RaySet(rays, rays.shape)


def _build_projector(sources: Sequence[Geometry | odl.Operator], space: ImageSpace, backend: str) -> Projector:
    """Join the projectors of all sets. `sources` has the geometries first, and then the channels' own operators."""
    geometries = [source for source in sources if not isinstance(source, odl.Operator)]
    parts: list[tuple[Projector, int]] = []
    if backend != "numba":
        parts += [(astra_projector(geometry, space, backend), 1) for geometry in geometries]
    elif geometries:
        all_rays = [rays_of(geometry) for geometry in geometries]
        parts.append((built_in_projector(all_rays, grid_of(space)), len(geometries)))
    for operator in sources[len(geometries) :]:
        parts.append((OperatorProjector(restore_offset(operator), space.dtype), 1))
    return JoinedProjector(parts)


def _own_rays(channel: Channel, space: ImageSpace) -> Rays | None:
    """Check a channel's own projector, and return its rays if it tells them in a form that we know."""
    operator = channel.geometry
    if getattr(operator.domain, "shape", None) != space.shape or isinstance(operator.domain, odl.ProductSpace):
        raise InputError(f"its projector acts on {operator.domain!r}, but the images are in {space!r}")
    if isinstance(operator.range, odl.ProductSpace) or operator.range.dtype != space.dtype:
        raise InputError(f"its projector must give one {space.dtype} sinogram, not {operator.range!r}")
    _check_same_grid(operator, space)
    _check_no_offset_is_dropped(operator)

    geometry = geometry_of(channel)
    try:
        return rays_of(geometry) if isinstance(geometry, SUPPORTED) else None
    except InputError:  # such as a tilted axis
        return None


def _check_same_grid(operator: odl.Operator, space: ImageSpace) -> None:
    """Refuse a ray transform, or a multiple of one, that is on other pixels than the images."""
    scale = 1.0
    while isinstance(operator, odl.OperatorLeftScalarMult | odl.OperatorRightScalarMult):
        scale *= float(operator.scalar)
        operator = operator.operator
    if not isinstance(operator, tomo.RayTransform):
        return
    ours = np.array([space.grid.min_pt, space.grid.max_pt])
    theirs = np.array([operator.domain.grid.min_pt, operator.domain.grid.max_pt])
    tolerance = _SAME_GRID * space.cell_sides.min()
    # A transform in other units, scaled to mm, is on the right grid too.
    if not any(np.allclose(factor * theirs, ours, rtol=0, atol=tolerance) for factor in (1, scale)):
        raise InputError(
            f"its projector is on another grid than the images: {_grid_text(operator.domain)} "
            f"against {_grid_text(space)}; build the RayTransform on the model's space"
        )


def _check_no_offset_is_dropped(operator: odl.Operator) -> None:
    """Refuse a transform whose offset ODL would drop, if it lies inside another operator, where we cannot mend it."""
    if not isinstance(operator, tomo.RayTransform) and any(map(drops_offset, _transforms_in(operator))):
        raise InputError(
            "its projector holds an 'astra_cpu' transform of a parallel beam with an offset, which ODL drops; "
            "use impl=odl_spectral.NumbaBackend, or give the channel the transform or the geometry itself"
        )


def _transforms_in(operator: odl.Operator) -> Iterator[tomo.RayTransform]:
    """Yield the ray transforms among the parts of ODL's sums, products and compositions."""
    if isinstance(operator, tomo.RayTransform):
        yield operator
    for name in ("operator", "left", "right"):
        part = getattr(operator, name, None)
        if isinstance(part, odl.Operator):
            yield from _transforms_in(part)


def _grid_text(space: ImageSpace) -> str:
    """Describe a space's pixels for a message."""
    sides = ", ".join(f"{side:zg}" for side in space.cell_sides)
    centre = ", ".join(f"{place:zg}" for place in space.grid.mid_pt)
    return f"pixels of ({sides}) mm about ({centre})"
