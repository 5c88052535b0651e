"""Redundancy weights, by which filtered backprojection counts each line once, however often a scan measures it.

The ray at the fan angle φ in the view at the angle t lies on the same line as its *conjugate* ray, at -φ in the view
at t + π - 2φ. Each ray has a smooth confidence c, which falls to zero at the ends of a short scan and at the short
side of an offset detector. A ray's share of its line is::

    c(t, φ) / (c(t, φ) + c(t + π - 2φ, -φ))

Like Parker's weights the two shares add up to one, and they also serve scans that are longer than the least.
"""

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .orbit import TURN, Gaps, Orbit

_OFFSET_RATIO = 1.1  # a detector is offset if one side reaches so many times as far from the axis as the other
_MISSING_STEPS = 1.5  # steps between views by which a short scan may fall short of π plus the fan
_TAPER_ANGLE = np.radians(30)  # over which the confidence rises at each end of a short scan
_TINY = 1e-300  # avoids 0 / 0 where neither ray has any confidence


class _Arc(NamedTuple):
    """The angles that a short scan covers, in radians, with half a step beyond each end."""

    start: float
    span: float


def redundancy_weights(orbit: Orbit) -> np.ndarray:
    """Return the angle ``[view, bin]``, in radians, that each ray stands for: its view's width times its share.

    Raise `InputError` if the scan does not measure every line.
    """
    is_offset = _is_offset(orbit.positions)
    # Opposite parallel views see the same lines, unless an offset detector sees a half of them in each.
    folds_onto_half_turn = orbit.radius is None and not (is_offset and orbit.is_full())
    period = np.pi if folds_onto_half_turn else TURN
    gaps = orbit.gaps(period)

    own = np.ones((1, orbit.positions.size))
    conjugate = np.zeros_like(own) if folds_onto_half_turn else own
    if not orbit.is_full(period):
        arc, gaps = _find_short_scan(orbit, gaps, period)
        own, conjugate = _confidence_in_views(orbit, arc)
    if is_offset and not folds_onto_half_turn:
        own = own * _confidence_on_detector(orbit.positions, orbit)
        conjugate = conjugate * _confidence_on_detector(-orbit.positions, orbit)
    return _view_widths(gaps)[:, None] * own / np.maximum(own + conjugate, _TINY)


def _is_offset(positions: np.ndarray) -> bool:
    """Return whether the detector reaches much farther to one side. Raise `InputError` if it misses the axis."""
    if positions.size < 2:
        raise InputError("filtered backprojection needs at least two bins")
    low = positions.min()
    high = positions.max()
    if low * high >= 0:
        raise InputError("filtered backprojection needs a detector that covers the axis; check its offset")
    return bool(max(-low, high) > _OFFSET_RATIO * min(-low, high))


def _find_short_scan(orbit: Orbit, gaps: Gaps, period: float) -> tuple[_Arc, Gaps]:
    """Return the arc outside the widest gap, and the gaps with a usual step in that one's place.

    Raise `InputError` if the arc is too short, as it always is when it leaves a gap in a `period` of half a turn.
    """
    widest = int(np.argmax(gaps.steps))
    usual_step = float(np.median(gaps.steps))
    first_angle = gaps.angles[(widest + 1) % gaps.angles.size]
    arc = _Arc(start=first_angle - usual_step / 2, span=period - gaps.steps[widest] + usual_step)
    needed = np.pi + 2 * np.abs(orbit.fan_angles).max()
    if arc.span < needed - _MISSING_STEPS * usual_step or period == np.pi:
        raise InputError(
            f"the views cover {np.degrees(arc.span):.0f}°, but filtered backprojection needs "
            f'{np.degrees(needed):.0f}°; method="preconditioned" works with any views'
        )
    steps = gaps.steps.copy()
    steps[widest] = usual_step
    return arc, gaps._replace(steps=steps)


def _confidence_in_views(orbit: Orbit, arc: _Arc) -> tuple[np.ndarray, np.ndarray]:
    """Return the confidence ``[view, bin]`` that a short scan has in each ray, and in its conjugate."""
    width = min(_TAPER_ANGLE, arc.span / 2)
    angles = orbit.angles[:, None] - arc.start
    conjugate_angles = angles + np.pi - 2 * orbit.fan_angles
    own_angles = np.broadcast_to(angles, conjugate_angles.shape)
    return _taper(own_angles % TURN, 0, arc.span, width), _taper(conjugate_angles % TURN, 0, arc.span, width)


def _confidence_on_detector(positions: np.ndarray, orbit: Orbit) -> np.ndarray:
    """Return the confidence that the orbit's offset detector has in rays at these `positions`."""
    low = orbit.positions.min()
    high = orbit.positions.max()
    half_bin = np.abs(np.diff(orbit.positions)).min() / 2
    short_side = min(-low, high)
    return _taper(positions, low - half_bin, high + half_bin, width=short_side)


def _taper(values: np.ndarray, low: float, high: float, width: float) -> np.ndarray:
    """Return a window that is 0 outside [low, high], and rises like sin² to 1 over `width` from each end."""
    depth = np.minimum(values - low, high - values)
    return np.sin(np.pi / 2 * np.clip(depth / width, 0, 1)) ** 2


def _view_widths(gaps: Gaps) -> np.ndarray:
    """Return the angle ``[view]`` from halfway to the last view to halfway to the next. Repeated views share it."""
    widths = (gaps.steps + np.roll(gaps.steps, 1)) / 2
    repeats = np.bincount(gaps.angle_of_view)
    return (widths / repeats)[gaps.angle_of_view]
