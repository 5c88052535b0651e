"""A scan as arrays, which is what everything below the doors works on."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute.arrays import sample_slice
from .._model.forward import ForwardModel
from .._tomo.grid import Grid
from .readings import Noise, Readings
from .resampling import Binning, Padding, Resampling, Selection, for_each_set, resample_model

_THICK = 0.9  # the quantile of the readings that stands for a ray through the object's middle
_EVERY = 11  # of so many readings one is enough for that quantile. A prime keeps clear of the detector's period


@dataclass(frozen=True, eq=False)
class ArrayScan:
    """A model, and each of its channels' readings.

    `select`, `bin` and `pad` make other scans of it. Each takes one resampling for all sets of rays, or a list with
    one for each set. They need one slice or volume under the built-in projector.

    Attributes
    ----------
    noises
        Each channel's noise, once that has been estimated. It is resampled along with the readings.
    """

    model: ForwardModel
    readings: Sequence[Readings]
    noises: Sequence[Noise] | None = None

    def select(self, selection: Selection | Sequence[Selection]) -> "ArrayScan":
        """Return the scan of some views and rows."""
        return self._resample(selection)

    def bin(self, binning: Binning | Sequence[Binning], grid: Grid | None = None) -> "ArrayScan":
        """Return the scan with larger cells, and with the pixels of `grid` if that is given."""
        return self._resample(binning, grid)

    def pad(self, padding: Padding | Sequence[Padding]) -> "ArrayScan":
        """Return the scan with a wider detector."""
        return self._resample(padding)

    def _resample(self, resampling: Resampling | Sequence[Resampling], grid: Grid | None = None) -> "ArrayScan":
        """Apply the resampling of each set of rays to the model, and to the readings and noises on that set."""
        acquisition = self.model.acquisition
        of_sets = for_each_set(resampling, self.model)
        of_channels = [of_sets[ray_set] for ray_set in acquisition.set_of]
        readings = [own.readings(readings) for own, readings in zip(of_channels, self.readings, strict=True)]
        noises = None
        if self.noises is not None:
            rank = acquisition.grid.ndim
            noises = [own.noise(noise, rank) for own, noise in zip(of_channels, self.noises, strict=True)]
        return ArrayScan(resample_model(self.model, of_sets, grid), readings, noises)

    def on_grid(self, grid: Grid) -> "ArrayScan":
        """Return the scan of the same rays through other pixels."""
        return dataclasses.replace(self, model=self.model.on_grid(grid))

    def with_readings(self, readings: Sequence[Readings]) -> "ArrayScan":
        """Return the scan with other readings of the same rays, which keep any noise that is known."""
        return dataclasses.replace(self, readings=readings)

    def as_transmission(self) -> "ArrayScan":
        """Return the scan with its readings as transmissions."""
        return self.with_readings([readings.as_transmission() for readings in self.readings])

    def brightest_channel(self, ray_set: int) -> int:
        """Return the channel on this set of rays that has the most photons behind the object."""
        return self.brightest_of(self.model.acquisition.channels_of(ray_set))

    def brightest_of(self, channels: Sequence[int]) -> int:
        """Return the one of these channels that has the most photons behind the object."""
        return max(channels, key=lambda channel: _photons_behind_object(self.readings[channel]))


def _photons_behind_object(readings: Readings) -> float:
    """Estimate how many photons pass the object's middle, or what share of them if their number is not known."""
    in_air = 1.0 if readings.photons is None else np.mean(readings.photons)
    sample = readings.data[sample_slice(readings.shape)].ravel()[::_EVERY]
    return float(in_air * np.exp(-np.quantile(sample, _THICK)))
