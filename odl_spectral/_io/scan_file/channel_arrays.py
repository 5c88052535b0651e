"""Finding the arrays that a ``[[channel]]`` table names, and the parts that it selects, without reading them."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._errors import InputError, context, finite, one_of, positive, whole
from ..._types import Toml
from ..formats.arrays import ArrayFile
from ..formats.section import Section, parse_array_file
from .detector_array import DetectorArray
from .geometry_tables import DetectorTable
from .layouts import StatedSize, lay_out_companion, lay_out_data
from .lists import angles_in_radians, is_number, is_progression, parse_list, parse_range
from .source import ChannelFiles, FlatField, NumberOrArray

#: The keys that `data` may have beside those of any array.
SELECTION_KEYS = ("axes", "energy", "frames", "rows", "bins", "image_key")

_COUNT_KEYS = ("air", "air_after", "dark")

# NXtomo's image keys, which say what each frame of a file is.
_VIEW = 0
_FLAT = 1
_DARK = 2


@dataclass(frozen=True, eq=False)
class SelectedData:
    """What the keys `data` and `angles` give.

    Attributes
    ----------
    array
        The selected views, rows and bins.
    angles
        The angle in radians of each selected view.
    image_keys
        What each stored frame is, or None if all are views.
    """

    array: DetectorArray
    angles: np.ndarray
    image_keys: np.ndarray | None

    def find_exposures(self, image_key: int) -> DetectorArray | None:
        """Return the frames among the data that are marked with this key, if there are any."""
        if self.image_keys is None or image_key not in self.image_keys:
            return None
        return self.array.as_exposures(np.flatnonzero(self.image_keys == image_key))


def select_data(section: Section, cells: DetectorTable) -> SelectedData:
    """Find a channel's data, check their size against its angles and its detector, and select the wanted part."""
    folder = section.folder
    data_value = section["data"]
    angles_value = section["angles"]
    options = data_value if isinstance(data_value, dict) else {}
    listed_angles = None if is_progression(angles_value) else parse_list("angles", angles_value, folder)

    with context("data"):
        file = parse_array_file(data_value, folder, SELECTION_KEYS)
        energy = whole("energy", options["energy"], least=0) if "energy" in options else None
        image_keys = _find_image_keys(file, options.get("image_key"), folder)
        bins = None
        if "bins" in options:
            bins = parse_range("bins, of all that [detector] counts,", options["bins"], cells.bins)

        frame_count = _stated_frame_count(image_keys, listed_angles, selects_frames="frames" in options)
        array = lay_out_data(file, StatedSize(frame_count, cells.rows, cells.bins), options.get("axes"), energy)
        views = _view_frames(array, image_keys)
        chosen = parse_range("frames", options["frames"], len(views)) if "frames" in options else range(len(views))
        if not views.size:
            raise InputError("image_key marks no frame as a projection (0)")
        if listed_angles is None:
            _check_no_frame_is_missing(file)
        rows = parse_range("rows", options["rows"], array.stored_shape[1]) if "rows" in options else None

    if listed_angles is None:
        listed_angles = parse_list("angles", angles_value, folder, len(views))
    angles = _select_angles(listed_angles, array.stored_shape[0], views, chosen)
    frames = None if len(chosen) == array.stored_shape[0] else views[chosen]
    array = dataclasses.replace(array, views=frames, rows=rows, bins=bins, reverse=cells.reverse)
    return SelectedData(array, angles_in_radians(angles, angles_value), image_keys)


def _find_image_keys(data: ArrayFile, value: Toml | None, folder: Path) -> np.ndarray | None:
    """Return the image keys that `value` gives, or without one any that lie beside the data."""
    if value is None:
        return data.read_image_keys()
    names_a_variable = isinstance(value, str) and data.variable is not None and not (folder / value).is_file()
    if names_a_variable:
        value = {"file": str(data.path), "variable": value}
    return parse_list("image_key", value, folder)


def _stated_frame_count(image_keys: np.ndarray | None, angles: np.ndarray | None, selects_frames: bool) -> int | None:
    """Return how many frames the data must have, if the image keys or a list of angles tell."""
    if image_keys is not None:
        return image_keys.size
    if angles is not None and not selects_frames:
        return angles.size
    return None


def _view_frames(data: DetectorArray, image_keys: np.ndarray | None) -> np.ndarray:
    """Return the numbers of all stored frames that are views, whether they are selected or not."""
    if image_keys is None:
        return np.arange(data.stored_shape[0])
    return np.flatnonzero(image_keys == _VIEW)


def _check_no_frame_is_missing(file: ArrayFile) -> None:
    """Refuse a folder with a gap in its frames' numbers, after which evenly spaced angles would all be wrong."""
    if file.folder is not None and file.folder.gap is not None:
        raise InputError(
            f"a frame seems to be missing after {file.folder.gap}; restore it, or give the angles as a list "
            "with one for each file"
        )


def _select_angles(angles: np.ndarray, frame_count: int, views: np.ndarray, chosen: range) -> np.ndarray:
    """Return the angles of the `chosen` ones of the `views`, from a list for all frames, all views, or just those."""
    if angles.size == frame_count:
        return angles[views[chosen]]
    if angles.size == len(views):
        return angles[chosen]
    if angles.size == len(chosen):
        return angles
    raise InputError(f"there are {angles.size} angles for {frame_count} frames, of which {len(chosen)} are selected")


def find_channel_files(section: Section, data: SelectedData, name: str) -> ChannelFiles:
    """Find what goes with a channel's data: the flat and dark fields of counts or else the photons, and the mask."""
    default_kind = "log" if data.find_exposures(_FLAT) is None else "counts"
    kind = one_of("kind", section.get("kind", default_kind), ("log", "transmission", "counts"))
    if kind != "counts":
        section.refuse(_COUNT_KEYS, f'applies only to kind = "counts", but kind is "{kind}"')
        mask = _find_mask(section, data.array)
        photons = _find_number_or_array(section, "photons", data.array)
        return ChannelFiles(name, kind, data.array, photons=photons, mask=mask)

    section.refuse(("photons",), "does not apply to counts, where air says the same")
    air = _find_flat_field(section, data)
    mask = _find_mask(section, data.array)
    dark = _find_number_or_array(section, "dark", data.array) if "dark" in section else data.find_exposures(_DARK)
    return ChannelFiles(name, kind, data.array, air=air, dark=dark or 0.0, mask=mask)


def _find_mask(section: Section, data: DetectorArray) -> DetectorArray | None:
    """Return the channel's mask, if it has one."""
    if "mask" not in section:
        return None
    with context("mask"):
        return lay_out_companion(parse_array_file(section["mask"], section.folder), data, may_be_repeated=False)


def _find_number_or_array(section: Section, key: str, data: DetectorArray) -> NumberOrArray | None:
    """Return what `photons` or one of the `_COUNT_KEYS` gives, or None if the key is absent."""
    if key not in section:
        return None
    value = section[key]
    if is_number(value):
        return finite(key, value) if key == "dark" else positive(key, value)
    with context(key):
        extra_keys = ("frames",) if key in _COUNT_KEYS else ()
        array = lay_out_companion(parse_array_file(value, section.folder, extra_keys), data, may_be_repeated=True)
        if isinstance(value, dict) and "frames" in value:
            return array.as_exposures(np.array(parse_range("frames", value["frames"], array.stored_shape[0])))
        return array


def _find_flat_field(section: Section, data: SelectedData) -> FlatField:
    """Return the flat field, which changes during the scan if one was taken before it and one after it."""
    air = _find_number_or_array(section, "air", data.array) if "air" in section else data.find_exposures(_FLAT)
    if air is None:
        raise InputError('kind = "counts" needs air, the counts with no object: a number or a file')
    views = _view_frames(data.array, data.image_keys)

    air_after = _find_number_or_array(section, "air_after", data.array)
    if air_after is not None:
        return FlatField(air, air_after, _progress(data.array, start=views[0], end=views[-1]))

    if "air" not in section:  # the flats are among the data, where their frame numbers tell when they were taken
        assert isinstance(air, DetectorArray)
        early = air.frame_numbers[air.frame_numbers < views.mean()]
        late = air.frame_numbers[air.frame_numbers > views.mean()]
        if early.size and late.size:
            progress = _progress(data.array, start=max(early.mean(), views[0]), end=min(late.mean(), views[-1]))
            return FlatField(air.as_exposures(early), air.as_exposures(late), progress)
    return FlatField(air)


def _progress(data: DetectorArray, start: float, end: float) -> np.ndarray:
    """Return for each selected view its share of the way from the frame number `start` to the frame number `end`."""
    return (data.frame_numbers - start) / max(end - start, 1)
