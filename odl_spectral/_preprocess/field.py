"""Enlarging the field of reconstruction, since an iterative method must model everything that the rays cross."""

import dataclasses

import numpy as np

from .._scan.scan import ArrayScan
from .._tomo.rays import Rays
from .extrapolation import RADIUS_MARGIN, extrapolate_readings
from .problem import Problem
from .reach import Reach

_CLEAR_OF_SOURCE = 0.68  # of the source's distance from the axis: a square of this half width keeps the source outside


def enlarge_problem(scan: ArrayScan, support: np.ndarray, reach: Reach) -> Problem:
    """Return a problem whose images, and if need be whose detector, hold the whole object."""
    problem = Problem.as_given(scan, support)
    rays = scan.model.acquisition.rays[0]
    is_too_wide = reach.is_truncated or reach.is_beyond_image or reach.is_grazed
    if rays is not None and is_too_wide:
        radius = RADIUS_MARGIN * reach.radius
        if reach.is_truncated:
            wide_scan, radius = extrapolate_readings(scan)
            problem = dataclasses.replace(problem, scan=wide_scan)
        problem = _widen_images(problem, rays, radius)
    if any(reach.more_slices):
        problem = _add_slices(problem, reach.more_slices)
    return problem


def _widen_images(problem: Problem, rays: Rays, radius: float) -> Problem:
    """Add pixels to the images and their support until they hold a circle of `radius` mm about the rays' axis."""
    if not rays.parallel:
        source_to_axis = float(np.hypot(*(rays.source[0] - rays.axis)))
        radius = min(radius, _CLEAR_OF_SOURCE * source_to_axis)

    grid = problem.scan.model.grid
    ends = [(0, 0)] * grid.ndim
    for axis, centre in enumerate(rays.axis):
        positions = grid.axes[axis]
        before = np.ceil((positions[0] - centre + radius) / grid.cell_sides[axis])
        after = np.ceil((centre + radius - positions[-1]) / grid.cell_sides[axis])
        ends[axis] = (max(int(before), 0), max(int(after), 0))

    wider, window = grid.pad(ends)
    support = (wider.distance_from(rays.axis) <= radius) | np.pad(problem.support, ends)
    return Problem(problem.scan.on_grid(wider), support, window)


def _add_slices(problem: Problem, counts: tuple[int, int]) -> Problem:
    """Add so many slices below and above a volume, with the support of its end slices."""
    ends = [(0, 0), (0, 0), counts]
    longer, window = problem.scan.model.grid.pad(ends)
    support = np.pad(problem.support, ends, mode="edge")
    return Problem(problem.scan.on_grid(longer), support, window=(*problem.window[:2], window[2]))
