"""Which heights the rays of a cone beam pass, within a cylinder about the axis."""

import numpy as np

from .rays import Rays


def heights_at(rays: Rays, beyond: float) -> np.ndarray:
    """``[view, row]``: the z of the central bin's ray, `beyond` mm past the axis."""
    source, detector, rows = rays.heights
    distance = np.hypot(*(rays.source - rays.axis).T)
    reach = np.hypot(*rays.lines()[1]).min(axis=1)
    return source[:, None] + ((detector - source)[:, None] + rows) * (np.maximum(distance + beyond, 0) / reach)[:, None]


def height_ranges(rays: Rays, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """``[view, row]``: the lowest and the highest z of each row's rays within `radius` of the axis."""
    near, far = heights_at(rays, -radius), heights_at(rays, radius)
    return np.minimum(near, far), np.maximum(near, far)


def crossing(rays: Rays, radius: float, low: float, high: float) -> tuple[slice, slice] | None:
    """The runs of views and of rows that hold all rays which pass between two heights."""
    bottom, top = height_ranges(rays, radius)
    views, rows = np.nonzero((top >= low) & (bottom <= high))
    return (slice(views.min(), views.max() + 1), slice(rows.min(), rows.max() + 1)) if views.size else None
