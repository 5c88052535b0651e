"""From a channel's files to -ln transmission, photons in air and a mask."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, context, size_text, warn
from .arrays import ArrayFile

_LARGEST_LOG = 50.0  # no detector resolves a transmission of exp(-50)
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
        index: list[Any] = [slice(None)] * len(self.file.stored_shape)
        if row is not None and self.shape[1] > 1 and self.axes[1] is not None:
            index[self.axes[1]] = slice(row, row + 1)
        values = self.file.read(tuple(index))
        used = [axis for axis in self.axes if axis is not None]
        values = values.transpose(*used, *(axis for axis in range(values.ndim) if axis not in used))
        sizes = iter(values.shape)
        values = values.reshape([1 if axis is None else next(sizes) for axis in self.axes])
        return values.mean(axis=0, keepdims=True) if self.frames else values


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
    air: Any
    dark: Any
    photons: Any
    mask: Field | None
    has_rows: bool

    def read(self, row: int | None) -> tuple[np.ndarray, Any, Any]:
        """Data, photons and mask, without the row axis unless the scan has rows and all are wanted."""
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
            values = self._logarithm(values, good) if self.kind != "log" else self._checked_log(values, good)
        values[~good] = 0
        arrays: list[Any] = [values, photons, None if good.all() else good]
        keep_rows = self.has_rows and row is None
        return tuple(a if keep_rows or np.ndim(a) < 3 else a[:, 0] for a in arrays)  # type: ignore[return-value]

    def _report(self, which: Any, values: np.ndarray, fate: str) -> None:
        if count := np.count_nonzero(np.broadcast_to(which, values.shape)):
            warn(f"{self.where}: {count} of {values.size} readings {fate}")

    def _logarithm(self, transmission: np.ndarray, good: np.ndarray) -> np.ndarray:
        lit = good & (transmission > 0)
        if not lit.any():
            raise InputError(f'kind = "{self.kind}", but no reading is positive')
        bright = float(np.quantile(transmission[lit], 0.9))
        if bright > 2:
            hint = (
                "check air"
                if self.kind == "counts"
                else 'counts need kind = "counts" and air, and -ln data kind = "log"'
            )
            raise InputError(f'kind = "{self.kind}" gives transmissions of {bright:.3g}, far above 1; {hint}')
        # A cell that never responds is dead. Any other dark reading is a starved ray, which says "very thick".
        dead = good & ~lit.any(axis=0)
        self._report(dead, transmission, "are in bins that read zero in every view, and are left out")
        good &= ~dead
        self._report(good & ~lit, transmission, "are zero or negative, and are raised to half the least positive one")
        return -np.log(np.where(lit, transmission, transmission[lit].min() / 2))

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

    def __call__(self, row: int | None) -> tuple[list[np.ndarray], list[Any], list[Any]]:
        data, photons, mask = zip(*(channel.read(row) for channel in self.channels), strict=True)
        return list(data), list(photons), list(mask)
