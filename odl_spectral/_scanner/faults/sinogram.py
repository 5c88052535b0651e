"""One channel's readings while they are being corrected."""

import contextlib
import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._model.likelihood import Likelihood
from ..._tomo.orbit import orbit_of
from ..scan import ChannelData


class Sinogram:
    """All arrays are ``[view, row, bin]``, or broadcast against that.

    Attributes
    ----------
    transmission, good
        As corrected so far.
    air_level
        What the model expects each reading in air to be, as -ln transmission.
    mirror
        For each bin the one that lies as far on the other side of the axis, or -1.
    notes
        What was done, in plain words.
    """

    def __init__(self, likelihood: Likelihood, number: int, channel: ChannelData) -> None:
        model = likelihood.model
        self.channel, self._axis, self.notes = channel, model.acquisition.bin_axes[number], list[str]()
        self.transmission = self.arranged(likelihood.readings[number].transmission)
        self.good = self.arranged(channel.good).copy()
        transmission, self.gain = model.transmissions[number], np.ones((1, 1, 1), self.transmission.dtype)
        self.air_level = self.arranged(transmission.air_level)
        self.scatter = transmission.scatter
        self.mirror = np.full(self.good.shape[-1], -1)
        if (rays := model.acquisition.rays[number]) is not None and len(self.mirror) > 1:
            distances = rays.distances()
            order = np.argsort(distances)
            self.mirror = np.round(np.interp(-distances, distances[order], order, -1, -1)).astype(int)
        self.view_order = np.arange(len(self.good))
        with contextlib.suppress(InputError):
            self.view_order = (
                self.view_order if rays is None or rays.heights else np.argsort(orbit_of(rays).angles, kind="stable")
            )

    def arranged(self, values: ArrayLike) -> np.ndarray:
        """From anything that broadcasts against the channel's data."""
        rank = self.channel.data.ndim
        array = np.moveaxis(np.reshape(values, (1,) * (rank - np.ndim(values)) + np.shape(values)), self._axis, -1)
        return array[:, None] if rank == 2 else array

    def restored(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values[:, 0] if self.channel.data.ndim == 2 else values, -1, self._axis)

    def counts(self) -> np.ndarray | None:
        """As the detector wrote them."""
        if self.channel.photons is None:
            return None
        dark = 0 if self.channel.dark is None else self.arranged(self.channel.dark)
        return self.transmission / self.gain * self.arranged(self.channel.photons).astype(float) + dark

    def count_step(self) -> np.ndarray:
        """What one count is in -ln transmission, ``[row, bin]``. No median over the views is finer than that."""
        if self.channel.photons is None:
            return np.zeros(self.good.shape[1:])
        return 1 / np.maximum(np.mean(self.transmission * self.arranged(self.channel.photons), axis=0), 0.5)

    def logarithm(self, most_views: int | None = None) -> np.ndarray:
        """-ln transmission above the air level, NaN where a reading is left out, of at most so many views."""
        views = slice(None, None, -(-len(self.good) // (most_views or len(self.good))))
        values = self.transmission[views]
        floor = np.exp(-self.channel.data.max())
        return np.where(self.good[views], -np.log(np.maximum(values, floor)) - self.air_level, np.nan).astype(
            values.dtype
        )

    def scale(self, factor: np.ndarray, note: str | None) -> None:
        self.transmission = self.transmission * factor.astype(self.transmission.dtype)
        self.gain = self.gain * factor
        self.notes += [note] if note else []

    def leave_out(self, which: np.ndarray, note: str) -> None:
        self.good &= ~which
        self.notes.append(note)

    def result(self) -> ChannelData:
        if not self.notes:
            return self.channel
        channel, gain = self.channel, self.restored(self.gain)
        data, good = (channel.data - np.log(gain)).astype(channel.data.dtype), self.restored(self.good)
        deficit = np.maximum(np.exp(-data) - self.restored(self.transmission), 0) * (
            self.restored(self.transmission) <= 0
        )
        photons = None if channel.photons is None else channel.photons / gain
        return dataclasses.replace(
            channel,
            data=data * good,
            photons=photons,
            mask=None if good.all() else good,
            deficit=deficit if deficit.any() else None,
            flat_error=None,
        )


def middle(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The median of what is not NaN, with the axes kept; 0 where there is nothing."""
    if not np.isnan(values).any():
        return np.median(values, axis, keepdims=True)
    if not isinstance(axis, int):
        return np.nanmedian(np.where(np.isnan(values).all(axis, keepdims=True), 0, values), axis, keepdims=True)
    ordered, count = np.sort(values, axis), np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    return np.nan_to_num(
        sum(np.take_along_axis(ordered, np.maximum(n, 0), axis) for n in ((count - 1) // 2, count // 2)) / 2
    )


def spread(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The standard deviation about zero of the Gaussian bulk of `values`."""
    return 1.4826 * middle(np.abs(values), axis)


def cell_names(cells: np.ndarray) -> str:
    """`cells` is ``[row, bin]``."""
    rows, bins = np.nonzero(cells)
    names = [f"bin {b}" + f" of row {r}" * (len(cells) > 1) for r, b in zip(rows[:4], bins[:4], strict=True)]
    return ", ".join(names) + (f" and {len(rows) - 4} more" if len(rows) > 4 else "")
