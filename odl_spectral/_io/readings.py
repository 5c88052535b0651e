"""From a channel's files to -ln transmission, photons in air and a mask."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._errors import InputError, context, size_text, warn
from .._scanner.scan import ChannelData
from .arrays import ArrayFile

_LARGEST_LOG = 50.0  # no detector resolves a transmission of exp(-50)
_ENOUGH = 12  # photons, of which none arriving would be a one in 100 000 chance
AXES = ("view", "row", "bin")


@dataclass(frozen=True)
class Field:
    """An array on disk seen as ``[view, row, bin]``. `axes` has the file's axis for each, or None."""

    file: ArrayFile
    axes: tuple[int | None, ...]
    frames: bool = False  # whether its views are repeated exposures, to be averaged

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else self.file.stored_shape[axis] for axis in self.axes)

    def read(self, row: int | None) -> np.ndarray:
        values = self.exposures(row)
        return values.mean(axis=0, keepdims=True) if self.frames else values

    def exposures(self, row: int | None) -> np.ndarray:
        index: list[Any] = [slice(None)] * len(self.file.stored_shape)
        if row is not None and self.shape[1] > 1 and self.axes[1] is not None:
            index[self.axes[1]] = slice(row, row + 1)
        values = self.file.read(tuple(index))
        used = [axis for axis in self.axes if axis is not None]
        values = values.transpose(*used, *(axis for axis in range(values.ndim) if axis not in used))
        sizes = iter(values.shape)
        return values.reshape([1 if axis is None else next(sizes) for axis in self.axes])


def data_field(file: ArrayFile, sizes: Sequence[int | None], order: Any) -> Field:
    """A sinogram whose views, rows and bins must have `sizes` where those are known.

    It is taken as ``[view, (row,) bin]`` if that fits, and otherwise in the one order that does.
    """
    shape = file.stored_shape
    if order is not None:
        if not isinstance(order, list) or sorted(map(str, order)) != (["bin", "view"], sorted(AXES))[len(shape) > 2]:
            raise InputError(f'axes must name each axis of the {size_text(shape)} array, such as ["bin", "view"]')
        layouts = [tuple(order.index(name) if name in order else None for name in AXES)]
    else:
        long = [axis for axis, n in enumerate(shape) if n > 1]
        axes = long if len(long) > 1 else list(range(len(shape)))
        if len(axes) not in (2, 3):
            raise InputError(f"{file.path} is {size_text(shape)}, but data are [view, bin] or [view, row, bin]")
        layouts = [p if len(p) == 3 else (p[0], None, p[1]) for p in itertools.permutations(axes)]
    fields = [Field(file, layout) for layout in layouts]
    fitting = [f for f in fields if all(n in (None, m) for n, m in zip(sizes, f.shape, strict=True))]
    if not fitting:
        names = ("angles", "rows", "bins")
        wanted = " and ".join(f"{n} {name}" for n, name in zip(sizes, names, strict=True) if n is not None)
        raise InputError(f"{file.path} is {size_text(shape)}, but the scan file has {wanted}")
    if len(fitting) > 1 and fitting[0] is not fields[0]:
        raise InputError(
            f"{file.path} is {size_text(shape)}, which leaves the order of its axes in doubt; "
            'give it as in axes = ["bin", "view", "row"]'
        )
    return fitting[0]


def companion_field(file: ArrayFile, data: Field, frames: bool) -> Field:
    """Air, dark or a mask: one value per bin, per cell or per ray, or with `frames` several exposures."""
    shape, (views, rows, bins) = file.stored_shape, data.shape
    if shape == data.file.stored_shape:
        return dataclasses.replace(data, file=file)
    long = [axis for axis, n in enumerate(shape) if n > 1]
    for roles in ("", "b", "rb", "br", "vb", "bv", "vrb", "v", *(("fb", "frb", "bf") if frames else ())):
        wanted = {"v": views, "r": rows, "b": bins}
        if len(roles) == len(long) and all(
            wanted.get(r, shape[a]) == shape[a] for r, a in zip(roles, long, strict=True)
        ):
            if rows > 1 and roles in ("vb", "bv", "fb", "bf") and frames:
                continue
            where = dict(zip(roles.replace("f", "v"), long, strict=True))
            return Field(file, tuple(where.get(role) for role in "vrb"), "f" in roles)
    expected = (views, bins) if rows == 1 else data.shape
    raise InputError(f"{file.path} is {size_text(shape)}, which does not fit data of {size_text(expected)}")


@dataclass(frozen=True)
class ChannelFiles:
    """One channel's files. `air`, `dark`, `photons` and `mask` are fields, numbers or None."""

    where: str
    kind: str
    data: Field
    air: Field | float | None
    dark: Field | float
    photons: Field | float | None
    mask: Field | None
    has_rows: bool

    def read(self, row: int | None) -> ChannelData:
        """The readings, without the row axis unless the scan has rows and all are wanted."""
        with context(self.where):
            sources = self.data, self.air, self.dark, self.photons, self.mask
            loaded: list[Any] = [source.read(row) if isinstance(source, Field) else source for source in sources]
            values, air, dark, photons, mask = loaded
            good = np.True_ if mask is None else (mask != 0) & ~np.isnan(mask)
            if self.kind == "counts":
                values, air = values - dark, air - dark
                alive = np.isfinite(air) & (air > 0)
                if not alive.any():
                    raise InputError("air is nowhere brighter than dark")
                self._report(~alive & good, values, "have an air reading that is not above dark, and are left out")
                good, photons = good & alive, np.where(alive, air, 1.0)
                values /= photons
            self._report(~np.isfinite(values) & good, values, "are not finite and are left out")
            good = good & np.isfinite(values)
            if not good.any():
                raise InputError("no reading is usable: all are masked or not finite")
            values, deficit = (
                (self._checked_log(values, good), None)
                if self.kind == "log"
                else self._logarithm(values, good, photons)
            )
        values[~good] = 0
        arrays: list[Any] = [values, photons, None if good.all() else good, deficit]
        keep_rows = self.has_rows and row is None
        data, photons, mask, deficit = (a if keep_rows or np.ndim(a) < 3 else a[:, 0] for a in arrays)
        return ChannelData(
            data, None if photons is None else np.asarray(photons), mask, deficit, self._dark_variance(row)
        )

    def _dark_variance(self, row: int | None) -> float | None:
        if not isinstance(self.dark, Field) or self.dark.shape[0] < 3:
            return None
        variances = self.dark.exposures(row).var(axis=0, ddof=1)
        variances = variances[np.isfinite(variances)]
        return float(variances[variances <= np.quantile(variances, 0.99)].mean()) if variances.size else None

    def _report(self, which: np.ndarray, values: np.ndarray, fate: str) -> None:
        if count := np.count_nonzero(np.broadcast_to(which, values.shape)):
            warn(f"{self.where}: {count} of {values.size} readings {fate}")

    def _logarithm(
        self, transmission: np.ndarray, good: np.ndarray, photons: np.ndarray | float | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """-ln transmission, and the `ChannelData.deficit`."""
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
        self._report(dead, transmission, "are in bins that read zero in every view, and are left out")
        good &= ~dead
        starved = good & ~lit
        self._report(
            starved,
            transmission,
            "are zero or negative; the default method fits them as they are, "
            "and least squares raises them to half the least positive one",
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
        self._report(wild, values, f"are beyond ±{_LARGEST_LOG:g} and are left out")
        good &= ~wild
        return values


@dataclass(frozen=True)
class ScanFiles:
    """The `RowReader` of a scan file."""

    channels: tuple[ChannelFiles, ...]

    def __call__(self, row: int | None) -> list[ChannelData]:
        return [channel.read(row) for channel in self.channels]
