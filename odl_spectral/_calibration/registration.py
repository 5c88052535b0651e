"""Finding and undoing a change of the object's pose between the scans of two channels.

Two spectra and two materials fit any pair of sinograms, so the residual does not show it: half a pixel of motion just
draws a bright and a dark line of bone along the skin. Each channel is therefore reconstructed alone, and the edges of
those images are matched. A pose changes only the rays, so no reading is interpolated.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import signal

from .._compute.arrays import blocks, fill_gaps
from .._errors import InputError
from .._findings import Finding
from .._model.acquisition import Acquisition
from .._model.equivalent import equivalent_paths, waterlike
from .._model.forward import ForwardModel
from .._preprocess.prepare import CleanScan
from .._scan.resampling import Binning, Selection
from .._scan.scan import ArrayScan
from .._statistics.likelihood import Likelihood
from .._tomo.fbp import fbp
from .._tomo.grid import Grid
from .._tomo.heights import height_ranges
from .._tomo.pose import Pose
from .._tomo.rays import Rays
from .edge_match import Match, match_edges

MISALIGNMENT = "misalignment"

# The images that are matched
_COARSEST = 48  # pixels across, on which the search starts
_FINEST = 256  # pixels across; more would take a noticeable share of a reconstruction's time
_FINEST_VOLUME = 96  # the same for a volume
_FEWEST_SLICES = 3
_MOST_SLICES = 48  # around the plane of the source, where filtered backprojection is at its best
_FEWEST = 32  # pixels across, below which there are too few edges
_BLUR = 1.2  # pixels, which hides the differences in sampling and sharpness between the channels
_RIM = 1.5  # pixels inside the scanned circle, in which backprojection is not to be trusted
_VIEWS_PER_PIXEL = 1.5  # across the image, which are enough

# What proves a misalignment
_LEAST_DISTANCE = 0.1  # pixels by which the edges move; beam hardening and scatter can mimic less
_LEAST_ERRORS = 6.0  # standard errors, that this distance must exceed
_LEAST_GAIN = 1.1  # by which the pose must lower the misfit of a typical edge
_SIDE_OF_OUTLINE = 0.25  # the share of the outline that counts as one of its sides
_RULED_OUT = 3.0  # standard errors: a coarse match that stays this far below the least distance ends the search


def align_channels(clean: CleanScan, may_move: bool) -> CleanScan:
    """Report the channels that see the object in another pose than the first. If `may_move`, also move their rays."""
    poses = estimate_poses(clean.scan)
    if not any(poses):
        return clean
    may_move = may_move and clean.scan.model.acquisition.can_change_grid
    findings = [*clean.findings, *_describe_poses(poses, clean.scan.model.grid.ndim, is_corrected=may_move)]
    if not may_move:
        return dataclasses.replace(clean, findings=findings)
    scan = dataclasses.replace(clean.scan, model=_move_rays(clean.scan.model, poses))
    return CleanScan(scan, Likelihood(scan), findings)


def estimate_poses(scan: ArrayScan) -> list[Pose | None]:
    """Return each channel's pose against the first channel's, or None where the data prove no difference."""
    model = scan.model
    poses: list[Pose | None] = [None] * len(model.channels)
    reference, *others = model.simultaneous_channels()
    is_volume = model.grid.ndim == 3
    if any(rays is None or rays.is_helical for rays in model.acquisition.rays):
        return poses
    if is_volume and not model.acquisition.is_cone_beam:
        return poses
    for group in others:
        try:
            pose = _estimate_pose(scan, scan.brightest_of(reference), scan.brightest_of(group))
        except InputError:  # a channel alone does not measure every line, or its orbit is no circle
            continue
        for channel in group:
            poses[channel] = pose
    return poses


def _estimate_pose(scan: ArrayScan, reference: int, channel: int) -> Pose | None:
    """Match the images of two channels at rising resolutions, and return the second one's pose if it is proven."""
    both_rays = [scan.model.acquisition.rays[own] for own in (reference, channel)]
    all_rays = [rays for rays in both_rays if rays is not None]
    grids = _grids(all_rays, finest_side=scan.model.grid.cell_sides.min())
    if not grids:
        return None
    least_distance = _LEAST_DISTANCE * grids[-1].cell_sides[0]
    match = None
    for grid in grids:
        first, second = (_reconstruct_alone(scan, own, grid) for own in (reference, channel))
        inside = _seen_by_all(all_rays, grid)
        starts = [Pose(), _shift_between(first * inside, second * inside, grid)] if match is None else [match.pose]
        matches = [match_edges(first, second, grid, inside, _BLUR, start) for start in starts]
        match = max(filter(None, matches), key=lambda found: found.gain, default=None)
        if match is not None and match.distance + _RULED_OUT * match.error < least_distance:
            return None
    return match.pose if match is not None and _is_proven(match, least_distance) else None


def _is_proven(match: Match, least_distance: float) -> bool:
    """Tell whether a pose is large enough to matter, and more than noise or any real object could mimic.

    Thin bone under the skin, or the cupping of a wrong spectrum, moves the outline too, but only one way. So either
    the outline must advance on one side and recede on another, or the inner edges must agree.
    """
    if match.distance < max(least_distance, _LEAST_ERRORS * match.error) or match.gain < _LEAST_GAIN:
        return False
    advancing = np.count_nonzero(match.outline > least_distance)
    receding = np.count_nonzero(match.outline < -least_distance)
    moves_both_ways = min(advancing, receding) > _SIDE_OF_OUTLINE * match.outline.size
    return bool(moves_both_ways or match.inner_gain > _LEAST_GAIN)


def _grids(all_rays: Sequence[Rays], finest_side: float) -> list[Grid]:
    """Return ever finer grids over the smallest circle that these rays scan, down to pixels of `finest_side` mm."""
    narrowest = min(all_rays, key=lambda rays: rays.scanned_radius)
    width = 2 * narrowest.scanned_radius
    fewest_bins = min(rays.shape[-1] for rays in all_rays)
    fewest_views = min(rays.view_count for rays in all_rays)  # on finer pixels, streaks would be matched as edges
    most = _FINEST_VOLUME if narrowest.is_cone else _FINEST
    finest = min(round(width / finest_side), fewest_bins, fewest_views, most)
    if finest < _FEWEST:
        return []

    grids = []
    halvings = max(math.floor(math.log2(finest / _COARSEST)), 0)
    for count in (round(finest / 2**halving) for halving in range(halvings, -1, -1)):
        side = width / count
        axes = tuple(centre + side * (np.arange(count) - (count - 1) / 2) for centre in narrowest.axis)
        if not narrowest.is_cone:
            grids.append(Grid(axes, np.full(2, side), np.dtype(float)))
        elif len(heights := _heights_seen_by_all(all_rays, side)) >= _FEWEST_SLICES:
            grids.append(Grid((*axes, heights), np.full(3, side), np.dtype("float32")))
    return grids


def _heights_seen_by_all(all_rays: Sequence[Rays], side: float) -> np.ndarray:
    """Return the heights of slices, `side` mm apart, of which all these cone beams see everything in every view."""
    lowest = -np.inf
    highest = np.inf
    for rays in all_rays:
        bottoms, tops = height_ranges(rays, rays.scanned_radius)
        lowest = max(lowest, tops[0].min())
        highest = min(highest, bottoms[0].max())
    count = min(max(int((highest - lowest) / side) + 1, 0), _MOST_SLICES)
    reach = side * (count - 1) / 2
    middle = np.clip(all_rays[0].source_heights[0], lowest + reach, highest - reach)
    return middle + np.linspace(-reach, reach, count)


def _reconstruct_alone(scan: ArrayScan, channel: int, grid: Grid) -> np.ndarray:
    """Return one channel's filtered backprojection, as the amount of water that would attenuate alike."""
    model = scan.model
    ray_set = model.acquisition.set_of_channel(channel)
    assert ray_set.rays is not None
    readings = scan.readings[channel]
    water = waterlike(model)

    cell = np.median(np.abs(np.diff(ray_set.rays.distances())))
    stride = max(int(ray_set.shape[0] / (_VIEWS_PER_PIXEL * grid.shape[0])), 1)
    selection = Selection(views=slice(None, None, stride))
    rows = 1
    if ray_set.rays.is_cone:
        row_height = np.abs(np.diff(ray_set.rays.row_positions)).mean() / ray_set.rays.magnification
        rows = max(int(grid.cell_sides[2] / row_height), 1)
    binning = Binning(bins=max(int(grid.cell_sides[0] / cell), 1), rows=rows)
    selected = selection.readings(readings)

    def binned_lengths(views: slice) -> np.ndarray:
        """Return the lengths of water behind some of the selected views."""
        paths = equivalent_paths(model.transmissions[channel], selected.data[views], water, len(model.materials))
        fill_gaps(paths[water : water + 1], selected.good[views])
        return binning.array(paths[water], grid.ndim)

    lengths = np.concatenate([binned_lengths(views) for views in blocks(selected.shape)])[None]
    has_readings = selected.good.any(axis=tuple(range(1, grid.ndim)), keepdims=True)
    fill_gaps(lengths, np.broadcast_to(has_readings, lengths.shape[1:]))
    rays = binning.ray_set(selection.ray_set(ray_set)).rays
    assert rays is not None
    return fbp(lengths, rays, grid, cutoff=None)[0]


def _seen_by_all(all_rays: Sequence[Rays], grid: Grid) -> np.ndarray:
    """Return the mask of the pixels that lie well inside the scanned circles of all these rays."""
    inside = np.ones(grid.shape, bool)
    for rays in all_rays:
        inside &= grid.distance_from(rays.axis) < rays.scanned_radius - _RIM * grid.cell_sides[0]
    return inside


def _shift_between(first: np.ndarray, second: np.ndarray, grid: Grid) -> Pose:
    """Return the shift by whole pixels at which two images overlap most, which is a start for a large motion."""
    overlaps = signal.correlate(second - second.mean(), first - first.mean(), mode="same")
    peak = np.array(np.unravel_index(overlaps.argmax(), overlaps.shape))
    x, y, *z = ((peak - np.array(grid.shape) // 2) * grid.cell_sides).tolist()
    return Pose(shift=(x, y), rise=z[0] if z else 0.0)


def _move_rays(model: ForwardModel, poses: Sequence[Pose | None]) -> ForwardModel:
    """Return the model in which each channel's rays cross the image as they crossed the object in its pose."""
    old = model.acquisition
    keys = list(zip(old.set_of, poses, strict=True))
    distinct = list(dict.fromkeys(keys))
    sets = []
    for number, pose in distinct:
        ray_set = old.sets[number]
        assert ray_set.rays is not None
        sets.append(ray_set if pose is None else dataclasses.replace(ray_set, rays=pose.rays_in_image(ray_set.rays)))
    acquisition = Acquisition(old.grid, sets, [distinct.index(key) for key in keys])
    return ForwardModel(acquisition, model.materials, model.channels)


def _describe_poses(poses: Sequence[Pose | None], rank: int, is_corrected: bool) -> list[Finding]:
    """Return a finding for each distinct pose, with the lines of a scan file that state it."""
    findings = []
    for pose in dict.fromkeys(filter(None, poses)):
        numbers = [str(number) for number, own in enumerate(poses, start=1) if own == pose]
        who = f"channel {numbers[0]} sees" if len(numbers) == 1 else f"channels {', '.join(numbers)} see"
        shift = ", ".join(f"{mm:z.3g}" for mm in (*pose.shift, pose.rise)[:rank])
        keys = f"shift = [{shift}], turn = {np.degrees(pose.turn):z.3f} and scale = {pose.scale:.5f}"
        fate = "That is undone" if is_corrected else "That draws false material along all edges"
        text = f"{who} the object in another pose than channel 1. {fate}; to state it, give {keys} under [[channel]]"
        findings.append(Finding(MISALIGNMENT, text, is_corrected))
    return findings
