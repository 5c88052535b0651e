"""Where the axis is, as the data show it."""

import numpy as np

from .._errors import InputError, context
from .._findings import Finding
from .._odl.channel import geometry_of
from .._odl.model import forward_of
from .._odl.scan import Scan, channels_of
from .._tomo.offset import Pairs
from .._tomo.orbit import orbit_of


def pairs_of(scan: Scan, channel: int) -> Pairs:
    """Of a cone beam, the row nearest to the plane of the source."""
    acquisition, measured = forward_of(scan.model).acquisition, channels_of(scan)[channel]
    rays = acquisition.rays[channel]
    orbit_of(rays)
    assert rays is not None
    if not geometry_of(scan.model.channels[channel]).det_partition.is_uniform:
        raise InputError("estimating the offset needs evenly spaced bins")
    data, good = (np.moveaxis(part, acquisition.bin_axes[channel], -1) for part in (measured.data, measured.good))
    if rays.heights:
        if np.ptp(rays.heights[0]) > 0:
            raise InputError("estimating the offset needs a circular orbit")
        data, good = (part[:, rays.central_row()] for part in (data, good))
    return Pairs(data, None if good.all() else good, rays)


def estimate_offset(scan: Scan) -> list[float]:
    """Each channel's detector offset in mm, estimated from the lines that a half turn or more measures twice.

    It is the value to give as `offset`, whatever offset the scan's model has now.
    """
    scan, offsets = scan if scan.slices is None else scan.slice(scan.slices // 2), []
    for n, rays in enumerate(forward_of(scan.model).acquisition.rays):
        with context(f"channel {n + 1}"):
            shift = pairs_of(scan, n).best_shift()[0]
        assert rays is not None
        offsets.append(float(rays.along_detector().mean()) + shift)
    return offsets


def lean_finding(stack: Scan) -> Finding | None:
    """Whether the axis wanders across the detector from the first slice of a stack to the last."""
    try:
        ends = [pairs_of(stack.slice(row), 0) for row in (0, (stack.slices or 1) - 1)]
        first, last = (pairs.best_shift()[0] for pairs in ends)
    except InputError:
        return None
    if abs(last - first) < ends[0].bin_size / 2:
        return None
    text = f"the offset changes by {last - first:.2g} mm from the first slice to the last, so the axis leans"
    return Finding("tilt", f'{text}; set tilt = "auto" under [detector]')
