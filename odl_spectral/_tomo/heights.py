"""The heights z, in mm, at which the rays of a cone beam cross a cylinder about the axis."""

import numpy as np

from .rays import Rays


def heights_at(rays: Rays, beyond: float) -> np.ndarray:
    """Return the z ``[view, row]`` of the central bin's ray, `beyond` mm past the axis on its way to the detector."""
    source_to_axis = np.hypot(*(rays.source - rays.axis).T)
    source_to_detector = np.hypot(*rays.lines().direction).min(axis=1)
    share_of_way = np.maximum(source_to_axis + beyond, 0) / source_to_detector
    rise = (rays.detector_heights - rays.source_heights)[:, None] + rays.row_positions
    return rays.source_heights[:, None] + rise * share_of_way[:, None]


def height_ranges(rays: Rays, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest z ``[view, row]`` of each row's rays within `radius` of the axis."""
    at_entry = heights_at(rays, -radius)
    at_exit = heights_at(rays, radius)
    return np.minimum(at_entry, at_exit), np.maximum(at_entry, at_exit)


def find_crossing_rays(rays: Rays, radius: float, low: float, high: float) -> tuple[slice, slice] | None:
    """Return the views and the rows that hold all rays through a cylinder, or None if no ray crosses it.

    The cylinder has this `radius` about the axis, and reaches from the height `low` to the height `high`.
    """
    bottom, top = height_ranges(rays, radius)
    views, rows = np.nonzero((top >= low) & (bottom <= high))
    if not views.size:
        return None
    return slice(views.min(), views.max() + 1), slice(rows.min(), rows.max() + 1)
