"""Common mistakes in describing a scan. Each is tested on the readings, and named with the line to change."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._compute.arrays import sample_slice
from .._errors import InputError
from .._findings import Finding
from .._model.forward import ForwardModel
from .._physics.detectors import seems_transposed
from .._physics.materials import Material, is_contrast_agent
from .._preprocess.reach import Reach
from .._scan.readings import Readings
from .._scan.scan import ArrayScan
from .._statistics.cramer_rao import CramerRaoBound, undetermined_message
from .._statistics.nested_thresholds import noise_correlation
from .._tomo.offset import ConjugateRays
from .._tomo.orbit import TURN
from .._tomo.rays import Rays
from .alignment import conjugate_rays
from .unphysical import find_repeated_readings

BIN_BY_VIEW = (
    "the first and last views are empty and the outermost bins are not, so the data seem to be stored as [bin, view]; "
    'write data = {file = "...", axes = ["bin", "view"]}, and correct bins and the step of the angles'
)
UNCALIBRATED = "the spectrum is not calibrated, and all values depend on it; see odl-spectral calibrate"

# The offset and the direction of rotation
_BETTER = 0.5  # of the mismatch between the two readings of each line, that another geometry must stay below
_MATCHED = 0.05  # a mismatch above this is none that geometry alone explains
HARMLESS_SHIFT = 0.3  # bins; a smaller error of the offset does no visible harm
_OFFSET_DIGITS = 2  # after the first digit of the bin size, to which an offset is suggested
_ROUNDING_DECIMALS = 9  # of a mm, beyond which the stated offset is rounding error

# Transposed data
_EMPTY_VIEW = 0.15  # of the deepest mean over a view, below which a view is empty
_FULL_BIN = 0.5  # of the deepest mean over a bin, above which a bin sees the object

# Units
_TOO_DENSE = 2.5  # times the densest basis material: no object is so on average
_TOO_DENSE_FOR_BONE = 6.5  # times the lightest: bone at a low voltage stays below it, and water measured in cm does not
_TOO_LIGHT = 0.004  # times the lightest basis material: no object is so on average

# Cumulative counts
_SHARED_NOISE = 0.3  # correlation between two windows' noise; charge sharing gives up to half of this
_TESTED_PAIRS = 3  # of neighbouring windows, from the lowest up

# Limited angles
_HARMLESS_GAP = 15  # degrees, that the prior fills without harm
_LEAST_COVER = np.radians(2)  # on each side, that a view covers however close the next one is
_MOST_COVER = np.radians(60)  # and however far
_ANGLE_DECIMALS = 6  # of a radian, to which views of the same angle agree

# The thickest parts of the object
_DEEPEST = 0.95  # the quantile of the readings that stands for the deepest shadow
_BEYOND_SLABS = 1.1  # times the deepest reading of a calibration, up to which it is trusted
_LOWEST_FLOOR = 1  # in -ln transmission: a fainter shadow is not tested for a floor
_STARVED = 30  # counts, whose noise hides any floor
_IN_OBJECT = 0.1  # of the deepest shadow, above which a ray passes through the object
_NEAR_FLOOR = 0.02  # of the deepest shadow: so close to it lies a fifth of a cylinder's shadow...
_ON_THE_FLOOR = 0.4  # ...and never this much of any object's
_SAMPLED_VIEWS = 90  # at least, if the scan has so many
_SAMPLED_ROWS = 32  # at most
_AVERAGED_BINS = 3  # to lessen the noise


def find_likely_mistakes(scan: ArrayScan, precision: CramerRaoBound, reach: Reach) -> list[Finding]:
    """Return the mistakes that the description of one slice or volume seems to have."""
    materials = scan.model.materials
    wrong_units = _describe_wrong_units(materials, precision)
    texts = {
        "transposed data": BIN_BY_VIEW if seems_bin_by_view(scan.readings[0].data) else None,
        "units": wrong_units,
        "cumulative counts": _describe_cumulative_counts(scan),
        "transposed matrix": _describe_transposed_matrix(scan.model),
        "limited angles": _describe_limited_angles(scan.model),
        "beyond the slabs": _describe_thin_slabs(scan),
        "floor": None if reach.is_truncated else _describe_floor(scan.readings),
        "undetermined material": None if wrong_units else undetermined_message(materials, precision),
    }
    findings = [Finding(kind, text) for kind, text in texts.items() if text]
    first = [find_repeated_readings(scan), find_wrong_geometry(scan)]  # these may be the cause of the others
    return [*filter(None, first), *findings]


class _BetterGeometry(NamedTuple):
    """The direction, and the `shift` of the detector in mm from its stated `offset`, with which opposite rays agree."""

    is_reversed: bool
    offset: float
    shift: float
    bin_size: float


def find_wrong_geometry(scan: ArrayScan) -> Finding | None:
    """Report the first channel whose opposite rays agree far better with another direction or offset.

    The focal spot may move between the scans at two voltages, so each of those is tested.
    """
    tested: dict[int, _BetterGeometry | None] = {}
    for group in scan.model.simultaneous_channels():
        channel = scan.brightest_of(group)
        rays = scan.model.acquisition.rays[channel]
        if rays is not None:
            with contextlib.suppress(InputError):  # no line is measured twice
                tested[channel] = _compare_geometries(conjugate_rays(scan, channel), rays)

    for channel, better in tested.items():
        if better is None:
            continue
        is_common = all(tested.values())
        is_one_geometry = is_common and len(scan.model.acquisition.sets) == 1
        where = "" if is_one_geometry else f" of channel {channel + 1}"
        return _direction_finding(better, where) if better.is_reversed else _offset_finding(better, where, is_common)
    return None


def _compare_geometries(pairs: ConjugateRays, rays: Rays) -> _BetterGeometry | None:
    """Return a better direction or offset for these rays, if there is one."""
    harmless = HARMLESS_SHIFT * pairs.bin_size
    as_stated = pairs.mismatch(0.0)
    # A search is worth its time only if a step to either side, or the other direction, is any better.
    nearby = min(pairs.mismatch(0.0, -1) / _BETTER, pairs.mismatch(harmless), pairs.mismatch(-harmless))
    if as_stated <= nearby and as_stated < _MATCHED:
        return None

    shift, mismatch = pairs.best_shift(1)
    offset = float(rays.along_detector().mean())
    if not rays.parallel:  # there the other direction only mirrors the image
        reversed_shift, reversed_mismatch = pairs.best_shift(-1)
        if reversed_mismatch < min(_BETTER * mismatch, _MATCHED):
            return _BetterGeometry(True, offset, reversed_shift, pairs.bin_size)
    if abs(shift) > harmless and mismatch < min(_BETTER * as_stated, _MATCHED):
        return _BetterGeometry(False, offset, shift, pairs.bin_size)
    return None


def _direction_finding(better: _BetterGeometry, where: str) -> Finding:
    """Report that the stage turns the other way, with the offset in mm if that must change as well."""
    is_shifted = abs(better.shift) > HARMLESS_SHIFT * better.bin_size
    also = f", and offset = {better.offset + better.shift:.3g}" if is_shifted else ""
    return Finding(
        "direction",
        f"the direction of rotation{where} seems to be the other one. Negate the angles{also}; if the image is "
        "then mirrored, leave the angles and set reverse = true under [detector] instead",
    )


def _offset_finding(better: _BetterGeometry, where: str, is_common: bool) -> Finding:
    """Report that the detector is not at its stated offset, in all channels if that `is_common` or else in one."""
    stated = round(better.offset, _ROUNDING_DECIMALS)
    decimals = _OFFSET_DIGITS - int(np.floor(np.log10(better.bin_size)))
    found = f"{round(stated + better.shift, decimals):z.6g}"
    if is_common:
        advice = f'set offset = {found} or "auto" under [detector]'
    else:
        advice = f'set detector.offset = {found} under its [[channel]], or offset = "auto" under [detector]'
    return Finding("offset", f"the detector offset{where} seems to be {found} mm, not {stated:z.3g}; {advice}")


def seems_bin_by_view(data: np.ndarray) -> bool:
    """Tell whether -ln transmissions that should be ``[view, (row,) bin]`` seem to have views and bins swapped.

    Every view sees the object, while the bins at both ends may see only air.
    """
    by_view = data.mean(axis=tuple(range(1, data.ndim)))
    by_bin = data.mean(axis=tuple(range(data.ndim - 1)))
    are_end_views_empty = np.abs(by_view[[0, -1]]).max() < _EMPTY_VIEW * by_view.max()
    are_all_bins_full = by_bin.min() > _FULL_BIN * by_bin.max()
    return bool(are_end_views_empty and are_all_bins_full)


def _describe_wrong_units(materials: Sequence[Material], precision: CramerRaoBound) -> str | None:
    """Say so if the object would be far denser or lighter than its materials, as when lengths are not in mm."""
    levels = precision.levels  # the amount of each material that attenuates as the object does
    bulk = [number for number, material in enumerate(materials) if not is_contrast_agent(material)]
    if not bulk or not levels.any():
        return None
    densest = min(bulk, key=lambda number: levels[number])
    lightest = max(bulk, key=lambda number: levels[number])
    if levels[densest] > _TOO_DENSE and levels[lightest] > _TOO_DENSE_FOR_BONE:
        nearest = densest
        unit = "cm or m"
    elif levels[lightest] < _TOO_LIGHT and precision.has_clear_shadow:
        nearest = lightest
        unit = "µm"
    else:
        return None
    return (
        f"the object would attenuate {levels[nearest]:.2g} times as much as solid '{materials[nearest].name}', so the "
        f"unit of the lengths may be {unit}. Give bin_size, pixel_size and the distances in mm, or add the object's "
        "material to materials"
    )


def _describe_cumulative_counts(scan: ArrayScan) -> str | None:
    """Say so if two energy windows that are stated not to overlap share their noise."""
    acquisition = scan.model.acquisition
    for number, ray_set in enumerate(acquisition.sets):
        windows = []
        for channel in acquisition.channels_of(number):
            window = scan.model.channels[channel].detector.window
            if window:
                windows.append((window, channel))
        neighbours = itertools.islice(itertools.pairwise(sorted(windows)), _TESTED_PAIRS)

        for (low_window, low), (high_window, high) in neighbours:
            if low_window[1] > high_window[0]:
                continue
            correlation = noise_correlation(
                scan.readings[low].as_transmission(), scan.readings[high].as_transmission(), ray_set.bin_axis
            )
            if correlation > _SHARED_NOISE:
                return (
                    f"channels {low + 1} and {high + 1} count the same photons, so these seem to be cumulative counts "
                    f"above each threshold; write window = [{low_window[0]:g}, inf], and likewise for the others"
                )
    return None


def _describe_transposed_matrix(model: ForwardModel) -> str | None:
    """Say so if a detector's response matrix seems to be transposed."""
    for number, channel in enumerate(model.channels, start=1):
        if channel.detector.matrix is not None and seems_transposed(channel.detector.matrix):
            return (
                f"the response matrix of channel {number} seems to be transposed; "
                'give it as [detected, incident], or say axes = ["incident", "detected"]'
            )
    return None


def _describe_limited_angles(model: ForwardModel) -> str | None:
    """Say so unless lines through the axis are measured in every direction, by as many spectra as materials."""
    directions = np.radians(np.arange(180) + 0.5)  # one for each degree
    spectra_counts = np.zeros(len(directions))
    for rays in model.acquisition.rays:
        if rays is None:
            return None
        spectra_counts += _is_measured(directions, rays)

    needed = min(len(model.materials), len(model.spectra))
    missing = np.count_nonzero(spectra_counts < needed)
    if missing <= _HARMLESS_GAP:
        return None
    what = "not measured" if needed == 1 else f"measured by fewer than {needed} spectra"
    return (
        f"the views cannot determine the images: {missing}° of the 180° of directions are {what}. Edges along those, "
        "and the materials behind them, come from the prior, so do not trust the values of small or dense parts"
    )


def _is_measured(directions: np.ndarray, rays: Rays) -> np.ndarray:
    """Tell for each direction in radians whether some view's central ray is within a usual angular step of it."""
    x, y = (rays.source if rays.parallel else rays.axis - rays.source).T
    angles = np.unique(np.round(np.arctan2(y, x) % TURN, _ANGLE_DECIMALS))
    steps = np.sort(np.diff(angles, append=angles[0] + TURN))
    upper_quartile = max(len(steps) * 3 // 4 - 1, 0)  # which is not the gap that a short scan leaves
    cover = np.clip(steps[upper_quartile], _LEAST_COVER, _MOST_COVER)
    between_lines = np.abs((directions[:, None] - angles + np.pi / 2) % np.pi - np.pi / 2)
    return between_lines.min(axis=1) <= cover


def _describe_thin_slabs(scan: ArrayScan) -> str | None:
    """Say so if the object is thicker than the slabs on which a channel was calibrated."""
    for number, (channel, readings) in enumerate(zip(scan.model.channels, scan.readings, strict=True), start=1):
        if channel.calibration is None or not channel.calibration.deepest:
            continue
        slab_depth = channel.calibration.deepest
        views = sample_slice(readings.shape)
        depth = np.quantile(readings.data[views][readings.good[views]], _DEEPEST)
        if depth > _BEYOND_SLABS * slab_depth:
            return (
                f"the object is thicker than the slabs of the calibration: channel {number} reads {depth:.2g}, and "
                f"they reach {slab_depth:.2g}. Its values are extrapolated; calibrate with thicker slabs"
            )
    return None


def _describe_floor(channels: Sequence[Readings]) -> str | None:
    """Say so if a channel's attenuation levels off.

    No object whose shadow the detector holds is as thick along so many of its rays as along the darkest.
    """
    for number, readings in enumerate(channels, start=1):
        data = _sample_good_readings(readings)
        depth = float(np.quantile(data, _DEEPEST)) if data.size else 0.0
        is_starved = readings.photons is not None and np.median(readings.photons) * np.exp(-depth) < _STARVED
        if depth <= _LOWEST_FLOOR or is_starved:
            continue
        through_object = data[data > _IN_OBJECT * depth]
        if np.mean(through_object > (1 - _NEAR_FLOOR) * depth) > _ON_THE_FLOOR:
            return (
                f"the readings of channel {number} level off at -ln transmission = {depth:.2g}, so thick parts will be "
                "too light. Check the dark level, and whether the readings were clipped; scatter needs a calibration"
            )
    return None


def _sample_good_readings(readings: Readings) -> np.ndarray:
    """Return the good -ln transmissions of some views and rows as one vector, each averaged with its neighbours."""
    views = slice(None, None, max(1, readings.shape[0] // _SAMPLED_VIEWS))
    rows = [slice(None, None, 1 + count // _SAMPLED_ROWS) for count in readings.shape[1:-1]]
    sample = (views, *rows)
    return ndimage.uniform_filter1d(readings.data[sample], _AVERAGED_BINS, axis=-1)[readings.good[sample]]
