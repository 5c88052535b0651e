"""Common mistakes in describing a scan. Each is tested on the readings, and named with the line to change."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._model.information import Precision, undetermined_message
from .._model.noise import noise_correlation
from .._operators.model import forward_of
from .._physics.detectors import seems_transposed
from .._physics.materials import Material, is_contrast_agent
from .alignment import pairs_of
from .scan import Scan, brightest, channels_of

_BETTER = 0.5  # of the mismatch between the two readings of each line, that another geometry must stay below
_MATCHED = 0.05  # a mismatch above this is none that geometry alone explains
_OFF = 0.3  # bins; a smaller error of the offset does no visible harm
_DENSER, _LIGHTER = 2.5, 0.004  # than the densest and the lightest basis material: no object is so on average
_SHARED = 0.3  # correlation between two windows' noise; charge sharing gives up to half of this

UNCALIBRATED = "the spectrum is not calibrated, and all values depend on it; see odl-spectral calibrate"


def likely_mistakes(scan: Scan, known: Precision) -> list[str]:
    """For one slice or volume."""
    found = _geometry(scan), _units(scan.model.materials, known), _cumulative(scan), _transposed(scan)
    undetermined = None if found[1] else undetermined_message(scan.model.materials, known)
    return [message for message in (*found, undetermined) if message]


def _geometry(scan: Scan) -> str | None:
    acquisition = forward_of(scan.model).acquisition
    for ray_set in range(len(acquisition.sets)):
        channel = brightest(channels_of(scan), acquisition.channels_of(ray_set))
        rays, where = acquisition.rays[channel], f" of channel {channel + 1}" * (len(acquisition.sets) > 1)
        try:
            pairs = pairs_of(scan, channel)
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
            return (
                f"the direction of rotation{where} seems to be the other one. Negate the angles{also}; if the image is "
                "then mirrored, leave the angles and set reverse = true under [detector] instead"
            )
        if abs(shift) > _OFF * pairs.bin_size and same < min(_BETTER * given, _MATCHED):
            offset = round(float(rays.along_detector().mean()), 9)
            shift = round(offset + shift, 2 - int(np.log10(pairs.bin_size) // 1)) - offset
            return (
                f"the detector offset{where} seems to be {offset + shift:z.6g} mm, not {offset:z.3g}; "
                f'set offset = {offset + shift:z.6g} or "auto" under [detector]'
            )
    return None


def _units(materials: Sequence[Material], known: Precision) -> str | None:
    bulk = [n for n, material in enumerate(materials) if not is_contrast_agent(material)]
    if not bulk or not known.levels.any():
        return None
    densest, lightest = (pick(bulk, key=lambda n: known.levels[n]) for pick in (min, max))
    if known.levels[densest] > _DENSER:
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


def _cumulative(scan: Scan) -> str | None:
    model, channels = forward_of(scan.model), channels_of(scan)
    for ray_set, rays in enumerate(model.acquisition.sets):
        windows = {
            n: window
            for n in model.acquisition.channels_of(ray_set)
            if (window := scan.model.channels[n].detector.window)
        }
        for low, high in list(itertools.pairwise(sorted(windows, key=windows.__getitem__)))[:3]:
            if (
                windows[low][1] <= windows[high][0]
                and noise_correlation(channels[low].readings(), channels[high].readings(), rays.bin_axis) > _SHARED
            ):
                return (
                    f"channels {low + 1} and {high + 1} count the same photons, so these seem to be cumulative "
                    "counts above "
                    f"each threshold; write window = [{windows[low][0]:g}, inf], and likewise for the others"
                )
    return None


def _transposed(scan: Scan) -> str | None:
    for n, channel in enumerate(scan.model.channels):
        if channel.detector.matrix is not None and seems_transposed(channel.detector.matrix):
            return (
                f"the response matrix of channel {n + 1} seems to be transposed; "
                'give it as [detected, incident], or say axes = ["incident", "detected"]'
            )
    return None
