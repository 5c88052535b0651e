"""The rays of all channels. Channels that measure the same rays share one projection."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import odl

from .._errors import InputError, context, size_text
from .._operators.channel import Channel, geometry_of
from .._tomo import projectors
from .._tomo.rays import SUPPORTED, Rays, check_source_outside, rays_of
from .._tomo.spaces import plain_space, sinogram_space


class Acquisition:
    """Projection and its transpose for a list of channels, on arrays.

    Attributes
    ----------
    set_of
        For each channel, the number of its set of rays.
    rays
        For each channel its rays, or None if its own projector does not tell them.
    spaces, bin_axes
        For each channel, the space of its data and the axis along which its bins lie.
    is_stack
        Whether the images are volumes of independent slices.
    """

    def __init__(self, space: Any, channels: Sequence[Channel], backend: str) -> None:
        own = [isinstance(channel.geometry, odl.Operator) for channel in channels]
        self.rays: list[Rays | None] = []
        for n, channel in enumerate(channels):
            with context(f"channel {n + 1}"):
                self.rays.append(_own_rays(channel, space) if own[n] else rays_of(channel.geometry))
        ranks = {len(rays.shape) for rays, is_own in zip(self.rays, own, strict=True) if rays and not is_own}
        self.is_stack = space.ndim == 3 and ranks == {2} and not any(own)
        if ranks - {space.ndim} and not self.is_stack:
            raise InputError(f"the channels' geometries do not all fit {size_text(space.shape)} images")
        self._space = plain_space(space, 2) if self.is_stack else space
        self._backend = backend

        def same(a: int, b: int) -> bool:
            if own[a] or own[b]:
                return channels[a].geometry is channels[b].geometry
            return self.rays[a].same_as(self.rays[b])  # type: ignore[union-attr, arg-type]

        first = [next(a for a in range(b + 1) if same(a, b)) for b in range(len(channels))]
        leaders = sorted(set(first), key=lambda n: (own[n], n))
        self.set_of = [leaders.index(n) for n in first]
        self._sources = [channels[n] for n in leaders]
        self.spaces, self.bin_axes = [], []
        for channel, rays, is_own in zip(channels, self.rays, own, strict=True):
            if is_own or rays is None:
                self.spaces.append(channel.geometry.range)
            else:
                check_source_outside(rays, space)
                shape = (rays.shape[0], space.shape[2], rays.shape[1]) if self.is_stack else rays.shape
                self.spaces.append(sinogram_space(shape, space.dtype))
            self.bin_axes.append(1 if is_own and rays else -1)
        self._last: tuple[np.ndarray, list[np.ndarray]] | None = None
        if backend != "numba":
            self.projector  # noqa: B018 (a back end that cannot do the job says so now)

    @functools.cached_property
    def projector(self) -> projectors.Projector:
        """Built on first use, so that a scan can be checked without its ray tables."""
        sources = [channel.geometry for channel in self._sources]
        geometries = [source for source in sources if not isinstance(source, odl.Operator)]
        parts: list[tuple[projectors.Projector, int]] = []
        if self._backend != "numba":
            parts += [(projectors.astra_projector(g, self._space, self._backend), 1) for g in geometries]
        elif geometries:
            ray_sets = [rays_of(geometry) for geometry in geometries]
            parts.append((projectors.built_in_projector(ray_sets, self._space), len(ray_sets)))
        parts += [(projectors.OperatorProjector(op, self._space.dtype), 1) for op in sources[len(geometries) :]]
        joined = projectors.JoinedProjector(parts)
        return projectors.SliceProjector(joined) if self.is_stack else joined

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "projector"} | {"_last": None}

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

    def backproject(self, slopes: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> np.ndarray:
        """Σ_s A_sᵀ (slopes_s · values_s), where `slopes` has a leading material axis."""
        sets: dict[int, np.ndarray] = {}
        for n, slope, value in zip(self.set_of, slopes, values, strict=True):
            if n not in sets:
                sets[n] = slope * value
            else:
                for total, factor in zip(sets[n], slope, strict=True):
                    total += factor * value
        return self.projector.transpose([sets[n] for n in sorted(sets)])

    def scanned_circle(self) -> np.ndarray:
        """The pixels whose centres lie in the widest circle that a channel's detector sweeps."""
        space = self._space
        x, y = space.meshgrid[:2]
        inside = np.zeros(space.shape, bool)
        for rays in self.rays:
            inside |= True if rays is None else np.hypot(x - rays.axis[0], y - rays.axis[1]) <= rays.scanned_radius
        return inside


def _own_rays(channel: Channel, space: Any) -> Rays | None:
    operator, geometry = channel.geometry, geometry_of(channel)
    if getattr(operator.domain, "shape", None) != space.shape or isinstance(operator.domain, odl.ProductSpace):
        raise InputError(f"its projector acts on {operator.domain!r}, but the images are in {space!r}")
    if isinstance(operator.range, odl.ProductSpace) or operator.range.dtype != space.dtype:
        raise InputError(f"its projector must give one {space.dtype} sinogram, not {operator.range!r}")
    try:
        return rays_of(geometry) if isinstance(geometry, SUPPORTED) else None
    except InputError:
        return None


def combine(slopes: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Σ_k slopes_k · paths_k."""
    total = slopes[0] * paths[0]
    for slope, path in zip(slopes[1:], paths[1:], strict=True):
        total += slope * path
    return total
