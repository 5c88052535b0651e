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
from .geometry import SUPPORTED, rays_of
from .projectors import OperatorProjector, astra_projector, drops_offset, with_its_offset
from .spaces import grid_of, plain_space


def acquisition_of(space: ImageSpace, channels: Sequence[Channel], backend: str) -> Acquisition:
    own = [isinstance(channel.geometry, odl.Operator) for channel in channels]
    rays: list[Rays | None] = []
    for n, channel in enumerate(channels):
        with context(f"channel {n + 1}"):
            rays.append(_own_rays(channel, space) if own[n] else rays_of(channel.geometry))
    ranks = {len(part.shape) for part, is_own in zip(rays, own, strict=True) if part and not is_own}
    is_stack = space.ndim == 3 and ranks == {2} and not any(own)
    if ranks - {space.ndim} and not is_stack:
        raise InputError(f"the channels' geometries do not all fit {size_text(space.shape)} images")

    def same(a: int, b: int) -> bool:
        one, other = rays[a], rays[b]
        if own[a] or own[b] or one is None or other is None:
            return channels[a].geometry is channels[b].geometry
        return one.same_as(other)

    first = [next(a for a in range(b + 1) if same(a, b)) for b in range(len(channels))]
    leaders = sorted(set(first), key=lambda n: (own[n], n))
    grid, sets = grid_of(space), []
    for n in leaders:
        if own[n] or (part := rays[n]) is None:
            sets.append(
                RaySet(
                    rays[n],
                    channels[n].geometry.range.shape,
                    1 if isinstance(geometry_of(channels[n]), tomo.Geometry) else -1,
                )
            )
        else:
            check_source_outside(part, grid)
            sets.append(RaySet(part, (part.shape[0], space.shape[2], part.shape[1]) if is_stack else part.shape))
    sources = [channels[n].geometry for n in leaders]
    build = functools.partial(_projector, sources, plain_space(space, 2) if is_stack else space, backend)
    acquisition = Acquisition(
        grid, sets, [leaders.index(n) for n in first], is_stack, build if backend != "numba" or any(own) else None
    )
    if backend != "numba":
        acquisition.projector  # noqa: B018 (a back end that cannot do the job says so now)
    return acquisition


def _projector(sources: Sequence[Geometry | odl.Operator], space: ImageSpace, backend: str) -> Projector:
    """`sources` has the geometries first, and then the channels' own operators."""
    geometries = [source for source in sources if not isinstance(source, odl.Operator)]
    parts: list[tuple[Projector, int]] = []
    if backend != "numba":
        parts += [(astra_projector(geometry, space, backend), 1) for geometry in geometries]
    elif geometries:
        parts.append((built_in_projector(list(map(rays_of, geometries)), grid_of(space)), len(geometries)))
    parts += [(OperatorProjector(with_its_offset(operator), space.dtype), 1) for operator in sources[len(geometries) :]]
    return JoinedProjector(parts)


def _own_rays(channel: Channel, space: ImageSpace) -> Rays | None:
    operator, geometry = channel.geometry, geometry_of(channel)
    if getattr(operator.domain, "shape", None) != space.shape or isinstance(operator.domain, odl.ProductSpace):
        raise InputError(f"its projector acts on {operator.domain!r}, but the images are in {space!r}")
    if isinstance(operator.range, odl.ProductSpace) or operator.range.dtype != space.dtype:
        raise InputError(f"its projector must give one {space.dtype} sinogram, not {operator.range!r}")
    _check_transforms(operator, space)
    try:
        return rays_of(geometry) if isinstance(geometry, SUPPORTED) else None
    except InputError:
        return None


def _check_transforms(operator: odl.Operator, space: ImageSpace) -> None:
    scale, inner = 1.0, operator
    while isinstance(inner, odl.OperatorLeftScalarMult | odl.OperatorRightScalarMult):
        scale, inner = scale * float(inner.scalar), inner.operator
    if isinstance(inner, tomo.RayTransform):
        # A transform in other units, scaled to mm, is on the right grid too.
        ours, theirs = (np.array([s.grid.min_pt, s.grid.max_pt]) for s in (space, inner.domain))
        if not any(
            np.allclose(factor * theirs, ours, rtol=0, atol=1e-3 * space.cell_sides.min()) for factor in (1, scale)
        ):
            raise InputError(
                f"its projector is on another grid than the images: {_grid_text(inner.domain)} "
                f"against {_grid_text(space)}; build the RayTransform on the model's space"
            )
    if inner is not operator or not isinstance(inner, tomo.RayTransform):
        for transform in _transforms_in(operator):
            if drops_offset(transform):
                raise InputError(
                    "its projector holds an 'astra_cpu' transform of a parallel beam with an offset, which ODL drops; "
                    "use impl=odl_spectral.NumbaBackend, or give the channel the transform or the geometry itself"
                )


def _transforms_in(operator: odl.Operator) -> Iterator[tomo.RayTransform]:
    if isinstance(operator, tomo.RayTransform):
        yield operator
    for name in ("operator", "left", "right"):  # the parts of ODL's sums, products and compositions
        if isinstance(part := getattr(operator, name, None), odl.Operator):
            yield from _transforms_in(part)


def _grid_text(space: ImageSpace) -> str:
    sides, centre = (", ".join(f"{value:zg}" for value in values) for values in (space.cell_sides, space.grid.mid_pt))
    return f"pixels of ({sides}) mm about ({centre})"
