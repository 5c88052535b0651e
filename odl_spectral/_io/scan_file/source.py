"""The readings of a scan file, fetched from its files whenever some are needed."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from ..._compute import scratch
from ..._compute.arrays import blocks
from ..._compute.memory import library_bytes
from ..._errors import context
from ..._findings import report
from ..._preprocess.tilt import Tilt
from ..._scan.bands import map_bands, split_evenly
from ..._scan.readings import Readings
from ..._scan.resampling import ALL, Selection
from .detector_array import DetectorArray
from .flats import FEWEST_FRAMES, estimate_dark_variance, estimate_flat_error, find_flat_change
from .normalisation import RawValues, normalise

_READ_TOGETHER = 2**24  # the most readings that are converted at once
_BYTES_PER_READING = 100  # the memory that one takes on its way

#: A quantity that is the same for all rays, or else is in a file.
NumberOrArray = float | DetectorArray
_Quantity = TypeVar("_Quantity", bound=NumberOrArray | None)


def _select(quantity: _Quantity, views: slice, rows: slice) -> _Quantity:
    """Return the part of an array that goes with some views and rows. A number or None goes with all."""
    if isinstance(quantity, DetectorArray):
        return cast(_Quantity, quantity.select(views, rows))
    return quantity


def _read(quantity: NumberOrArray) -> np.ndarray | float:
    """Return the values ``[view, row, bin]`` of an array, or a number as it is."""
    return quantity.read() if isinstance(quantity, DetectorArray) else quantity


@dataclass(frozen=True, eq=False)
class FlatField:
    """The counts with no object.

    Attributes
    ----------
    before
        The flat field from before the scan, or the only one.
    after, progress
        The one from after the scan if there is one, and then for each view its share of the way from `before` to it.
    """

    before: NumberOrArray
    after: NumberOrArray | None = None
    progress: np.ndarray | None = None

    def select(self, views: slice, rows: slice) -> "FlatField":
        """Return the flat field of some of the views and rows."""
        progress = None if self.progress is None else self.progress[views]
        return FlatField(_select(self.before, views, rows), _select(self.after, views, rows), progress)

    def read(self) -> np.ndarray | float:
        """Return the counts, which broadcast against ``[view, row, bin]``."""
        before = _read(self.before)
        if self.after is None or self.progress is None:
            return before
        return before + self.progress[:, None, None] * (_read(self.after) - before)


@dataclass(frozen=True, eq=False)
class ChannelFiles:
    """All that one channel's readings are made from.

    Attributes
    ----------
    name
        What messages call the channel, such as "channel 2".
    kind, data
        Whether the stored values are "log", "transmission" or "counts", and where they are.
    air, dark
        The flat and the dark field, which only counts have.
    photons
        The photons in air, which only the other kinds may have.
    mask
        An array that is zero where readings are bad, if there is one.
    exposure
        That of the views, over that of the flat field.
    tilt
        How the detector is turned in its plane, or None if it is upright.
    """

    name: str
    kind: str
    data: DetectorArray
    air: FlatField | None = None
    dark: NumberOrArray = 0.0
    photons: NumberOrArray | None = None
    mask: DetectorArray | None = None
    exposure: float = 1.0
    tilt: Tilt | None = None

    def read(self, views: slice = ALL, rows: slice = ALL) -> Readings:
        """Return the readings ``[view, row, bin]`` of some views and rows of the upright detector."""
        wanted = range(self.data.shape[1])[rows]
        needed = wanted if self.tilt is None else self.tilt.needed_rows(wanted)
        readings = self.select(views, slice(needed.start, needed.stop)).read_as_stored()
        if self.tilt is not None:
            readings = self.tilt.make_upright(readings, wanted)
        return dataclasses.replace(readings, first_row=wanted.start)

    def read_row(self, row: int) -> Readings:
        """Return the readings ``[view, bin]`` of one row of the upright detector."""
        rows = slice(row, row + 1)
        if self.tilt is not None:
            return self.read(rows=rows).of_row(0)
        return _drop_row_axis(self.select(ALL, rows).read_as_stored())

    def select(self, views: slice, rows: slice) -> "ChannelFiles":
        """Return the files of some of the stored views and rows."""
        return dataclasses.replace(
            self,
            data=self.data.select(views, rows),
            air=None if self.air is None else self.air.select(views, rows),
            dark=_select(self.dark, views, rows),
            photons=_select(self.photons, views, rows),
            mask=_select(self.mask, views, rows),
        )

    def read_raw(self) -> RawValues:
        """Return all values ``[view, row, bin]`` as the files hold them."""
        return RawValues(
            kind=self.kind,
            values=self.data.read(),
            air=None if self.air is None else self.air.read(),
            dark=_read(self.dark),
            photons=None if self.photons is None else _read(self.photons),
            mask=None if self.mask is None else self.mask.read(),
            exposure=self.exposure,
        )

    def read_as_stored(self) -> Readings:
        """Return all readings ``[view, row, bin]``, without correcting any tilt."""
        with context(self.name):
            raw = self.read_raw()
            readings = normalise(raw, self.name)
        return dataclasses.replace(
            readings, flat_error=self._judge_flat_frames(raw.dark), dark_variance=self._measure_dark_variance()
        )

    def _judge_flat_frames(self, dark: np.ndarray | float) -> np.ndarray | None:
        """Return the `Readings.flat_error`. If the flat field changed between its frames, report that instead."""
        if self.air is None or not isinstance(self.air.before, DetectorArray):
            return None
        exposures = self.air.before
        dark_varies_by_view = isinstance(dark, np.ndarray) and len(dark) > 1
        if not exposures.is_repeated or exposures.shape[0] < FEWEST_FRAMES or dark_varies_by_view:
            return None

        frames = exposures.read_frames() - dark
        change = find_flat_change(frames) if self.air.after is None else None
        if change is not None:
            report(change.at(self.name))
            return None
        return estimate_flat_error(frames)

    def _measure_dark_variance(self) -> float | None:
        """Return the `Readings.dark_variance`, if there are enough dark frames to tell it."""
        if not isinstance(self.dark, DetectorArray) or self.dark.shape[0] < FEWEST_FRAMES:
            return None
        return estimate_dark_variance(self.dark.read_frames())


@dataclass(frozen=True)
class ScanFiles:
    """The `ReadingsSource` of a scan file. It holds no open file, so it can be sent to another process.

    Attributes
    ----------
    channels
        The files of each channel.
    dtype
        The precision in which `read` keeps what it has read.
    has_rows
        Whether the scan is a stack or a cone beam. Otherwise its data have a single row, and its readings none.
    """

    channels: tuple[ChannelFiles, ...]
    dtype: np.dtype
    has_rows: bool

    def read_all(self) -> list[Readings]:
        """Return all readings."""
        if not self.has_rows:
            return self.read_row(0)
        return [channel.read() for channel in self.channels]

    def read_row(self, row: int) -> list[Readings]:
        """Return the readings ``[view, bin]`` of one detector row."""
        return [channel.read_row(row) for channel in self.channels]

    def read(self, selections: Sequence[Selection]) -> list[Readings]:
        """Return the views and rows that each channel's selection names. The others are not read."""
        pairs = zip(self.channels, selections, strict=True)
        return [_read_in_bands(channel, selection, self.dtype) for channel, selection in pairs]


def _drop_row_axis(readings: Readings) -> Readings:
    """Return the readings of a single row as ``[view, bin]``. What is the same in all views stays that small."""
    return readings.map_arrays(lambda array: array[:, 0] if array.ndim == 3 else array)


def _read_in_bands(channel: ChannelFiles, selection: Selection, dtype: np.dtype) -> Readings:
    """Return the selected readings of one channel, read as many rows at a time as memory allows."""
    views = cast(slice, selection.views)
    view_count = len(range(channel.data.shape[0])[views])
    rows = range(channel.data.shape[1])[selection.rows]
    reading_count = view_count * len(rows) * channel.data.shape[2]
    free_bytes = scratch.limit() - library_bytes()
    readings_per_band = min(_READ_TOGETHER, max(free_bytes / _BYTES_PER_READING, 1))
    band_count = min(math.ceil(reading_count / readings_per_band), len(rows))

    def read_band(band: slice) -> list[Readings]:
        """Read one band, whose rows any message names."""
        name = channel.name if band_count == 1 else f"{channel.name}, rows {band.start} to {band.stop - 1}"
        return [dataclasses.replace(channel, name=name).read(views, band).in_precision(dtype)]

    (readings,) = map_bands(read_band, split_evenly(rows, band_count))
    if band_count > 1 and readings.deficit is not None:
        _set_common_floor(readings.data, readings.deficit)
    return readings


def _set_common_floor(data: np.ndarray, deficit: np.ndarray) -> None:
    """Move all starved readings, in place, to half the least positive transmission. Each band had a floor of its own.

    `data` are -ln transmission. The measured transmission, which is exp(-`data`) - `deficit`, stays as it is.
    """
    all_views = list(blocks(data.shape))
    deepest_lit = max(data[views].max(where=deficit[views] == 0, initial=0) for views in all_views)
    log_floor = deepest_lit + np.log(2)
    for views in all_views:
        is_starved = deficit[views] > 0
        old_floor = np.exp(-data[views][is_starved])
        deficit[views][is_starved] = deficit[views][is_starved] + np.exp(-log_floor) - old_floor
        data[views][is_starved] = log_floor
