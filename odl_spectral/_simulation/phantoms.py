"""Phantoms made of ellipses, with their exact path lengths."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import odl

from .._errors import InputError, finite, finite_array, one_of, whole
from .._physics.materials import Material, checked_materials
from .._tomo.rays import Rays
from .._types import Element

_VIEWS_AT_ONCE = 16


@dataclass(frozen=True, init=False)
class Ellipse:
    """An ellipse or ellipsoid that *adds* `values`, one per material, to whatever lies beneath it.

    `center` has two or three coordinates in mm, and `radii` as many or one. In a volume an ellipse is a
    cylinder along z; in a plane an ellipsoid is cut at z = 0. `angle` turns it about z, in radians.
    """

    center: tuple[float, ...]
    radii: tuple[float, ...]
    values: tuple[float, ...]
    _: KW_ONLY
    angle: float = 0.0

    def __init__(
        self, center: Sequence[float], radii: float | Sequence[float], values: Sequence[float], *, angle: float = 0.0
    ) -> None:
        middle, sizes = finite_array("center", center), finite_array("radii", radii)
        if middle.shape not in ((2,), (3,)) or sizes.shape not in ((), middle.shape) or sizes.min() <= 0:
            raise InputError("an ellipse needs a center of 2 or 3 numbers, and one positive radius or as many")
        object.__setattr__(self, "center", tuple(middle.tolist()))
        object.__setattr__(self, "radii", tuple(np.broadcast_to(sizes, middle.shape).tolist()))
        object.__setattr__(self, "values", tuple(finite_array("values", values).ravel().tolist()))
        object.__setattr__(self, "angle", finite("angle", angle))

    def mask(self, space: odl.DiscretizedSpace, *, margin: float = 0.0) -> np.ndarray:
        """The pixels whose centres lie inside, when every radius is `margin` mm smaller."""
        inner = Ellipse(self.center, [r - margin for r in self.radii], self.values, angle=self.angle)
        return np.broadcast_to(_contains(inner, space.meshgrid), space.shape).copy()


def _to_unit_ball(ellipse: Ellipse, vector: Sequence[np.ndarray], is_point: bool) -> list[np.ndarray]:
    x, y, z = (*vector, np.zeros(()))[:3]
    if is_point:
        x, y, z = (value - middle for value, middle in zip((x, y, z), (*ellipse.center, 0.0), strict=False))
    cos, sin = math.cos(ellipse.angle), math.sin(ellipse.angle)
    turned = (cos * x + sin * y, cos * y - sin * x, z)
    return [value / radius for value, radius in zip(turned, ellipse.radii, strict=False)]


def _contains(ellipse: Ellipse, point: Sequence[np.ndarray]) -> np.ndarray:
    return np.less_equal(sum(value**2 for value in _to_unit_ball(ellipse, point, True)), 1)


def _chord(ellipse: Ellipse, point: Sequence[np.ndarray], unit: Sequence[np.ndarray]) -> np.ndarray:
    start, step = _to_unit_ball(ellipse, point, True), _to_unit_ball(ellipse, unit, False)
    speed = sum(d * d for d in step)
    along = sum(p * d for p, d in zip(start, step, strict=True)) / speed
    miss = sum((p - along * d) ** 2 for p, d in zip(start, step, strict=True))
    return 2 * np.sqrt(np.maximum(1 - miss, 0) / speed)


@dataclass(frozen=True, init=False)
class Phantom:
    """A sum of ellipses in the given materials."""

    materials: tuple[Material, ...]
    ellipses: tuple[Ellipse, ...]

    def __init__(self, materials: Sequence[Material | str], ellipses: Sequence[Ellipse]) -> None:
        object.__setattr__(self, "materials", checked_materials(materials))
        object.__setattr__(self, "ellipses", tuple(ellipses))
        for n, ellipse in enumerate(self.ellipses):
            if len(ellipse.values) != len(materials):
                raise InputError(f"ellipse {n} has {len(ellipse.values)} values for {len(materials)} materials")

    def basis(self, space: odl.DiscretizedSpace, *, samples: int = 4) -> Element:
        """One image per material, each pixel the mean of `samples` points along every axis."""
        images = np.zeros((len(self.materials), *space.shape))
        shifts = (np.arange(whole("samples", samples)) + 0.5) / samples - 0.5
        for ellipse in self.ellipses:
            reach = np.maximum(space.cell_sides.max() + max(ellipse.radii), 0)
            box = [
                np.abs(axis - middle) <= reach
                for axis, middle in zip(space.grid.coord_vectors, ellipse.center, strict=False)
            ]
            box += [np.ones(n, bool) for n in space.shape[len(box) :]]
            grid = np.ix_(*(axis[near] for axis, near in zip(space.grid.coord_vectors, box, strict=True)))
            covered = sum(
                _contains(
                    ellipse, [axis + s * side for axis, s, side in zip(grid, shift, space.cell_sides, strict=True)]
                )
                for shift in itertools.product(shifts, repeat=space.ndim)
            )
            images[(slice(None), *np.ix_(*box))] += np.multiply.outer(ellipse.values, covered / samples**space.ndim)
        return odl.ProductSpace(space, len(images)).element(list(images.astype(space.dtype)))


def exact_paths(phantom: Phantom, rays: Rays, heights: np.ndarray | None = None) -> np.ndarray:
    """Path lengths in mm, ``[material, *rays]``. With `heights`, a 2-D geometry is repeated at each z."""
    parts = []
    for first in range(0, rays.shape[0], _VIEWS_AT_ONCE):
        views = slice(first, first + _VIEWS_AT_ONCE)
        point, direction = (list(array[:, :, None]) for array in rays.lines(views))
        if rays.heights:
            source, detector = (z[views, None, None] for z in rays.heights[:2])
            point.append(source)
            direction.append(detector + rays.heights[2][:, None] - source)
        else:
            point.append(np.zeros((1, 1)) if heights is None else heights[:, None])
        length = np.sqrt(sum(d * d for d in direction))
        unit = [d / length for d in direction]
        paths = np.zeros((len(phantom.materials), *np.broadcast_shapes(length.shape, point[2].shape)))
        for ellipse in phantom.ellipses:
            paths += np.multiply.outer(ellipse.values, _chord(ellipse, point, unit))
        parts.append(paths if rays.heights or heights is not None else paths[:, :, 0])
    return np.concatenate(parts, axis=1)


def paper_phantom(name: str) -> Phantom:
    """A water and bone phantom of the paper, 220 mm across. The first ellipse is its body.

    ``"disc"``
        A water disc with four inserts of bone and two of denser and lighter water.
    ``"de472"``
        Modelled on the DE-472. Ellipses 1 to 7 hold 50 to 600 mg/ml of calcium and 8 to 14 hold 2 to 20 mg/ml
        of iodine, each as the mix of water and bone that fits it best from 40 to 140 keV. The rest are
        pin-holes of air, 1 to 2 mm across.

    The paper shows its phantoms but gives no dimensions, so these are our own.
    """
    ellipses = [Ellipse((0, 0), 110, (1, 0))]
    if one_of("name", name, ("disc", "de472")) == "disc":
        mixes = [(-1, 1), (0.1, 0), (-0.5, 0.5), (-0.75, 0.75), (-0.1, 0), (-0.25, 0.25)]
        ellipses += [Ellipse(_on_ring(65, n / 6), 16, mix) for n, mix in enumerate(mixes)]
        return Phantom(["water", "bone"], ellipses)
    for element, ring, concentrations in (
        ("calcium", 80, (50, 400, 100, 500, 200, 600, 300)),
        ("iodine", 42, (2, 10, 2.5, 15, 5, 20, 7.5)),
    ):
        mix = _as_water_and_bone(Material(element, density=1e-3))
        turns = (np.arange(7) + (element == "iodine") / 2) / 7
        ellipses += [Ellipse(_on_ring(ring, t), 10, c * mix) for t, c in zip(turns, concentrations, strict=True)]
    for y, diameter in ((-6, 1.0), (0, 1.5), (6, 2.0)):
        ellipses += [Ellipse((x, y), diameter / 2, (-1, 0)) for x in (-6, 0, 6)]
    return Phantom(["water", "bone"], ellipses)


def _on_ring(radius: float, turns: float) -> tuple[float, float]:
    return radius * math.cos(2 * math.pi * turns), radius * math.sin(2 * math.pi * turns)


def _as_water_and_bone(material: Material) -> np.ndarray:
    energies = np.arange(40.0, 141.0)
    target = material.attenuation(energies)
    basis = np.stack([Material(name).attenuation(energies) / target for name in ("water", "bone")], axis=1)
    return np.linalg.lstsq(basis, np.ones(energies.size))[0]
