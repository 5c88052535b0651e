"""From a channel's files to -ln transmission, photons in air and a mask."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import ndimage

from ..._compute import scratch
from ..._compute.arrays import blocks
from ..._compute.memory import library_bytes
from ..._errors import InputError, context
from ..._findings import Finding, report, warn
from ..._preprocess.tilt import Tilt
from ..._scan.bands import map_bands, split_evenly
from ..._scan.readings import Readings
from ..._scan.resampling import Selection
from .fields import Field
from .flats import change_of, flat_error

_LARGEST_LOG = 50.0  # no detector resolves a transmission of exp(-50)
_FEW_GOOD = 0.2  # a mask that keeps less is likely the wrong way round
_DEAD = 0.01  # of its neighbours' flat field, under which a cell's is only the dark level's noise
_READ_TOGETHER, _BYTES_EACH = 2**24, 100  # readings at most, and the memory that one takes on its way
_ENOUGH = 12  # photons, of which none arriving would be a one in 100 000 chance


@dataclass(frozen=True)
class ChannelFiles:
    """One channel's files. `air`, `dark`, `photons` and `mask` are fields, numbers or None.

    With `air_after`, `times` has for each view the share of the way from `air` to that.
    """

    where: str
    kind: str
    data: Field
    air: Field | float | None
    dark: Field | float
    photons: Field | float | None
    mask: Field | None
    has_rows: bool
    tilt: Tilt | None = None
    air_after: Field | float | None = None
    times: np.ndarray | None = None

    def read(self, row: int | None) -> Readings:
        """The readings, without the row axis unless the scan has rows and all are wanted."""
        if self.tilt is None:
            return self._stored(row)
        if row is None:
            return self.part(slice(None), slice(None))
        return self.part(slice(None), slice(row, row + 1)).of_row(0)

    def part(self, views: slice, rows: slice) -> Readings:
        wanted = range(self.data.shape[1])[rows]
        stored = wanted if self.tilt is None else self.tilt.needed(wanted)
        fields: dict[str, Any] = {
            name: field.part(views, slice(stored.start, stored.stop))
            for name, field in vars(self).items()
            if isinstance(field, Field)
        }
        fields["times"] = None if self.times is None else self.times[views]
        found = ChannelFiles._stored(dataclasses.replace(self, **fields), None)
        found = found if self.tilt is None else self.tilt.upright(found, wanted)
        return dataclasses.replace(found, first_row=wanted.start)

    def in_bands(self, views: slice, rows: slice, dtype: np.dtype) -> Readings:
        """`part`, read as many rows at a time as memory allows."""
        wanted, room = range(self.data.shape[1])[rows], scratch.limit() - library_bytes()
        size = len(range(self.data.shape[0])[views]) * len(wanted) * self.data.shape[2]
        count = min(math.ceil(size / min(_READ_TOGETHER, max(room / _BYTES_EACH, 1))), len(wanted))

        def read_band(band: slice) -> list[Readings]:
            where = self.where if count == 1 else f"{self.where}, rows {band.start} to {band.stop - 1}"
            return [dataclasses.replace(self, where=where).part(views, band).in_precision(dtype)]

        (found,) = map_bands(read_band, split_evenly(wanted, count))
        if count > 1 and found.deficit is not None:  # each band has raised its dark readings to a floor of its own
            pairs = [(found.data[run], found.deficit[run]) for run in blocks(found.data.shape)]
            deepest = max(g.max(where=deficit == 0, initial=0) for g, deficit in pairs) + np.log(2)
            for g, deficit in pairs:
                dark = deficit > 0
                deficit[dark], g[dark] = deficit[dark] + np.exp(-deepest) - np.exp(-g[dark]), deepest
        return found

    def _stored(self, row: int | None) -> Readings:
        with context(self.where):
            sources = self.data, self.air, self.dark, self.photons, self.mask, self.air_after
            loaded: list[Any] = [source.read(row) if isinstance(source, Field) else source for source in sources]
            values, air, dark, photons, mask, after = loaded
            if self.times is not None:
                air = air + self.times[:, None, None].astype(values.dtype) * (after - air)
            good = np.True_ if mask is None else (mask != 0) & ~np.isnan(mask)
            if mask is not None and np.mean(good) < _FEW_GOOD:
                warn(
                    f"{self.where}: the mask leaves out {1 - np.mean(good):.0%} of the readings; it must be 0 where "
                    "they are bad, so invert one that marks the bad ones"
                )
            if self.kind == "counts":
                if np.nanmin(values) >= -32768 and np.mean(values < -20000) > 0.01 and np.nanmax(values) <= 32767:
                    raise InputError(
                        "many counts lie near -32768, as unsigned 16-bit ones do that are read as signed; save "
                        "them as uint16"
                    )
                values, air = values - dark, air - dark
                alive = np.isfinite(air) & (air > 0)
                if np.shape(air)[2:] > (1,):
                    alive &= air > _DEAD * ndimage.median_filter(np.nan_to_num(np.mean(air, axis=0)), (1, 9))
                if not alive.any():
                    raise InputError("air is nowhere brighter than dark")
                self._report(
                    ~alive & good, values, "bad cell", "have an air reading that is not above dark, and are left out"
                )
                good, photons = good & alive, np.where(alive, air, 1.0)
                values /= photons
            self._report(~np.isfinite(values) & good, values, "not finite", "are not finite and are left out")
            good = good & np.isfinite(values)
            if not good.any():
                raise InputError("no reading is usable: all are masked or not finite")
            values, deficit = (
                (self._checked_log(values, good), None)
                if self.kind == "log"
                else self._logarithm(values, good, photons)
            )
        values[~good] = 0
        arrays: list[Any] = [
            values,
            photons,
            None if good.all() else good,
            deficit,
            dark if np.any(dark) else None,
            self._flat_error(row, dark),
        ]
        keep_rows = self.has_rows and row is None
        data, photons, mask, deficit, dark, error = (a if keep_rows or np.ndim(a) < 3 else a[:, 0] for a in arrays)
        return Readings(
            data,
            None if photons is None else np.asarray(photons),
            mask,
            deficit,
            self._dark_variance(row),
            None if dark is None else np.asarray(dark),
            error,
        )

    def _flat_error(self, row: int | None, dark: np.ndarray | float) -> np.ndarray | None:
        if not isinstance(self.air, Field) or not self.air.frames or self.air.shape[0] < 3 or np.shape(dark)[:1] > (1,):
            return None
        frames = self.air.exposures(row) - dark
        if self.times is None and (found := change_of(frames)) is not None:
            first, size = found
            text = f"the flat field changes by {size:.1%} RMS from its frame {first} on, and its frames are averaged"
            advice = (
                f"If those were taken after the scan, give them as air_after, with frames = [{first}, {len(frames)}]"
            )
            report(Finding("flat change", f"{self.where}: {text}. {advice}"))
            return None
        return flat_error(frames)

    def _dark_variance(self, row: int | None) -> float | None:
        if not isinstance(self.dark, Field) or self.dark.shape[0] < 3:
            return None
        variances = self.dark.exposures(row).var(axis=0, ddof=1)
        variances = variances[np.isfinite(variances)]
        return float(variances[variances <= np.quantile(variances, 0.99)].mean()) if variances.size else None

    def _report(self, which: np.ndarray, values: np.ndarray, kind: str, fate: str) -> None:
        if count := np.count_nonzero(np.broadcast_to(which, values.shape)):
            report(Finding(kind, f"{self.where}: {count} of {values.size} readings {fate}", True))

    def _logarithm(
        self, transmission: np.ndarray, good: np.ndarray, photons: np.ndarray | float | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """-ln transmission, and the `Readings.deficit`."""
        lit = good & (transmission > 0)
        # A narrow window may count a photon in one view of many, so cells are judged by their means.
        expected = np.inf if photons is None else float(np.median(photons)) * len(transmission)
        if not lit.any() and expected > 100 * _ENOUGH:
            raise InputError(f'kind = "{self.kind}", but no reading is positive')
        means = np.where(good, transmission, 0).sum(axis=0) / np.maximum(good.sum(axis=0), 1)
        if (bright := float(np.quantile(means, 0.9))) > 2 + _ENOUGH / expected:
            hint = (
                "check air"
                if self.kind == "counts"
                else 'counts need kind = "counts" and air, and -ln data kind = "log"'
            )
            raise InputError(f'kind = "{self.kind}" gives transmissions of {bright:.3g}, far above 1; {hint}')
        # A cell that never responds while its neighbours do is dead. Any other dark reading is a starved ray.
        hits = lit.sum(axis=0)
        nearby = np.minimum(*(ndimage.maximum_filter1d(hits, 17, origin=side, mode="reflect") for side in (-8, 8)))
        dead = (
            good
            & (hits == 0)
            & (
                (nearby >= min(2 * _ENOUGH, len(lit)))
                | (expected > 1e3 * _ENOUGH * len(lit) and np.median(hits) == len(lit))
            )
        )
        self._report(dead, transmission, "bad cell", "are in bins that read zero in every view, and are left out")
        good &= ~dead
        starved = good & ~lit
        if starved.any():
            warn(
                f"{self.where}: {starved.sum()} of {starved.size} readings are zero or negative; the default method "
                "fits them as they are, and least squares raises them to half the least positive one"
            )
        floor = transmission[lit].min() / 2 if lit.any() else 0.5
        return -np.log(np.where(lit, transmission, floor)), np.where(
            starved, floor - transmission, 0
        ) if starved.any() else None

    def _checked_log(self, values: np.ndarray, good: np.ndarray) -> np.ndarray:
        usable = values[good]
        low, high = np.quantile(usable, [0.1, 0.9])
        if high > _LARGEST_LOG:
            raise InputError(
                f'the data reach {usable.max():.4g}, which looks like counts, but kind = "log" means '
                '-ln transmission; give kind = "counts" and air'
            )
        if low < -0.5 and -low > high:
            raise InputError('the data are mostly negative, but kind = "log" means -ln transmission; change their sign')
        edges, middle = np.median(values[..., [0, -1]]), np.median(values[..., values.shape[-1] // 2])
        if abs(edges - 1) < 0.1 and high < 1.1 and middle < edges - 0.05:
            warn(f'{self.where}: the data are 1 at the edges and less inside, as with kind = "transmission", not "log"')
        wild = good & (np.abs(values) > _LARGEST_LOG)
        self._report(wild, values, "not finite", f"are beyond ±{_LARGEST_LOG:g} and are left out")
        good &= ~wild
        return values


@dataclass(frozen=True)
class ScanFiles:
    """The `ReadingsSource` of a scan file."""

    channels: tuple[ChannelFiles, ...]
    dtype: np.dtype

    def read_all(self) -> list[Readings]:
        return [channel.read(None) for channel in self.channels]

    def read_row(self, row: int) -> list[Readings]:
        return [channel.read(row) for channel in self.channels]

    def read(self, selections: Sequence[Selection]) -> list[Readings]:
        pairs = zip(self.channels, selections, strict=True)
        return [channel.in_bands(cast(slice, own.views), own.rows, self.dtype) for channel, own in pairs]
