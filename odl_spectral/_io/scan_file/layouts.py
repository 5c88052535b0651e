"""Telling which axis of a stored array holds the views, the rows, the bins and the energies."""

import dataclasses
import itertools
from typing import NamedTuple

from ..._errors import InputError, one_of, size_text
from ..._types import Toml
from ..formats.arrays import ArrayFile
from .detector_array import Axes, DetectorArray, EnergyEntry

#: What the axes of a flat field, a dark field or a mask may be, apart from those of length 1. The first that fits wins.
_COMPANION_LAYOUTS = (
    (),
    ("bin",),
    ("row", "bin"),
    ("bin", "row"),
    ("view", "bin"),
    ("bin", "view"),
    ("view", "row", "bin"),
    ("view",),
)
#: The same with any number of repeated exposures. These are tried last.
_EXPOSURE_LAYOUTS = (("exposure", "bin"), ("exposure", "row", "bin"), ("bin", "exposure"))


class StatedSize(NamedTuple):
    """How many frames, rows and bins a scan file says that its data have. None leaves a number open."""

    angles: int | None = None
    rows: int | None = None
    bins: int | None = None

    def fits(self, array: DetectorArray) -> bool:
        """Tell whether the array has all the numbers that are stated."""
        return all(stated in (None, stored) for stated, stored in zip(self, array.stored_shape, strict=True))

    def text(self) -> str:
        """Return the stated numbers as a message gives them."""
        return " and ".join(f"{count} {name}" for name, count in self._asdict().items() if count is not None)


def lay_out_data(file: ArrayFile, size: StatedSize, axis_names: Toml, energy: int | None) -> DetectorArray:
    """Return a channel's data, or their entry `energy` if they have an energy axis.

    Without `axis_names` they are taken as ``[view, bin]`` or ``[view, row, bin]`` if that fits the stated `size`, and
    otherwise in the one order that does.
    """
    if axis_names is None:
        candidates = [DetectorArray(file, axes) for axes in _possible_axes(file)]
    else:
        candidates = [_lay_out_by_names(file, axis_names, energy)]
    usual = candidates[0]
    if energy is not None and usual.energy is None:
        raise InputError('to choose an energy, say which axis holds them, as in axes = ["view", "bin", "energy"]')
    if size.fits(usual):
        return usual

    fitting = [array for array in candidates if size.fits(array)]
    if not fitting:
        raise InputError(f"{file.path} is {size_text(file.stored_shape)}, but the scan file has {size.text()}")
    if len(fitting) > 1:
        raise InputError(
            f"{file.path} is {size_text(file.stored_shape)}, which leaves the order of its axes in doubt; "
            'give it as in axes = ["bin", "view", "row"]'
        )
    return fitting[0]


def _long_axes(file: ArrayFile) -> list[int]:
    """Return the file's axes, without those of length 1."""
    return [axis for axis, length in enumerate(file.stored_shape) if length > 1]


def _possible_axes(file: ArrayFile) -> list[Axes]:
    """Return every way to read a file as a sinogram, with the usual order first."""
    axes = _long_axes(file)
    if len(axes) < 2:  # a single view, say
        axes = list(range(len(file.stored_shape)))
    if len(axes) == 2:
        return [Axes(view=first, row=None, bin=second) for first, second in itertools.permutations(axes)]
    if len(axes) == 3:
        return [Axes(*order) for order in itertools.permutations(axes)]
    raise InputError(
        f"{file.path} is {size_text(file.stored_shape)}, but data are [view, bin] or [view, row, bin]; name an energy "
        "axis in axes = [...]"
    )


def _lay_out_by_names(file: ArrayFile, axis_names: Toml, energy: int | None) -> DetectorArray:
    """Return the data whose axes the scan file names. It may leave out those of length 1."""
    shape = file.stored_shape
    names = []
    if isinstance(axis_names, list):
        names = [one_of("an axis", name, (*Axes._fields, "energy")) for name in axis_names]
    named_axes = range(len(shape)) if len(names) == len(shape) else _long_axes(file)
    has_repeats = len(set(names)) < len(names)
    if has_repeats or len(names) != len(named_axes) or "view" not in names or "bin" not in names:
        raise InputError(f'axes must name each axis of the {size_text(shape)} array, such as ["bin", "view"]')

    axis_of = dict(zip(names, named_axes, strict=True))
    axes = Axes(axis_of["view"], axis_of.get("row"), axis_of["bin"])
    if "energy" not in axis_of:
        return DetectorArray(file, axes)
    energy_count = shape[axis_of["energy"]]
    if energy is None or energy >= energy_count:
        raise InputError(
            f"the energy axis has {energy_count} entries; choose one with energy = 0, 1, ..., or "
            "give the channel windows"
        )
    return DetectorArray(file, axes, EnergyEntry(axis_of["energy"], energy))


def lay_out_companion(file: ArrayFile, data: DetectorArray, may_be_repeated: bool) -> DetectorArray:
    """Return an array that goes with the data, such as their flat field, with a value for each bin, cell, view or ray.

    It describes the data as they are stored, and takes over what is selected of them.
    """
    if file.stored_shape == data.file.stored_shape:
        return dataclasses.replace(data, file=file)

    energy = _find_energy_entry(file, data)
    axes = [axis for axis in _long_axes(file) if energy is None or axis != energy.axis]
    lengths = [file.stored_shape[axis] for axis in axes]
    layouts = _companion_layouts(data, may_be_repeated)
    if len(file.stored_shape) == len(data.file.stored_shape) and axes == [data.axes.view]:
        layouts.insert(0, ("view",))  # as [view, 1] is, even if there are as many bins as views
    layout = next((layout for layout in layouts if _fits_data(layout, lengths, data)), None)
    if layout is None:
        views, rows, bins = data.stored_shape
        data_shape = (views, bins) if rows == 1 else data.stored_shape
        raise InputError(
            f"{file.path} is {size_text(file.stored_shape)}, which does not fit data of {size_text(data_shape)}"
        )

    axis_of = dict(zip(layout, axes, strict=True))
    frame_axis = axis_of.get("view", axis_of.get("exposure"))
    return DetectorArray(
        file,
        Axes(frame_axis, axis_of.get("row"), axis_of.get("bin")),
        energy,
        is_repeated="exposure" in layout,
        views=data.views if "view" in layout else None,
        rows=data.rows if "row" in layout else None,
        bins=data.bins if "bin" in layout else None,
        reverse=data.reverse,
    )


def _find_energy_entry(file: ArrayFile, data: DetectorArray) -> EnergyEntry | None:
    """Return the channel's entry in a companion that has an energy axis like the data's, first or last as theirs is."""
    if data.energy is None:
        return None
    energy_count = data.file.stored_shape[data.energy.axis]
    candidates = [axis for axis in _long_axes(file) if file.stored_shape[axis] == energy_count]
    if not candidates:
        return None
    assert data.axes.bin is not None
    axis = candidates[0] if data.energy.axis < data.axes.bin else candidates[-1]
    return EnergyEntry(axis, data.energy.position)


def _companion_layouts(data: DetectorArray, may_be_repeated: bool) -> list[tuple[str, ...]]:
    """Return the layouts that a companion of these data may have, in the order in which they are tried."""
    if not may_be_repeated:
        return list(_COMPANION_LAYOUTS)
    layouts: list[tuple[str, ...]] = [*_COMPANION_LAYOUTS, *_EXPOSURE_LAYOUTS]
    if data.stored_shape[1] > 1:  # two axes must then be the detector's, or a wrong number of rows would pass
        return [layout for layout in layouts if len(layout) != 2 or "row" in layout]
    return layouts


def _fits_data(layout: tuple[str, ...], lengths: list[int], data: DetectorArray) -> bool:
    """Tell whether axes of these `lengths` can be those that the `layout` names."""
    if len(layout) != len(lengths):
        return False
    data_lengths = dict(zip(Axes._fields, data.stored_shape, strict=True))
    pairs = zip(layout, lengths, strict=True)
    return all(name == "exposure" or length == data_lengths[name] for name, length in pairs)
