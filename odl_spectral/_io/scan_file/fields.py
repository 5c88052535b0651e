"""Arrays on disk seen as ``[view, row, bin]``, and the parts of them that a scan file selects."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError, one_of, size_text, whole
from ..._types import Toml
from ..formats.arrays import ArrayFile

AXES = ("view", "row", "bin")


@dataclass(frozen=True, eq=False)
class Field:
    """One of a channel's arrays.

    Attributes
    ----------
    axes
        The file's axis for the view, the row and the bin, or None.
    frames
        Whether its views are repeated exposures, to be averaged.
    energy
        The file's energy axis and the index taken along it, if it has one.
    views, rows, bins
        Those that are selected, in increasing order; None is all.
    reverse
        Whether the bins are stored in the other order.
    """

    file: ArrayFile
    axes: tuple[int | None, ...]
    frames: bool = False
    energy: tuple[int, int] | None = None
    views: np.ndarray | None = None
    rows: range | None = None
    bins: range | None = None
    reverse: bool = False

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else self.file.stored_shape[axis] for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        picks = self.views, self.rows, self.bins
        return tuple(n if pick is None else len(pick) for n, pick in zip(self.stored_shape, picks, strict=True))

    def part(self, views: slice, rows: slice) -> "Field":
        """Of the data's views and rows, as far as it has its own for each."""
        count, all_views = self.stored_shape[1], np.arange(self.stored_shape[0]) if self.views is None else self.views
        return dataclasses.replace(
            self,
            views=self.views if self.frames or len(all_views) == 1 else all_views[views],
            rows=(self.rows or range(count))[rows] if count > 1 else self.rows,
        )

    def read(self, row: int | None) -> np.ndarray:
        values = self.exposures(row)
        return values.mean(axis=0, keepdims=True) if self.frames else values

    def exposures(self, row: int | None) -> np.ndarray:
        index: list[slice | np.ndarray] = [slice(None)] * len(self.file.stored_shape)
        view_axis, row_axis, bin_axis = self.axes
        if view_axis is not None and self.views is not None:
            is_run = self.views[-1] - self.views[0] == len(self.views) - 1
            index[view_axis] = slice(self.views[0], self.views[-1] + 1) if is_run else self.views
        if row_axis is not None:
            rows = self.rows or range(self.stored_shape[1])
            rows = rows[row : row + 1] if row is not None and len(rows) > 1 else rows
            index[row_axis] = slice(rows.start, rows.stop, rows.step)
        if bin_axis is not None and self.bins is not None:
            index[bin_axis] = slice(self.bins.start, self.bins.stop, self.bins.step)
        if self.energy is not None:
            index[self.energy[0]] = slice(self.energy[1], self.energy[1] + 1)
        values = self.file.read(tuple(index))
        used = [axis for axis in self.axes if axis is not None]
        values = values.transpose(*used, *(axis for axis in range(values.ndim) if axis not in used))
        sizes = iter(values.shape)
        values = values.reshape([1 if axis is None else next(sizes) for axis in self.axes])
        return values[..., ::-1].copy() if self.reverse else values


def data_field(file: ArrayFile, sizes: Sequence[Collection[int] | None], order: Toml, energy: int | None) -> Field:
    """A sinogram whose views, rows and bins must have one of their `sizes`, where those are known.

    It is taken as ``[view, (row,) bin]`` if that fits, and otherwise in the one order that does.
    """
    shape, chosen = file.stored_shape, None
    if order is not None:
        known = (*AXES, "energy")
        names = [one_of("an axis", name, known) for name in order] if isinstance(order, list) else []
        stored = range(len(shape)) if len(names) == len(shape) else [axis for axis, n in enumerate(shape) if n > 1]
        if len(set(names)) != len(names) or len(names) != len(stored) or not {"view", "bin"} <= set(names):
            raise InputError(f'axes must name each axis of the {size_text(shape)} array, such as ["bin", "view"]')
        where = dict(zip(names, stored, strict=True))
        layouts = [tuple(where.get(name) for name in AXES)]
        if "energy" in where:
            if energy is None or energy >= shape[where["energy"]]:
                raise InputError(
                    f"the energy axis has {shape[where['energy']]} entries; choose one with energy = 0, 1, ..., or "
                    "give the channel windows"
                )
            chosen = where["energy"], energy
    else:
        long = [axis for axis, n in enumerate(shape) if n > 1]
        axes = long if len(long) > 1 else list(range(len(shape)))
        if len(axes) not in (2, 3):
            raise InputError(
                f"{file.path} is {size_text(shape)}, but data are [view, bin] or [view, row, bin]; name an energy "
                "axis in axes = [...]"
            )
        layouts = [p if len(p) == 3 else (p[0], None, p[1]) for p in itertools.permutations(axes)]
    if energy is not None and chosen is None:
        raise InputError('to choose an energy, say which axis holds them, as in axes = ["view", "bin", "energy"]')
    fields = [Field(file, layout, energy=chosen) for layout in layouts]
    fitting = [f for f in fields if all(n is None or m in n for n, m in zip(sizes, f.stored_shape, strict=True))]
    if not fitting:
        wanted = " and ".join(
            f"{max(n)} {name}" for n, name in zip(sizes, ("angles", "rows", "bins"), strict=True) if n
        )
        raise InputError(f"{file.path} is {size_text(shape)}, but the scan file has {wanted}")
    if len(fitting) > 1 and fitting[0] is not fields[0]:
        raise InputError(
            f"{file.path} is {size_text(shape)}, which leaves the order of its axes in doubt; "
            'give it as in axes = ["bin", "view", "row"]'
        )
    return fitting[0]


def companion_field(file: ArrayFile, data: Field, frames: bool) -> Field:
    """Air, dark or a mask: one value per bin, per cell or per ray, or with `frames` several exposures.

    It describes the data as they are stored, and takes over what is selected of them. Beside data with an energy
    axis it may have one too, first or last as theirs is.
    """
    shape, (views, rows, bins) = file.stored_shape, data.stored_shape
    if shape == data.file.stored_shape:
        return dataclasses.replace(data, file=file)
    long, energy = [axis for axis, n in enumerate(shape) if n > 1], None
    if data.energy is not None:
        alike = [axis for axis in long if shape[axis] == data.file.stored_shape[data.energy[0]]]
        if alike:
            energy = alike[0 if data.energy[0] < (data.axes[2] or 0) else -1], data.energy[1]
            long.remove(energy[0])
    # One value for each view, as [view, 1], has the shape of the data but for their last axes.
    is_by_view = len(shape) == len(data.file.stored_shape) and long == [data.axes[0]] and shape[long[0]] == views
    for roles in (
        *"v" * is_by_view,
        "",
        "b",
        "rb",
        "br",
        "vb",
        "bv",
        "vrb",
        "v",
        *(("fb", "frb", "bf") if frames else ()),
    ):
        wanted = {"v": views, "r": rows, "b": bins}
        if len(roles) == len(long) and all(
            wanted.get(r, shape[a]) == shape[a] for r, a in zip(roles, long, strict=True)
        ):
            if rows > 1 and roles in ("vb", "bv", "fb", "bf") and frames:
                continue
            where = dict(zip(roles.replace("f", "v"), long, strict=True))
            picks = (
                data.views if "v" in roles else None,
                data.rows if "r" in roles else None,
                data.bins if "b" in roles else None,
            )
            return Field(file, tuple(where.get(role) for role in "vrb"), "f" in roles, energy, *picks, data.reverse)
    expected = (views, bins) if rows == 1 else data.stored_shape
    raise InputError(f"{file.path} is {size_text(shape)}, which does not fit data of {size_text(expected)}")


def span(name: str, value: Toml, count: int) -> range:
    """One index, or [first, stop] or [first, stop, step], counted from 0 and without `stop`."""
    numbers = [whole(name, n, least=0) for n in (value if isinstance(value, list) else [value])]
    numbers += [numbers[0] + 1] if len(numbers) == 1 and not isinstance(value, list) else []
    if len(numbers) not in (2, 3) or not numbers[0] < numbers[1] <= count or numbers[2:] == [0]:
        raise InputError(
            f"{name} must be an index or [first, stop] or [first, stop, step], within 0 to {count}, not {value!r}"
        )
    return range(*numbers)
