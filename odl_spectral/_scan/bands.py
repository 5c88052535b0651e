"""Working through a large detector in bands of rows."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._compute import scratch
from .readings import Readings
from .resampling import Selection

#: What each array of `Readings` holds in a band that does not have it.
_NEUTRAL = {"values": 0, "photons": 1, "mask": True, "deficit": 0, "dark": 0, "flat_error": 1}


def split_evenly(span: range, count: int, multiple: int = 1) -> list[slice]:
    """Split rows or slices into `count` runs of about the same length.

    Each length is a `multiple` of that number, and what is then left over at the end is dropped.
    """
    groups = len(span) // multiple
    ends = [span.start + multiple * (groups * number // count) for number in range(count + 1)]
    return [slice(first, stop) for first, stop in itertools.pairwise(ends)]


def map_bands(
    function: Callable[[slice], Sequence[Readings | None]],
    bands: Sequence[slice],
    originals: Sequence[Readings] = (),
) -> list[Readings]:
    """Return each channel's readings, joined from what `function` gives for one band of rows after another.

    Finished bands wait in `scratch`, so only one is in memory when that is short. The function may give None for a
    band in which it leaves a channel's `originals` as they are. A channel that no band changes is not copied.
    """
    results = [_move_to_scratch(function(rows)) for rows in bands]
    joined = []
    for channel, own in enumerate(zip(*results, strict=True)):
        if all(band is None for band in own):
            joined.append(originals[channel])
            continue
        parts = [
            band or Selection(rows=rows).readings(originals[channel]) for band, rows in zip(own, bands, strict=True)
        ]
        joined.append(join_rows(parts) if len(parts) > 1 else parts[0])
    return joined


def _move_to_scratch(channels: Sequence[Readings | None]) -> list[Readings | None]:
    """Copy each channel's arrays to where large arrays live."""
    return [None if readings is None else readings.map_arrays(scratch.copy) for readings in channels]


def join_rows(bands: Sequence[Readings]) -> Readings:
    """Join one channel's bands ``[view, row, bin]``. What is the same in all views or all rows stays that small."""
    arrays: dict[str, Any] = {name: _join_arrays(bands, name) for name in _NEUTRAL}
    variances = [band.dark_variance for band in bands if band.dark_variance is not None]
    dark_variance = float(np.mean(variances)) if variances else None
    return Readings(**arrays, dark_variance=dark_variance, first_row=bands[0].first_row, is_log=bands[0].is_log)


def _join_arrays(bands: Sequence[Readings], name: str) -> np.ndarray | None:
    """Join one field of the bands, or return None if none of them has it."""
    parts = [getattr(band, name) for band in bands]
    given = [part for part in parts if part is not None]
    if not given:
        return None
    views, rows, bins = np.max([(1, 1, 1, *part.shape)[-3:] for part in given], axis=0).tolist()
    if name != "values" and rows == 1 and all(np.array_equal(part, given[0]) for part in parts):
        return given[0]

    whole = scratch.empty((views, sum(band.shape[1] for band in bands), bins), given[0].dtype)
    first = 0
    for band, part in zip(bands, parts, strict=True):
        whole[:, first : first + band.shape[1]] = _NEUTRAL[name] if part is None else part
        first += band.shape[1]
    return whole
