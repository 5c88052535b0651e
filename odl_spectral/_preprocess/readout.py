"""Readings as an ideal detector would have given them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._compute.arrays import fill_gaps
from .._physics.readout import blurred
from .._scan.readings import Readings
from .._scan.scan import ArrayScan

_DECONVOLUTIONS = 24
_OFFSET = 3.0  # photons that are added meanwhile, since a count of zero would stay zero


def _filled(channel: Readings) -> np.ndarray:
    """The transmission, interpolated where it is masked, since each reading reaches its neighbours."""
    values = channel.as_transmission().transmission
    if channel.mask is not None and values.ndim > 1:
        fill_gaps(values[None], channel.good)
    return values


def _with_transmission(channel: Readings, values: np.ndarray) -> Readings:
    floor = float(np.exp(-channel.data.max())) / 2
    return dataclasses.replace(channel, values=values, is_log=False).as_log(floor)


def without_pile_up_and_lag(scan: ArrayScan) -> ArrayScan:
    """The scan whose model has only its blur left, with the readings that go with that."""
    model = scan.model
    if model.detection is None or not any(readout.pile_up or readout.lag for readout in model.readouts):
        return scan
    undone = model.detection.undone(list(map(_filled, scan.readings)))
    return ArrayScan(model.with_blur_only(), list(map(_with_transmission, scan.readings, undone)))


def deconvolved(scan: ArrayScan) -> Sequence[Readings]:
    """By Richardson and Lucy's iteration, for a method that takes each ray on its own."""
    model, channels = scan.model, scan.readings
    if model.detection is None:
        return channels
    sharper = []
    for channel, widths in zip(channels, model.detection.widths, strict=True):
        offset = 1e-6 if channel.photons is None else _OFFSET / float(np.median(channel.photons))
        values = seen = np.maximum(_filled(channel) + offset, offset / 10)
        for _ in range(_DECONVOLUTIONS * bool(widths)):
            values = values * blurred(seen / blurred(values, widths), widths)
        sharper.append(_with_transmission(channel, values - offset) if widths else channel)
    return sharper
