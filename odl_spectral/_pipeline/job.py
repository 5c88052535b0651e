"""What is solved as one problem: a slice, a volume, or a part of a volume."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import odl

from .._odl.model import SpectralModel, forward_of
from .._scan.parts import Part
from .._scan.readings import Readings
from .._scan.resampling import model_of_part
from .._scan.scan import ArrayScan
from .._types import ImageSpace


class Label(NamedTuple):
    """Which of a batch's sets of options, and which of its jobs, a run is for."""

    options: int
    job: int


@dataclass(frozen=True, eq=False)
class Job:
    """A slice or a volume, or one `part` of a volume. These fields are all that a worker of a cluster is sent.

    Attributes
    ----------
    model
        The user's model of the slice, or of the whole volume.
    readings
        Those of this job alone.
    """

    model: SpectralModel
    readings: Sequence[Readings]
    part: Part | None = None

    @functools.cached_property
    def scan(self) -> ArrayScan:
        """The job's scan on arrays."""
        model = forward_of(self.model)
        if self.part is not None:
            model = model_of_part(model, self.part.selections, self.part.grid(model.grid))
        return ArrayScan(model, self.readings)

    @property
    def space(self) -> ImageSpace:
        """The ODL space of the job's images."""
        space = self.model.space
        if self.part is None:
            return space
        return odl.uniform_discr_frompartition(space.partition[:, :, self.part.slices], space.dtype, weighting=1.0)
