"""A scan with larger cells and pixels, for a quick look."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import odl

from .._errors import InputError
from .._findings import Finding, condensed
from .._preprocess.faults.correct import corrected
from .._scan.parts import channel_with_cells, rows_scan
from .._types import ImageSpace
from .model import SpectralModel, forward_of
from .scan import (
    ChannelData,
    Scan,
    channels_of,
    joined_rows,
    likelihood_of,
    part_of_data,
    scan_from,
    source_of,
    with_source,
)

_BINNED_TOGETHER = 2**24  # readings


def binned(scan: Scan, size: int, corrections: bool) -> Scan:
    """With `size` bins and rows summed into one cell, and pixels that much wider. Leftover cells are dropped.

    The `corrections` come first, since a sum hides its bad cells.
    """
    model, acquisition = scan.model, forward_of(scan.model).acquisition
    if any(isinstance(channel.geometry, odl.Operator) for channel in model.channels):
        raise InputError("bin needs each channel's geometry, but a channel has a projector of its own")
    if (least := min(n for shape in acquisition.shapes for n in shape[1:] if n > 1)) < size:
        raise InputError(f"bin = {size} is more than the detector's {least} bins or rows")
    channels = []
    for channel in model.channels:
        old = channel.geometry.det_partition
        counts = np.maximum(np.array(old.shape) // size, 1)
        ends = old.min_pt + old.cell_sides * np.minimum(counts * size, old.shape)
        cells = odl.uniform_partition(old.min_pt, ends, counts.tolist())
        channels.append(
            channel_with_cells(channel, slice(None), cells, lambda a: _sums(a, size, range(a.ndim - 1), np.mean))
        )
    coarse = SpectralModel(
        _coarser(model.space, size, acquisition.is_stack), model.materials, channels, backend=model.backend
    )
    data, findings = _binned_data(scan, size, corrections)
    source = dataclasses.replace(source_of(scan), before_binning=condensed(findings))
    return with_source(scan_from(coarse, data), source)


def _coarser(space: ImageSpace, size: int, is_stack: bool) -> ImageSpace:
    counts, high = -(-np.array(space.shape) // size), space.max_pt.copy()
    if is_stack:
        counts[2] = max(space.shape[2] // size, 1)
        high[2] = space.min_pt[2] + space.cell_sides[2] * min(counts[2] * size, space.shape[2])
    return odl.uniform_discr(space.min_pt, high, counts.tolist(), dtype=space.dtype, weighting=1.0)


def _corrected_rows(scan: Scan, rows: slice) -> tuple[list[ChannelData], list[Finding]]:
    """Of a stack or a cone beam, or else all of the scan."""
    if scan.slices:
        slices = {row: _corrected_rows(scan.slice(row), rows) for row in range(scan.slices)[rows]}
        findings = [finding.at(f"slice {row}") for row, (_, found) in slices.items() for finding in found]
        by_channel = zip(*(channels for channels, _ in slices.values()), strict=True)
        return [joined_rows(list(map(_as_row, own))) for own in by_channel], findings
    if scan.model.space.ndim == 3:
        scan = rows_scan(scan, rows)
    return corrected(likelihood_of(forward_of(scan.model), channels_of(scan)), channels_of(scan))


def _as_row(channel: ChannelData) -> ChannelData:
    arrays: dict[str, Any] = {name: value[:, None] for name, value in vars(channel).items() if np.ndim(value) == 2}
    return dataclasses.replace(channel, **arrays)


def _binned_data(scan: Scan, size: int, corrections: bool) -> tuple[list[ChannelData], list[Finding]]:
    """Read a few rows at a time, since the whole may not fit into memory."""
    shapes = [space.shape for space in scan.model.range]
    groups = max(min(shape[1] if len(shape) == 3 else 1 for shape in shapes) // size, 1)
    count = min(1 + sum(map(math.prod, shapes)) // _BINNED_TOGETHER, groups) if len({s[1] for s in shapes}) == 1 else 1
    pieces, findings = [], list[Finding]()
    for n in range(count):
        rows = slice(size * (groups * n // count), size * (groups * (n + 1) // count)) if count > 1 else slice(None)
        if corrections:
            some, found = _corrected_rows(scan, rows)
            findings += found
        else:
            some = part_of_data(scan, [(slice(None), rows)] * len(shapes))
        pieces.append([_summed(channel, size) for channel in some])
    channels = []
    for own in zip(*pieces, strict=True):
        signal, air = (np.concatenate([piece[n] for piece in own], axis=1) for n in (0, 1))
        photons, variance = own[0][2:]
        transmission = signal / np.where(air > 0, air, 1)
        floor = transmission.min(where=transmission > 0, initial=1) / 2
        deficit = np.where(air > 0, np.maximum(floor - transmission, 0), 0)
        channels.append(
            ChannelData(
                -np.log(np.maximum(transmission, floor)) * (air > 0),
                np.maximum(air.max(axis=0, keepdims=True), 1e-9) if photons else None,
                None if (air > 0).all() else air > 0,
                deficit if deficit.any() else None,
                variance and variance * size ** (air.ndim - 1),
            )
        )
    return channels, findings


def _summed(channel: ChannelData, size: int) -> tuple[np.ndarray, np.ndarray, bool, float | None]:
    """The counts with the object and in air, whether they are true counts, and the variance of one cell in the dark."""
    readings, axes = channel.readings(), range(1, channel.data.ndim)
    air = np.ones_like(channel.data) * (1 if channel.mask is None else channel.mask)
    air *= 1 if channel.photons is None else channel.photons
    sums = _sums(readings.transmission * air, size, axes, np.sum), _sums(air, size, axes, np.sum)
    return *sums, channel.photons is not None, channel.dark_variance


def _sums(values: np.ndarray, size: int, axes: Sequence[int], reduce: Callable[..., np.ndarray]) -> np.ndarray:
    for axis in axes:
        if (count := values.shape[axis] // size) > 0:
            kept = values[(slice(None),) * axis + (slice(count * size),)]
            values = reduce(kept.reshape(*values.shape[:axis], count, size, *values.shape[axis + 1 :]), axis=axis + 1)
    return values
