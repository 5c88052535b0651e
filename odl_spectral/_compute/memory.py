"""How much memory a reconstruction needs, and whether the machine has it."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import psutil

from .._errors import InputError

#: The solvers whose needs differ. "streamed" is the least for the default solver, whose arrays are then in files.
Solver = Literal["default", "streamed", "given prior", "two-step"]

_LIBRARIES = 330e6  # bytes of Python with NumPy, SciPy, ODL, numba and Matplotlib loaded
_TORCH = 220e6  # bytes of PyTorch, which ODL loads if it is installed
_USABLE_SHARE = 0.8  # of the free memory, that a job takes by default

_BAND = 2**21  # readings of all channels in which faults are sought together
_LEAST_ROWS = 16  # in such a band
_ARRAYS_PER_BAND = 10  # that the search for faults holds
_NOISE_VIEWS = 12  # in which the noise is judged
_RAY_TABLE_BYTES = 60  # for each ray of the 2-D projector
_TURNED_COPIES_BYTES = 32  # for each pixel and material, in that projector's eight turned copies of the images

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_TOP_GROUPS = ("0::/", "0:memory:/")  # as lines of the memberships, in versions 2 and 1 of control groups
_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


class _ArrayCounts(NamedTuple):
    """How many arrays a solver holds at its peak, of the size of one channel's sinogram and of one image."""

    sinograms: float
    images: float


def library_bytes() -> float:
    """Return the memory that the process needs before it holds any data."""
    if sys.modules.get("torch"):
        return _LIBRARIES + _TORCH
    return _LIBRARIES


def gigabytes(count: float) -> str:
    """Return `count` bytes as text in GB, rounded up to two digits so that the amount a message asks for is enough."""
    last_digit = 10 ** (math.floor(math.log10(count)) - 1)
    rounded_up = math.ceil(count / last_digit) * last_digit
    return f"{rounded_up / 1e9:,.6g} GB"


def band_count(readings: int, rows: int) -> int:
    """Return into how many bands of rows a cone beam's readings are cut while faults are sought."""
    return max(min(readings // _BAND, rows // _LEAST_ROWS), 1)


def needed_bytes(
    image_shape: Sequence[int],
    data_shapes: Sequence[Sequence[int]],
    ray_sets: int,
    materials: int,
    dtype: object,
    solver: Solver = "given prior",
) -> float:
    """Return the peak memory of the process while it reconstructs one slice or volume.

    There is one of `data_shapes` for each channel, and the channels lie on so many distinct `ray_sets`.
    """
    axes = len(image_shape)
    pixels = float(math.prod(image_shape))
    rays = float(np.mean([float(math.prod(shape)) for shape in data_shapes]))  # of one channel

    arrays = _count_arrays(solver, channels=len(data_shapes), ray_sets=ray_sets, materials=materials, axes=axes)
    values = rays * arrays.sinograms + pixels * arrays.images
    if solver in ("default", "streamed"):
        values += _count_preprocessing_values(data_shapes, rays, materials)

    projector_bytes = 0.0
    if axes == 2:
        projector_bytes = _RAY_TABLE_BYTES * rays * ray_sets + _TURNED_COPIES_BYTES * materials * pixels
    return library_bytes() + projector_bytes + np.dtype(str(dtype)).itemsize * values


def _count_arrays(solver: Solver, channels: int, ray_sets: int, materials: int, axes: int) -> _ArrayCounts:
    """Return how many arrays the solver holds at most.

    The counts allow for corrections that copy the readings, and for a given prior that smooths each material twice.
    """
    if solver == "streamed":
        return _ArrayCounts(sinograms=channels / 4, images=materials + 1)
    if solver == "two-step":
        sinograms = max(10 * channels, 3 * channels + materials * (materials + 2) + 1)
        return _ArrayCounts(sinograms, images=4 * materials)

    jacobian_rows = min(channels, ray_sets * materials)
    if solver == "default":
        tensor_entries = materials * (materials + 1) / 2
        return _ArrayCounts(
            sinograms=2.5 * channels + jacobian_rows * materials / 2,
            images=11 * materials + tensor_entries * axes + 3,
        )
    return _ArrayCounts(
        sinograms=3 * channels + jacobian_rows * (materials + 4) + ray_sets * (materials + 1 + max(materials, 3)),
        images=materials * (12 + 3 * axes) + 9,
    )


def _count_preprocessing_values(data_shapes: Sequence[Sequence[int]], rays: float, materials: int) -> float:
    """Return how many values it takes to seek faults in a band of rows, or to judge the noise, whichever is more."""
    readings = rays * len(data_shapes)
    rows = min(shape[1] if len(shape) > 1 else 1 for shape in data_shapes)
    readings_in_band = readings / band_count(int(readings), rows)
    for_faults = _ARRAYS_PER_BAND * readings_in_band

    views = data_shapes[0][0]
    for_noise = _NOISE_VIEWS * (materials + 2) ** 2 * rays / max(views, _NOISE_VIEWS)
    return max(for_faults, for_noise)


def machine_bytes() -> float:
    """Return the least of the machine's memory and every limit that is set on this process."""
    return float(min([psutil.virtual_memory().total, *_group_limits(), *_resource_limits()]))


def _group_limits() -> Iterator[int]:
    """Yield the limits, in bytes, of the control groups that this process is in."""
    for folder in _group_folders():
        for name in _LIMIT_FILES:
            if not os.access(folder / name, os.R_OK):
                continue
            text = (folder / name).read_text().strip()
            if text.isdecimal():  # and not "max"
                yield int(text)


def _group_folders() -> Iterator[Path]:
    """Yield the folders of the process's control groups for memory, and of all groups above them.

    A container sets its limit on the top group, and SLURM on one between.
    """
    memberships = _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.is_file() else []
    for line in (*_TOP_GROUPS, *memberships):
        _, controllers, group_name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(group_name.lstrip("/"))
        for level in (group, *group.parents):
            yield _GROUPS / controllers / level


def _resource_limits() -> Iterator[int]:
    """Yield the limits, in bytes, that `ulimit` sets."""
    if sys.platform == "win32":
        return
    import resource

    used = psutil.Process().memory_info()
    for kind in (resource.RLIMIT_RSS, resource.RLIMIT_DATA, resource.RLIMIT_AS):
        limit, _ = resource.getrlimit(kind)
        if limit == resource.RLIM_INFINITY:
            continue
        if kind == resource.RLIMIT_AS and used.vms != used.rss:
            # A limit on the address space also counts what is mapped and not in memory.
            yield max(limit - (used.vms - used.rss), used.rss)
        else:
            yield max(limit, 1)


def free_bytes() -> float:
    """Return the memory that a job may take by default.

    This process's own memory counts as free, since `needed_bytes` includes it.
    """
    available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    return _USABLE_SHARE * min(machine_bytes(), available)


def check_memory(needed: float, allowed: float | None = None) -> None:
    """Raise `InputError` if the `needed` bytes are more than those `allowed`, or by default than the machine has."""
    if needed > (allowed or machine_bytes()):
        limit = f"{allowed / 1e9:.2g} GB are allowed" if allowed else f"the machine has {machine_bytes() / 1e9:.1f} GB"
        raise InputError(
            f"this job needs about {gigabytes(needed)} of memory, but {limit}; use bin, a smaller image shape, or "
            'fewer views. Cone beams need far less with no prior, or with a denoiser and weights="likelihood"'
        )
