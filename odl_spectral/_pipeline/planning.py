"""How much memory a job takes, and how a volume is made to fit."""

import math
from typing import NamedTuple

from .._compute.memory import Solver, needed_bytes
from .._model.forward import ForwardModel
from .._scan.parts import part_count, slabs

_ROOMY = 1.5  # times the estimate, which leaves room for corrections and for an object wider than the image


class VolumePlan(NamedTuple):
    """The number of parts of a volume, and the bytes to which each is held by files, or None if it needs none."""

    parts: int
    limit: float | None


def job_bytes(model: ForwardModel) -> float:
    """Return the most memory that any solver takes for this slice or volume, in one piece."""
    return needed_bytes(
        model.grid.shape,
        model.acquisition.shapes,
        ray_sets=len(model.acquisition.sets),
        materials=len(model.materials),
        dtype=model.grid.dtype,
    )


def plan_volume(model: ForwardModel, solver: Solver, local_bytes: float, worker_bytes: float = math.inf) -> VolumePlan:
    """Fit a cone beam into the memory that there is here, and that a job has on any cluster.

    The default method keeps the volume one problem if it can, with its arrays in files. Workers then need room only for
    their views. Parts go to the workers whole, and so must fit there too.
    """
    if solver != "default":
        return VolumePlan(part_count(model, min(local_bytes, worker_bytes), solver), None)
    available = local_bytes
    count = part_count(model, available, "streamed")
    if count > 1:
        available = min(local_bytes, worker_bytes)
        count = part_count(model, available, "streamed")
    needs_files = _ROOMY * max(part.bytes for part in slabs(model, count)) > available
    return VolumePlan(count, available if needs_files else None)
