"""The phantoms of the paper. It shows them but gives no dimensions, so those are our own."""

import math
from collections.abc import Sequence

import numpy as np

from .._errors import one_of
from .._physics.materials import Material
from .phantoms import Ellipse, Phantom

_MATERIALS = ("water", "bone")
_BODY_RADIUS = 110  # mm

_DISC_RING_RADIUS = 65  # mm, of the circle on which the inserts lie
_DISC_INSERT_RADIUS = 16  # mm
_DISC_INSERTS = ((-1, 1), (0.1, 0), (-0.5, 0.5), (-0.75, 0.75), (-0.1, 0), (-0.25, 0.25))  # added water and bone

_DE472_INSERT_RADIUS = 10  # mm
_CALCIUM_RING_RADIUS = 80  # mm
_CALCIUM_INSERTS = (50, 400, 100, 500, 200, 600, 300)  # mg/ml
_IODINE_RING_RADIUS = 42  # mm
_IODINE_INSERTS = (2, 10, 2.5, 15, 5, 20, 7.5)  # mg/ml
_PIN_HOLE_GRID = (-6, 0, 6)  # mm, the positions of the pin-holes along x and along y
_PIN_HOLE_DIAMETERS = (1.0, 1.5, 2.0)  # mm, one for each y
_FIT_ENERGIES = np.arange(40.0, 141.0)  # keV, at which calcium and iodine are matched by water and bone


def paper_phantom(name: str) -> Phantom:
    """Return one of the paper's phantoms of water and bone.

    Both are 220 mm across, and the first of their ellipses is the body. The paper shows its phantoms but gives no
    dimensions, so these are our own.

    Parameters
    ----------
    name : str
        ``"disc"`` is a water disc with four inserts of bone, and two of denser and lighter water.

        ``"de472"`` is modelled on the DE-472 phantom. Ellipses 1 to 7 hold 50 to 600 mg/ml of calcium, and 8 to 14
        hold 2 to 20 mg/ml of iodine, each as the mix of water and bone that fits it best from 40 to 140 keV. The
        rest are pin-holes of air, 1 to 2 mm across.

    Returns
    -------
    Phantom
        The phantom, whose materials are water and bone.

    See Also
    --------
    paper_model : The paper's scanners.

    References
    ----------
    B. Chen, Z. Zhang, D. Xia, E. Y. Sidky and X. Pan, "Non-convex primal-dual algorithm for image reconstruction in
    spectral CT", Comput. Med. Imaging Graph. 87, 101821, 2021.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> body, *inserts = osp.paper_phantom("disc").ellipses
    >>> body.radii
    (110.0, 110.0)
    >>> len(inserts)
    6
    """
    body = Ellipse((0, 0), _BODY_RADIUS, (1, 0))
    if one_of("name", name, ("disc", "de472")) == "disc":
        inserts = _place_on_ring(_DISC_INSERTS, _DISC_RING_RADIUS, _DISC_INSERT_RADIUS)
        return Phantom(_MATERIALS, [body, *inserts])

    calcium = np.outer(_CALCIUM_INSERTS, _fit_water_and_bone("calcium")).tolist()
    iodine = np.outer(_IODINE_INSERTS, _fit_water_and_bone("iodine")).tolist()
    outer_ring = _place_on_ring(calcium, _CALCIUM_RING_RADIUS, _DE472_INSERT_RADIUS)
    inner_ring = _place_on_ring(iodine, _IODINE_RING_RADIUS, _DE472_INSERT_RADIUS, start=0.5)
    return Phantom(_MATERIALS, [body, *outer_ring, *inner_ring, *_place_pin_holes()])


def _place_on_ring(
    values: Sequence[Sequence[float]], ring_radius: float, insert_radius: float, start: float = 0.0
) -> list[Ellipse]:
    """Return discs with these values, evenly spaced on a ring. The first lies `start` such steps from the x axis."""
    inserts = []
    for index, insert_values in enumerate(values):
        turns = (index + start) / len(values)
        angle = 2 * math.pi * turns
        centre = (ring_radius * math.cos(angle), ring_radius * math.sin(angle))
        inserts.append(Ellipse(centre, insert_radius, insert_values))
    return inserts


def _place_pin_holes() -> list[Ellipse]:
    """Return a square grid of small discs that take the body's water away."""
    holes = []
    for y, diameter in zip(_PIN_HOLE_GRID, _PIN_HOLE_DIAMETERS, strict=True):
        for x in _PIN_HOLE_GRID:
            holes.append(Ellipse((x, y), diameter / 2, (-1, 0)))
    return holes


def _fit_water_and_bone(element: str) -> np.ndarray:
    """Return the amounts of water and bone that attenuate as 1 mg/ml of an element, with the least relative error."""
    target = Material(element, density=1e-3).attenuation(_FIT_ENERGIES)
    relative = np.stack([Material(name).attenuation(_FIT_ENERGIES) / target for name in _MATERIALS], axis=1)
    return np.linalg.lstsq(relative, np.ones(_FIT_ENERGIES.size))[0]
