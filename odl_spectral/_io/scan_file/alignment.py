"""The detector's tilt and offset, which are estimated from the readings where a scan file says "auto"."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._diagnostics.mistakes import BIN_BY_VIEW, HARMLESS_SHIFT, seems_bin_by_view
from ..._errors import InputError, context
from ..._odl.geometry_rays import rays_of
from ..._preprocess.tilt import Tilt, estimate_tilt
from ..._tomo.offset import ConjugateRays
from ..._tomo.rays import Rays
from .channel_plan import ChannelPlan
from .geometry_tables import AUTO
from .pose_keys import StatedPose
from .source import ChannelFiles

_FEWEST_TILTED_ROWS = 4  # between which readings can be turned upright


def _rays_without_pose(plan: ChannelPlan) -> Rays:
    """Return a channel's rays in the scanner's own frame, in which its tilt and its offset are stated."""
    return rays_of(dataclasses.replace(plan, pose=StatedPose()).build_geometry())


def settle_tilt(plan: ChannelPlan) -> ChannelPlan:
    """Return the plan with files that give upright readings, if the scan file states a tilt or asks for one."""
    if plan.cells.tilt is None:
        return plan
    row_count = plan.data.shape[1]
    if row_count < _FEWEST_TILTED_ROWS or plan.cells.shape == "curved":
        raise InputError("tilt needs a flat detector with at least four rows")

    rays = _rays_without_pose(plan)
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


def settle_offsets(plans: Sequence[ChannelPlan]) -> list[ChannelPlan]:
    """Return the plans with a number in the place of each automatic offset."""
    estimates = {plan: _estimate_offset(plan) for plan in plans if plan.cells.offset == AUTO}
    sharing = {plan: mm for plan, mm in estimates.items() if plan.shares_offset}
    if sharing:
        estimates |= _pool_offsets(sharing)
    return [
        dataclasses.replace(plan, cells=dataclasses.replace(plan.cells, offset=estimates.get(plan, plan.cells.offset)))
        for plan in plans
    ]


def _pool_offsets(estimates: dict[ChannelPlan, float]) -> dict[ChannelPlan, float]:
    """Give the channels of one detector their mean offset, so that they still share their rays.

    The focal spot may move when the tube's setting changes. So if the sources disagree, each keeps its own mean.
    """
    of_its_source = {}
    for plan in estimates:
        same_source = [mm for other, mm in estimates.items() if other.section["spectrum"] == plan.section["spectrum"]]
        of_its_source[plan] = sum(same_source) / len(same_source)
    mean = sum(estimates.values()) / len(estimates)
    agree = all(abs(mm - mean) < HARMLESS_SHIFT * plan.cells.bin_size for plan, mm in of_its_source.items())
    return dict.fromkeys(estimates, mean) if agree else of_its_source


def _estimate_offset(plan: ChannelPlan) -> float:
    """Return the offset in mm at which opposite rays of a channel's middle row agree best."""
    with context(f'{plan.name}: offset = "auto"'):
        readings = plan.files.read_row(plan.data.shape[1] // 2)
        if plan.geometry.pitch:
            raise InputError("estimating the offset needs a circular orbit")
        if seems_bin_by_view(readings.data):
            raise InputError(BIN_BY_VIEW)
        rays_without_offset = _rays_without_pose(plan)
        offset, _ = ConjugateRays(readings.data, readings.mask, rays_without_offset).best_shift()
        return offset
