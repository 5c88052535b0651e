"""The detector's tilt and offset, which are estimated from the readings where a scan file says "auto"."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._diagnostics.mistakes import BIN_BY_VIEW, seems_bin_by_view
from ..._errors import InputError, context
from ..._odl.geometry_rays import rays_of
from ..._preprocess.tilt import Tilt, estimate_tilt
from ..._tomo.offset import ConjugateRays
from .channel_plan import ChannelPlan
from .geometry_tables import AUTO
from .pose_keys import StatedPose
from .source import ChannelFiles

_FEWEST_TILTED_ROWS = 4  # between which readings can be turned upright


def settle_tilt(plan: ChannelPlan) -> ChannelPlan:
    """Return the plan with files that give upright readings, if the scan file states a tilt or asks for one."""
    if plan.cells.tilt is None:
        return plan
    row_count = plan.data.shape[1]
    if row_count < _FEWEST_TILTED_ROWS or plan.cells.shape == "curved":
        raise InputError("tilt needs a flat detector with at least four rows")

    rays = rays_of(dataclasses.replace(plan, pose=StatedPose()).build_geometry())
    if rays.is_cone:
        row_positions = rays.row_positions
    else:  # the cells of a stack are taken to be square
        row_spacing = plan.cells.row_size or plan.cells.bin_size
        row_positions = (np.arange(row_count) - (row_count - 1) / 2) * row_spacing

    def tilt_files(angle: float) -> ChannelFiles:
        """Return the channel's files as those of a detector that is turned by this angle in radians."""
        tilt = Tilt(angle, rays.along_detector(), row_positions) if angle else None
        return dataclasses.replace(plan.files, tilt=tilt)

    def find_shift(angle: float, row: int) -> tuple[float, float]:
        """Return the detector's best shift in mm for one row under this tilt, and the mismatch that is left."""
        readings = tilt_files(angle).read_row(row)
        return ConjugateRays(readings.data, readings.mask, rays).best_shift()

    if plan.cells.tilt != AUTO:
        angle = np.radians(plan.cells.tilt)
    elif rays.is_helical:
        raise InputError('tilt = "auto" needs a circular orbit')
    else:
        angle = estimate_tilt(row_positions, find_shift)
    return dataclasses.replace(plan, files=tilt_files(angle))


def estimate_shared_offset(plans: Sequence[ChannelPlan]) -> float:
    """Return the mean estimate in mm of the channels that share an automatic offset, or 0 if none does.

    One detector has one offset, and its channels then still share their rays.
    """
    estimates = [_estimate_offset(plan) for plan in plans if plan.shares_offset]
    return sum(estimates) / len(estimates) if estimates else 0.0


def settle_offset(plan: ChannelPlan, shared_offset: float) -> ChannelPlan:
    """Return the plan with a number in the place of an automatic offset: the shared one, or its own estimate."""
    if plan.cells.offset != AUTO:
        return plan
    offset = shared_offset if plan.shares_offset else _estimate_offset(plan)
    return dataclasses.replace(plan, cells=dataclasses.replace(plan.cells, offset=offset))


def _estimate_offset(plan: ChannelPlan) -> float:
    """Return the offset in mm at which opposite rays of a channel's middle row agree best."""
    with context(f'{plan.name}: offset = "auto"'):
        readings = plan.files.read_row(plan.data.shape[1] // 2)
        if plan.geometry.pitch:
            raise InputError("estimating the offset needs a circular orbit")
        if seems_bin_by_view(readings.data):
            raise InputError(BIN_BY_VIEW)
        rays_without_offset = rays_of(dataclasses.replace(plan, pose=StatedPose()).build_geometry())
        offset, _ = ConjugateRays(readings.data, readings.mask, rays_without_offset).best_shift()
        return offset
