"""Common mistakes in describing a scan. Each is tested on the readings, and named with the line to change."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._compute.arrays import sample_slice
from .._errors import InputError
from .._findings import Finding
from .._model.forward import ForwardModel
from .._physics.detectors import seems_transposed
from .._physics.materials import Material, is_contrast_agent
from .._preprocess.field import Reach
from .._scan.readings import Readings
from .._scan.scan import ArrayScan
from .._statistics.information import Precision, undetermined_message
from .._statistics.noise import noise_correlation
from .._tomo.orbit import TURN
from .alignment import conjugate_rays

_BETTER = 0.5  # of the mismatch between the two readings of each line, that another geometry must stay below
_MATCHED = 0.05  # a mismatch above this is none that geometry alone explains
_OFF = 0.3  # bins; a smaller error of the offset does no visible harm
_DENSER, _LIGHTER = 2.5, 0.004  # than the densest and the lightest basis material: no object is so on average
_SLIP = 6.5  # times the lightest: bone at a low voltage stays below it, and water measured in cm does not
_SHARED = 0.3  # correlation between two windows' noise; charge sharing gives up to half of this
_MISSING = 15  # degrees, that the prior fills without harm
_LEVEL, _ON_THE_FLOOR = 0.02, 0.4  # so close to its deepest lies a fifth of a cylinder's shadow, and never this much
_BEYOND = 1.1
_EMPTY, _FULL = 0.15, 0.5  # of the deepest mean over a view, and over a bin
_STARVED = 30  # counts, whose noise hides any floor

BIN_BY_VIEW = (
    "the first and last views are empty and the outermost bins are not, so the data seem to be stored as [bin, view]; "
    'write data = {file = "...", axes = ["bin", "view"]}, and correct bins and the step of the angles'
)
UNCALIBRATED = "the spectrum is not calibrated, and all values depend on it; see odl-spectral calibrate"


def likely_mistakes(scan: ArrayScan, known: Precision, reach: Reach) -> list[Finding]:
    """For one slice or volume."""
    units, first = _units(scan.model.materials, known), scan.readings[0]
    texts = {
        "transposed data": BIN_BY_VIEW if seems_bin_by_view(first.data) else None,
        "units": units,
        "cumulative counts": _cumulative(scan),
        "transposed matrix": _transposed(scan),
        "limited angles": _coverage(scan.model),
        "beyond the slabs": _thicker_than_slabs(scan),
        "floor": None if reach.is_truncated else _floor(scan.readings),
        "undetermined material": None if units else undetermined_message(scan.model.materials, known),
    }
    return [*filter(None, [_geometry(scan)]), *(Finding(kind, text) for kind, text in texts.items() if text)]


def seems_bin_by_view(g: np.ndarray) -> bool:
    """Of -ln transmissions. Every view sees the object, while the bins at both ends may see only air."""
    by_view, by_bin = g.mean(axis=tuple(range(1, g.ndim))), g.mean(axis=tuple(range(g.ndim - 1)))
    are_empty = np.abs(by_view[[0, -1]]).max() < _EMPTY * by_view.max()
    return bool(are_empty and by_bin.min() > _FULL * by_bin.max())


def _coverage(model: ForwardModel) -> str | None:
    """Lines through the axis must be measured in every direction, by as many spectra as there are materials."""
    directions, counts = np.radians(np.arange(180) + 0.5), np.zeros(180)
    for rays in model.acquisition.rays:
        if rays is None:
            return None
        x, y = (rays.source if rays.parallel else rays.axis - rays.source).T
        angles = np.unique(np.round(np.arctan2(y, x) % TURN, 6))
        step = np.sort(np.diff(angles, append=angles[0] + TURN))[len(angles) * 3 // 4 - (len(angles) > 1)]
        apart = np.abs((directions[:, None] - angles + np.pi / 2) % np.pi - np.pi / 2).min(axis=1)
        counts += apart <= np.clip(step, np.radians(2), np.radians(60))
    needed = min(len(model.materials), len(model.spectra))
    if (missing := np.count_nonzero(counts < needed)) <= _MISSING:
        return None
    what = "not measured" if needed == 1 else f"measured by fewer than {needed} spectra"
    return (
        f"the views cannot determine the images: {missing}° of the 180° of directions are {what}. Edges along those, "
        "and the materials behind them, come from the prior, so do not trust the values of small or dense parts"
    )


def _thicker_than_slabs(scan: ArrayScan) -> str | None:
    for n, (channel, readings) in enumerate(zip(scan.model.channels, scan.readings, strict=True)):
        if channel.calibration is not None and (deepest := channel.calibration.deepest):
            views = sample_slice(readings.data.shape)
            if (depth := np.quantile(readings.data[views][readings.good[views]], 0.95)) > _BEYOND * deepest:
                return (
                    f"the object is thicker than the slabs of the calibration: channel {n + 1} reads {depth:.2g}, and "
                    f"they reach {deepest:.2g}. Its values are extrapolated; calibrate with thicker slabs"
                )
    return None


def _floor(channels: Sequence[Readings]) -> str | None:
    """No object whose shadow the detector holds is as thick along a third of its rays as along the darkest."""
    for n, channel in enumerate(channels):
        shape = channel.data.shape
        some = slice(None, None, max(1, shape[0] // 90)), *(slice(None, None, 1 + rows // 32) for rows in shape[1:-1])
        g = ndimage.uniform_filter1d(channel.data[some], 3, axis=-1)[channel.good[some]]
        top = float(np.quantile(g, 0.95)) if g.size else 0.0
        is_starved = channel.photons is not None and np.median(channel.photons) * np.exp(-top) < _STARVED
        if top > 1 and not is_starved and np.mean(g[g > 0.1 * top] > (1 - _LEVEL) * top) > _ON_THE_FLOOR:
            return (
                f"the readings of channel {n + 1} level off at -ln transmission = {top:.2g}, so thick parts will be "
                "too light. Check the dark level, and whether the readings were clipped; scatter needs a calibration"
            )
    return None


def _geometry(scan: ArrayScan) -> Finding | None:
    acquisition = scan.model.acquisition
    for ray_set in range(len(acquisition.sets)):
        channel = scan.brightest_channel(ray_set)
        rays, where = acquisition.rays[channel], f" of channel {channel + 1}" * (len(acquisition.sets) > 1)
        try:
            pairs = conjugate_rays(scan, channel)
            given = pairs.mismatch(0.0)
            # A search is worth its time only if a step to either side, or the other direction, is any better.
            near = min(
                pairs.mismatch(0.0, -1) / _BETTER, *(pairs.mismatch(side * _OFF * pairs.bin_size) for side in (1, -1))
            )
            if rays is None or (given <= near and given < _MATCHED):
                continue
            (shift, same), (other_shift, other) = (
                pairs.best_shift(1),
                pairs.best_shift(-1) if not rays.parallel else (0.0, np.inf),
            )
        except InputError:  # no line is measured twice
            continue
        if other < min(_BETTER * same, _MATCHED):
            also = f", and offset = {rays.along_detector().mean() + other_shift:.3g}" * bool(
                abs(other_shift) > _OFF * pairs.bin_size
            )
            return Finding(
                "direction",
                f"the direction of rotation{where} seems to be the other one. Negate the angles{also}; if the image is "
                "then mirrored, leave the angles and set reverse = true under [detector] instead",
            )
        if abs(shift) > _OFF * pairs.bin_size and same < min(_BETTER * given, _MATCHED):
            offset = round(float(rays.along_detector().mean()), 9)
            shift = round(offset + shift, 2 - int(np.log10(pairs.bin_size) // 1)) - offset
            return Finding(
                "offset",
                f"the detector offset{where} seems to be {offset + shift:z.6g} mm, not {offset:z.3g}; "
                f'set offset = {offset + shift:z.6g} or "auto" under [detector]',
            )
    return None


def _units(materials: Sequence[Material], known: Precision) -> str | None:
    bulk = [n for n, material in enumerate(materials) if not is_contrast_agent(material)]
    if not bulk or not known.levels.any():
        return None
    densest, lightest = (pick(bulk, key=lambda n: known.levels[n]) for pick in (min, max))
    if known.levels[densest] > _DENSER and known.levels[lightest] > _SLIP:
        name, level, slip = materials[densest].name, known.levels[densest], "cm or m"
    elif known.levels[lightest] < _LIGHTER and known.is_plain:
        name, level, slip = materials[lightest].name, known.levels[lightest], "µm"
    else:
        return None
    return (
        f"the object would attenuate {level:.2g} times as much as solid '{name}', so the unit of the lengths may be "
        f"{slip}. "
        "Give bin_size, pixel_size and the distances in mm, or add the object's material to materials"
    )


def _cumulative(scan: ArrayScan) -> str | None:
    model, channels = scan.model, scan.readings
    for ray_set, rays in enumerate(model.acquisition.sets):
        windows = {
            n: window
            for n in model.acquisition.channels_of(ray_set)
            if (window := scan.model.channels[n].detector.window)
        }
        for low, high in list(itertools.pairwise(sorted(windows, key=windows.__getitem__)))[:3]:
            if (
                windows[low][1] <= windows[high][0]
                and noise_correlation(channels[low].as_transmission(), channels[high].as_transmission(), rays.bin_axis)
                > _SHARED
            ):
                return (
                    f"channels {low + 1} and {high + 1} count the same photons, so these seem to be cumulative "
                    "counts above "
                    f"each threshold; write window = [{windows[low][0]:g}, inf], and likewise for the others"
                )
    return None


def _transposed(scan: ArrayScan) -> str | None:
    for n, channel in enumerate(scan.model.channels):
        if channel.detector.matrix is not None and seems_transposed(channel.detector.matrix):
            return (
                f"the response matrix of channel {n + 1} seems to be transposed; "
                'give it as [detected, incident], or say axes = ["incident", "detected"]'
            )
    return None
