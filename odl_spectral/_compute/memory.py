"""How much memory a reconstruction needs, and whether the machine has it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from .._errors import InputError

_LIBRARIES = 400e6  # Python with NumPy, SciPy, ODL and numba loaded
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(
    image_shape: Sequence[int], data_shapes: Sequence[Sequence[int]], materials: int, dtype: object
) -> float:
    """Peak memory of the default solver on one slice or volume, by a count of its arrays."""
    size = np.dtype(str(dtype)).itemsize
    rays, pixels = sum(float(math.prod(shape)) for shape in data_shapes), float(math.prod(image_shape))
    is_plane = len(image_shape) == 2
    # In a plane, there are also the ray table and eight turned copies of the images.
    per_ray = size * (4 * materials + 10) + (24 if is_plane else 0)
    return _LIBRARIES + rays * per_ray + pixels * materials * size * (30 if is_plane else 22)


def machine_bytes() -> float:
    limits = [float(psutil.virtual_memory().total)]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdecimal():
            limits.append(float(text))
    return min(limits)


def check_memory(needed: float) -> None:
    if needed > machine_bytes():
        raise InputError(
            f"this job needs about {needed / 1e9:,.1f} GB of memory, but the machine has "
            f"{machine_bytes() / 1e9:.1f} GB; use a smaller image shape, or fewer views or bins"
        )
