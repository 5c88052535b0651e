"""Small geometries, and slow projectors that share no code with the package."""

import numpy as np
from helpers import FAN, design_rays
from odl.applications.tomo import RayTransform
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._odl.geometry_rays import rays_of
from odl_spectral._tomo.grid import Grid

BEAMS = {"parallel": {}, "flat": FAN, "curved": FAN | {"curved": True}}
SCATTERED = np.array([2.0, 0.3, 0.3, -1.0, 5.5, np.pi / 4, 0.0, 9.0, np.pi / 2])


def centred(count, spacing):
    return (np.arange(count) - (count - 1) / 2) * spacing


def centred_grid(shape, sides, dtype="float32"):
    sides = np.full(len(shape), sides, float)
    return Grid(tuple(map(centred, shape, sides)), sides, np.dtype(dtype))


def geometry(angles, **options):
    if "rows" in options:
        return osp.cone_geometry(angles, **options)
    if "source_to_axis" in options:
        return osp.fan_geometry(angles, **options)
    return osp.parallel_geometry(angles, **options)


def make_rays(angles, **options):
    return rays_of(geometry(angles, **options))


def transform(space, rays):
    return RayTransform(space, rays, impl=osp.NumbaBackend)


def ball(space, centre, radius):
    return osp.Phantom(["water"], [osp.Ellipse(centre, radius, [1])]).basis(space)[0]


def cone_lines(angles, heights, **options):
    """Return the sources and the directions [view, bin, row, xyz] for detector rows at `heights`."""
    point, direction = design_rays(angles, **options)
    shape = (*point.shape[:2], len(heights), 3)
    sources = np.zeros(shape)
    sources[..., :2] = point[:, :, None]
    directions = np.empty(shape)
    directions[..., :2] = direction[:, :, None]
    directions[..., 2] = heights
    return sources, directions


def joseph(image, sides, point, direction):
    """Return the integral along one ray in two or three dimensions. It steps along x or y."""
    lead = int(abs(direction[1] / sides[1]) > abs(direction[0] / sides[0]))
    centre = (np.array(image.shape) - 1) / 2
    times = (centred(image.shape[lead], sides[lead]) - point[lead]) / direction[lead]
    indices = (point + times[:, None] * direction) / sides + centre
    samples = ndimage.map_coordinates(image, indices.T, order=1, mode="grid-constant")
    return samples.sum() * sides[lead] * np.linalg.norm(direction) / abs(direction[lead])


def plain_joseph(image, sides, points, directions):
    """Return the integrals along rays whose points and directions are [..., xy(z)]."""
    rays = points.shape[:-1]
    return np.reshape([joseph(image, sides, points[ray], directions[ray]) for ray in np.ndindex(rays)], rays)


def transpose_error(projector, images):
    """Return by what share ⟨A x, y⟩ differs from ⟨x, Aᵀ y⟩, for random y."""
    rng = np.random.default_rng(1)
    paths = projector.forward(images)
    values = [rng.random(part.shape, part.dtype) for part in paths]
    on_rays = sum(np.sum(a * b, dtype=float) for a, b in zip(paths, values, strict=True))
    return abs(np.sum(images * projector.transpose(values), dtype=float) / on_rays - 1)
