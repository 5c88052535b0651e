"""How much memory a reconstruction needs, and whether the machine has it."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import psutil

from .._errors import InputError

_LIBRARIES = 330e6  # Python with NumPy, SciPy, ODL, numba and Matplotlib loaded
_TORCH = 220e6  # which ODL loads if it is installed
_SHARE = 0.8
_BAND, _LEAST_ROWS = 2**21, 16  # readings of all channels, and rows, in which faults are sought together
_IN_A_BAND = 10  # arrays
Solver = Literal["default", "streamed", "given prior", "two-step"]
_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def library_bytes() -> float:
    return _LIBRARIES + _TORCH * bool(sys.modules.get("torch"))


def gigabytes(count: float) -> str:
    """Rounded up, so that the amount which a message asks for is enough."""
    step = 10 ** (math.floor(math.log10(count)) - 1)
    return f"{math.ceil(count / step) * step / 1e9:,.6g} GB"


def band_count(readings: int, rows: int) -> int:
    """Into how many bands of rows a cone beam's readings are cut while faults are sought."""
    return max(min(readings // _BAND, rows // _LEAST_ROWS), 1)


def needed_bytes(
    image_shape: Sequence[int],
    data_shapes: Sequence[Sequence[int]],
    ray_sets: int,
    materials: int,
    dtype: object,
    solver: Solver = "given prior",
) -> float:
    """Peak memory for one slice or volume. "streamed" is the least for the default, whose arrays are then in files.

    There is one of `data_shapes` for each channel, and they lie on so many `ray_sets`.
    """
    channels, axes, size = len(data_shapes), len(image_shape), np.dtype(str(dtype)).itemsize
    rays, pixels = float(np.mean([float(math.prod(shape)) for shape in data_shapes])), float(math.prod(image_shape))
    rows, entries = min(channels, ray_sets * materials), materials * (materials + 1) / 2
    # Arrays of those two sizes. Corrections may copy the readings, and a given prior may smooth each material twice.
    per_ray, per_pixel = {
        "two-step": (max(10 * channels, 3 * channels + materials * (materials + 2) + 1), 4 * materials),
        "given prior": (
            3 * channels + rows * (materials + 4) + ray_sets * (materials + 1 + max(materials, 3)),
            materials * (12 + 3 * axes) + 9,
        ),
        "default": (2.5 * channels + rows * materials / 2, 11 * materials + entries * axes + 3),
        "streamed": (channels / 4, materials + 1),
    }[solver]
    arrays = rays * per_ray + pixels * per_pixel
    if solver in ("default", "streamed"):  # faults are sought in a band of rows, and the noise is judged in a few views
        band = rays * channels / band_count(int(rays * channels), min((*shape, 1)[1] for shape in data_shapes))
        arrays += max(_IN_A_BAND * band, 12 * (materials + 2) ** 2 * rays / max(data_shapes[0][0], 12))
    # In a plane, there are also the ray table and eight turned copies of the images.
    tables = 60 * rays * ray_sets + 32 * materials * pixels if axes == 2 else 0
    return library_bytes() + tables + size * arrays


def machine_bytes() -> float:
    """The least of the machine's memory and every limit that is set on this process."""
    return float(min(psutil.virtual_memory().total, *_group_limits(), *_resource_limits(), math.inf))


def _group_limits() -> Iterator[int]:
    """Of the process's control group and all above it. A container sets one on the top, and SLURM on one between."""
    lines = _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.is_file() else []
    for _, controllers, group in (line.split(":", 2) for line in ("0::/", "0:memory:/", *lines)):
        if controllers and "memory" not in controllers.split(","):
            continue
        for level in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
                path = _GROUPS / controllers / level / name
                if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdecimal():
                    yield int(text)


def _resource_limits() -> Iterator[int]:
    """Those of `ulimit`. One on the address space also counts what is mapped and not in memory."""
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        kinds = {resource.RLIMIT_RSS: 0, resource.RLIMIT_DATA: 0, resource.RLIMIT_AS: used.vms - used.rss}
        for kind, idle in kinds.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - idle, used.rss if idle else 1)


def free_bytes() -> float:
    """What a job may take by default. This process's own memory counts as free, since `needed_bytes` includes it."""
    return _SHARE * min(machine_bytes(), psutil.virtual_memory().available + psutil.Process().memory_info().rss)


def check_memory(needed: float, allowed: float | None = None) -> None:
    if needed > (allowed or machine_bytes()):
        limit = f"{allowed / 1e9:.2g} GB are allowed" if allowed else f"the machine has {machine_bytes() / 1e9:.1f} GB"
        raise InputError(
            f"this job needs about {gigabytes(needed)} of memory, but {limit}; use bin, a smaller image shape, or "
            'fewer views. Cone beams need far less with no prior, or with a denoiser and weights="likelihood"'
        )
