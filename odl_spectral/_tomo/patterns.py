"""The patterns in which the channels of a scan share its views."""

import math

import numpy as np

from .._errors import non_negative, one_of, whole

PATTERNS = ("full", "switching", "short")

_ROUNDING = 1e-9  # steps; an arc that is a whole number of steps but for rounding gets no further view


def scan_angles(
    pattern: str, views: int, *, channels: int = 2, fan_angle: float = 0.0, gap: float = 0.0
) -> list[np.ndarray]:
    """Return the angles of each channel's views, for a common pattern of spectral scanning.

    All angles are multiples of the step 2π / `views`, and the first channel starts at zero.

    Parameters
    ----------
    pattern : {"full", "switching", "short"}
        How the channels share the views.

        ``"full"``
            Every channel measures every view of one turn.
        ``"switching"``
            The channels take turns, view by view, during one turn, as in kVp switching.
        ``"short"``
            The channels make one short scan after another. Each covers π + `fan_angle`, rounded up to whole steps.
    views : int
        The number of steps in a full turn. It must be at least `channels`.
    channels : int, optional
        The number of channels. Default: 2.
    fan_angle : float, optional
        For ``"short"``, the angle of the whole fan in radians. Default: 0, as for a parallel beam.
    gap : float, optional
        For ``"short"``, the angle in radians from one channel's last view to the next one's first. It is rounded to
        whole steps. Default: 0.

    Returns
    -------
    angles : list of numpy.ndarray
        Each channel's ascending angles, in radians. Those of short scans may go beyond 2π.

    Raises
    ------
    InputError
        If the pattern is unknown, or a number is out of range.

    See Also
    --------
    fan_geometry, parallel_geometry, cone_geometry : Make a channel's geometry from its angles.

    Examples
    --------
    With kVp switching, each of two channels gets every other view:

    >>> import odl_spectral as osp
    >>> import numpy as np
    >>> low, high = osp.scan_angles("switching", 8)
    >>> np.degrees(low).round().tolist()
    [0.0, 90.0, 180.0, 270.0]
    >>> np.degrees(high).round().tolist()
    [45.0, 135.0, 225.0, 315.0]

    Two short scans with a fan of 20° cover 200° each:

    >>> for angles in osp.scan_angles("short", 360, fan_angle=np.radians(20), gap=np.radians(15)):
    ...     print(f"{np.degrees(angles[0]):.0f} to {np.degrees(angles[-1]):.0f}")
    0 to 200
    215 to 415
    """
    pattern = one_of("pattern", pattern, PATTERNS)
    step = 2 * np.pi / whole("views", views, least=whole("channels", channels))
    if pattern == "short":
        arc = np.pi + non_negative("fan_angle", fan_angle)
        steps_in_arc = math.ceil(arc / step - _ROUNDING)
        steps_in_gap = round(non_negative("gap", gap) / step)
        first_views = [channel * (steps_in_arc + steps_in_gap) for channel in range(channels)]
        return [(first + np.arange(steps_in_arc + 1)) * step for first in first_views]

    turn = np.arange(views) * step
    if pattern == "switching":
        return [turn[channel::channels] for channel in range(channels)]
    return [turn.copy() for _ in range(channels)]
