"""A scan whose readings are fetched only as they are needed, since a stack or a volume may not fit into memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from .._model.forward import ForwardModel
from .._tomo.grid import Grid
from .readings import Readings, check_readings
from .resampling import Selection, for_each_set, model_of_part
from .scan import ArrayScan


class ReadingsSource(Protocol):
    """Where a scan's readings come from. Each method returns one `Readings` for each channel."""

    def read_all(self) -> list[Readings]:
        """Return all readings."""

    def read_row(self, row: int) -> list[Readings]:
        """Return the readings ``[view, bin]`` of one detector row."""

    def read(self, selections: Sequence[Selection]) -> list[Readings]:
        """Return the views and rows that each channel's selection names. The others are not read."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """The `ReadingsSource` of readings that are at hand."""

    readings: Sequence[Readings]

    def read_all(self) -> list[Readings]:
        """Return all readings."""
        return list(self.readings)

    def read_row(self, row: int) -> list[Readings]:
        """Return the readings of one detector row."""
        return [readings.of_row(row) for readings in self.readings]

    def read(self, selections: Sequence[Selection]) -> list[Readings]:
        """Return the selected readings, which are not copies."""
        return [selection.readings(own) for selection, own in zip(selections, self.readings, strict=True)]


@dataclass(frozen=True, eq=False)
class LazyScan:
    """A model, and the source of its readings."""

    model: ForwardModel
    source: ReadingsSource

    def read(self, selections: Sequence[Selection]) -> list[Readings]:
        """Read each channel's part of the readings, given one selection for each set of rays."""
        selected = self.source.read([selections[ray_set] for ray_set in self.model.acquisition.set_of])
        return [check_readings(own, channel, self.model.grid.dtype) for channel, own in enumerate(selected)]

    def select(self, selection: Selection | Sequence[Selection], grid: Grid | None = None) -> ArrayScan:
        """Read the scan of some views and rows, with the pixels of `grid` if that is given."""
        selections = for_each_set(selection, self.model)
        return ArrayScan(model_of_part(self.model, selections, grid), self.read(selections))
