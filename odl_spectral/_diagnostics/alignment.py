"""Where the axis of rotation is, as the lines that a scan measures twice show it."""

import numpy as np

from .._errors import InputError, context
from .._findings import Finding
from .._scan.scan import ArrayScan
from .._tomo.offset import ConjugateRays
from .._tomo.orbit import orbit_of


def conjugate_rays(scan: ArrayScan, channel: int) -> ConjugateRays:
    """Pair up a channel's readings of the same lines. Of a cone beam, the row nearest the source's plane is used."""
    ray_set = scan.model.acquisition.set_of_channel(channel)
    rays = ray_set.rays
    orbit_of(rays)  # refuses anything but a circle
    assert rays is not None
    spacings = np.diff(rays.along_detector())
    if not np.allclose(spacings, spacings[:1]):
        raise InputError("estimating the offset needs evenly spaced bins")

    data = np.moveaxis(scan.readings[channel].data, ray_set.bin_axis, -1)
    good = np.moveaxis(scan.readings[channel].good, ray_set.bin_axis, -1)
    if rays.is_cone:
        if rays.is_helical:
            raise InputError("estimating the offset needs a circular orbit")
        data = data[:, rays.central_row()]
        good = good[:, rays.central_row()]
    return ConjugateRays(data, None if good.all() else good, rays)


def estimate_offsets(scan: ArrayScan) -> list[float]:
    """Return the offset in mm that each channel's detector seems to have."""
    offsets = []
    for channel, rays in enumerate(scan.model.acquisition.rays):
        with context(f"channel {channel + 1}"):
            shift, _ = conjugate_rays(scan, channel).best_shift()
        assert rays is not None
        offsets.append(float(rays.along_detector().mean()) + shift)
    return offsets


def lean_finding(first_slice: ArrayScan, last_slice: ArrayScan) -> Finding | None:
    """Report an axis that wanders by half a bin or more from the first slice of a stack to the last."""
    try:
        first = conjugate_rays(first_slice, 0)
        last = conjugate_rays(last_slice, 0)
        wander = last.best_shift()[0] - first.best_shift()[0]
    except InputError:  # no line is measured twice
        return None
    if abs(wander) < first.bin_size / 2:
        return None
    text = f"the offset changes by {wander:.2g} mm from the first slice to the last, so the axis leans"
    return Finding("tilt", f'{text}; set tilt = "auto" under [detector]')
