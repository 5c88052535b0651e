"""Readings as an ideal detector would have given them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._compute.arrays import fill_gaps
from .._compute.blockwise import elementwise
from .._model.forward import ForwardModel
from .._odl.scan import ChannelData
from .._physics.readout import blurred

_DECONVOLUTIONS = 24
_OFFSET = 3.0  # photons that are added meanwhile, since a count of zero would stay zero


def _filled(channel: ChannelData) -> np.ndarray:
    """The transmission, interpolated where it is masked, since each reading reaches its neighbours."""
    values = channel.readings().transmission
    if channel.mask is not None and values.ndim > 1:
        fill_gaps(values[None], channel.good)
    return values


def _with_transmission(channel: ChannelData, values: np.ndarray) -> ChannelData:
    floor = float(np.exp(-channel.data.max())) / 2
    data = elementwise(lambda t, good: -np.log(np.maximum(t, floor)) * good, values, channel.good)
    deficit = elementwise(lambda t, good: np.maximum(floor - t, 0) * good, values, channel.good)
    return dataclasses.replace(channel, data=data, deficit=deficit)


def without_pile_up_and_lag(
    model: ForwardModel, channels: Sequence[ChannelData]
) -> tuple[ForwardModel, Sequence[ChannelData]]:
    """The model with only its blur left, and the readings that go with that."""
    if model.detection is None or not any(readout.pile_up or readout.lag for readout in model.readouts):
        return model, channels
    undone = model.detection.undone(list(map(_filled, channels)))
    return model.with_blur_only(), list(map(_with_transmission, channels, undone))


def deconvolved(model: ForwardModel, channels: Sequence[ChannelData]) -> Sequence[ChannelData]:
    """By Richardson and Lucy's iteration, for a method that takes each ray on its own."""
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
