"""How much memory a reconstruction needs, and whether the machine has it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from .._errors import InputError

_LIBRARIES = 400e6  # Python with NumPy, SciPy, ODL and numba loaded
_SHARE = 0.8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(
    image_shape: Sequence[int],
    data_shapes: Sequence[Sequence[int]],
    materials: int,
    dtype: object,
    is_quick: bool = False,
) -> float:
    """Peak memory of the default solver on one slice or volume, or with `is_quick` of two-step."""
    size = np.dtype(str(dtype)).itemsize
    rays, pixels = sum(float(math.prod(shape)) for shape in data_shapes), float(math.prod(image_shape))
    is_plane = len(image_shape) == 2
    # In a plane, there are also the ray table and eight turned copies of the images.
    per_ray = size * (2 * materials + 10 if is_quick else 5 * materials + 13) + (24 if is_plane else 0)
    return _LIBRARIES + rays * per_ray + pixels * materials * size * (8 if is_quick else 44)


def machine_bytes() -> float:
    limits = [float(psutil.virtual_memory().total)]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdecimal():
            limits.append(float(text))
    return min(limits)


def free_bytes() -> float:
    """What a job may take by default. This process's own memory counts as free, since `needed_bytes` includes it."""
    return _SHARE * min(machine_bytes(), psutil.virtual_memory().available + psutil.Process().memory_info().rss)


def check_memory(needed: float, allowed: float | None = None) -> None:
    if needed > (allowed or machine_bytes()):
        limit = f"{allowed / 1e9:.2g} GB are allowed" if allowed else f"the machine has {machine_bytes() / 1e9:.1f} GB"
        raise InputError(
            f"this job needs about {needed / 1e9:,.1f} GB of memory, but {limit}; use bin, a smaller image shape, or "
            "fewer views. Only cone beams with no prior and no weights can be solved in parts"
        )
