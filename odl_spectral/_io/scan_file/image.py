"""The table ``[image]``: the pixels of a slice, of a stack of slices, or of a cone beam's volume."""

import math
from collections.abc import Sequence

import numpy as np
import odl

from ..._compute.memory import check_memory, needed_bytes
from ..._errors import InputError, finite, size_text, whole
from ..._odl.spaces import image_space
from ..._types import ImageSpace, Toml
from ..formats.section import Section
from .channel_plan import ChannelPlan

IMAGE_KEYS = ("shape", "pixel_size", "centre")

_PIXEL_DIGITS = 15  # that are written of a pixel's size, which drops the rounding errors of ODL's partitions
_CENTRE_DECIMALS = 9  # the same for the mm of the centre, so that one on the axis is not written


def parse_image(section: Section, plans: Sequence[ChannelPlan], material_count: int, dtype: str) -> ImageSpace:
    """Return the space of one basis image. The first channel's beam and data decide whether it has a third axis."""
    shape = section["shape"]
    pixel_size = section["pixel_size"]
    if not isinstance(shape, list) or len(shape) not in (2, 3):
        raise InputError(f"shape must be [x, y] or [x, y, z], not {shape!r}")
    counts = [whole("shape", count) for count in shape]
    is_cone = plans[0].geometry.beam == "cone"
    _check_fits_in_memory(counts if is_cone else counts[:2], plans, material_count, dtype)

    if not is_cone:
        space = _build_slices(counts, pixel_size, plans, dtype)
    elif len(counts) == 3:
        space = image_space(counts, pixel_size, dtype=dtype)
    else:
        raise InputError(f"a cone beam needs shape = [x, y, z], not {shape}")
    return _move_centre(space, section["centre"]) if "centre" in section else space


def _check_fits_in_memory(shape: list[int], plans: Sequence[ChannelPlan], material_count: int, dtype: str) -> None:
    """Refuse an image of which not even the smallest part could be reconstructed, before anything is built for it."""
    shapes_of_one_row = [(plan.data.shape[0], plan.data.shape[2]) for plan in plans]
    check_memory(needed_bytes(shape[:2], shapes_of_one_row, ray_sets=1, materials=material_count, dtype=dtype))
    check_memory(math.prod(shape))  # a volume can be solved in parts, but the mask of its support is held whole


def _build_slices(shape: list[int], pixel_size: Toml, plans: Sequence[ChannelPlan], dtype: str) -> ImageSpace:
    """Return the space for a fan or parallel beam: one slice, or a stack with a slice for each row of the data."""
    row_counts = [plan.data.shape[1] for plan in plans]
    if len(set(row_counts)) > 1:
        raise InputError(f"all channels of a stack need the same number of rows, but they have {row_counts}")
    slices = row_counts[0]
    if len(shape) == 3 and shape[2] != slices:
        raise InputError(f"shape is {size_text(shape)}, but the data have {slices} rows, and each is one slice")

    sizes = pixel_size if isinstance(pixel_size, list) else [pixel_size, pixel_size]
    data = plans[0].data
    is_one_row_selected = data.rows is not None and len(data.rows) == 1
    if data.axes.row is not None and not is_one_row_selected:
        if len(sizes) == 2:
            sizes = [*sizes, sizes[0]]  # slices are by default as thick as pixels are wide
        return image_space([*shape[:2], slices], sizes, dtype=dtype)

    describes_a_stack = len(shape) == 3 or (len(sizes) == 3 and is_one_row_selected)
    return image_space(shape[:2], sizes[:2] if describes_a_stack else sizes, dtype=dtype)


def _move_centre(space: ImageSpace, centre: Toml) -> ImageSpace:
    """Return the space with its middle at `centre` in mm. A volume for which no z is given keeps its height."""
    if not isinstance(centre, list) or len(centre) not in (2, space.ndim):
        form = "[x, y] or [x, y, z]" if space.ndim == 3 else "[x, y]"
        raise InputError(f"centre must be {form} in mm, not {centre!r}")
    shift = np.zeros(space.ndim)
    shift[: len(centre)] = [finite("centre", mm) for mm in centre]
    return odl.uniform_discr(space.min_pt + shift, space.max_pt + shift, space.shape, dtype=space.dtype, weighting=1.0)


def describe_image(space: ImageSpace) -> dict[str, Toml]:
    """Return the table from which `parse_image` builds a space with these pixels."""
    sizes = [float(f"{side:.{_PIXEL_DIGITS}g}") for side in space.cell_sides]
    table: dict[str, Toml] = {"shape": list(space.shape), "pixel_size": sizes if len(set(sizes)) > 1 else sizes[0]}
    centre = np.round(space.grid.mid_pt, _CENTRE_DECIMALS)
    if centre.any():
        table["centre"] = centre.tolist()
    return table
