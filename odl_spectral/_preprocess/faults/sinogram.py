"""One channel's readings while they are being corrected."""

import contextlib
import dataclasses
import functools

import numpy as np
from numpy.typing import ArrayLike

from ..._compute.arrays import fill_gaps
from ..._errors import InputError
from ..._findings import Finding
from ..._model.equivalent import equivalent_paths, waterlike
from ..._scan.readings import Readings
from ..._statistics.likelihood import Likelihood
from ..._tomo.orbit import orbit_of

SIGNIFICANT = 6.0  # standard deviations, which noise reaches once in 10⁹ readings
LEVELS = ("drift", "saturated flat")  # the kinds of finding that concern all cells alike
BLOCKS = 12  # of neighbouring views. What shows in most of them lasts through the scan


class Sinogram:
    """All arrays are ``[view, row, bin]``, or broadcast against that.

    Attributes
    ----------
    transmission, good
        As corrected so far.
    shot, read
        The variance of a transmission T is `shot` · T + `read`.
    air
        The transmission that the model expects with no object.
    gain, level
        By which the readings have been scaled, and the part of that which is the same for all cells.
    saturated
        The readings that were left out as such.
    view_order
        By angle, or as taken for a helix.
    """

    def __init__(self, likelihood: Likelihood, number: int, channel: Readings) -> None:
        model, noise = likelihood.model, likelihood.noises[number]
        self.channel, self._axis, self.findings = channel, model.acquisition.bin_axes[number], list[Finding]()
        self.transmission = self.arranged(likelihood.readings[number].transmission)
        self.good, self.rays = self.arranged(channel.good).copy(), model.acquisition.rays[number]
        self.shot, self.read = self.arranged(noise.shot), self.arranged(noise.read)
        self.model, self._materials = model.transmissions[number], (waterlike(model), len(model.materials))
        self.energy = model.spectra[number].mean_energy
        self.air = self.arranged(np.exp(-self.model.air_level))
        self._means: tuple[tuple[int, int], tuple[np.ndarray, np.ndarray]] = (0, 0), (self.shot, self.shot)
        self.gain = self.level = np.ones((1, 1, 1), self.transmission.dtype)
        self.saturated = np.zeros((1, 1, 1), bool)
        self.view_order, self.is_full_turn = np.arange(len(self.good)), False
        with contextlib.suppress(InputError):
            orbit = orbit_of(self.rays)
            if self.rays is not None and not (self.rays.heights and np.ptp(self.rays.heights[0])):
                self.view_order, self.is_full_turn = np.argsort(orbit.angles, kind="stable"), orbit.is_full()

    def arranged(self, values: ArrayLike) -> np.ndarray:
        """From anything that broadcasts against the channel's data."""
        rank = self.channel.data.ndim
        array = np.moveaxis(np.reshape(values, (1,) * (rank - np.ndim(values)) + np.shape(values)), self._axis, -1)
        return array[:, None] if rank == 2 else array

    def restored(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values[:, 0] if self.channel.data.ndim == 2 else values, -1, self._axis)

    def shares_cells_with(self, other: "Sinogram") -> bool:
        if self.rays is None or other.rays is None or other is self or self.good.shape[1:] != other.good.shape[1:]:
            return False
        return np.allclose(self.rays.distances(), other.rays.distances(), atol=1e-6)

    @functools.cached_property
    def mirror(self) -> np.ndarray:
        """For each bin, the place in bins that sees its lines again half a turn later, or NaN."""
        if self.rays is None or not self.is_full_turn:
            return np.full(self.good.shape[2], np.nan)
        order = np.argsort(distances := self.rays.distances())
        return np.interp(-distances * (1 - 1e-9), distances[order], order, np.nan, np.nan)

    def block_means(self, count: int = BLOCKS) -> tuple[np.ndarray, np.ndarray]:
        """The attenuation of each block's mean transmission ``[block, row, bin]``, and its standard deviation.

        What a calibration says about single cells is taken out, and cells that are left out are interpolated.
        """
        if (state := (count, len(self.findings))) != self._means[0]:
            self._means = state, self._block_means(count)
        return self._means[1]

    def _block_means(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.array_split(self.view_order, min(count, len(self.good)))
        counts = np.array([self.good[views].sum(axis=0) for views in blocks])
        sums = np.array([np.sum(self.transmission[views], 0, float, where=self.good[views]) for views in blocks])
        shot, read = (np.mean(part, axis=0) / np.maximum(counts, 1) for part in (self.shot, self.read))
        means = np.maximum(sums / np.maximum(counts, 1), shot / 2 + np.sqrt(read) / 2)
        g, errors = self._in_a_typical_cell(-np.log(means)), np.sqrt(shot * means + read) / means
        both = np.array([g, errors])
        fill_gaps(both, counts > 0)
        return both[0], both[1]

    def water_lengths(self, g: np.ndarray) -> np.ndarray:
        """Through which the model gives the readings `g`. Those brighter than air get negative ones."""
        water, count = self._materials
        paths = equivalent_paths(self.model, self.restored(g), water, count, steps=4)
        brighter = np.minimum(self.restored(g) - self.model.air_level, 0) / self.model.mean_attenuation[water]
        return self.arranged(paths[water] + brighter.astype(g.dtype))

    def _in_a_typical_cell(self, g: np.ndarray) -> np.ndarray:
        """Less the air level, and where the cells' spectra differ, as a smooth function of the `water_lengths`."""
        if self.model.mean_attenuation.ndim == 1:
            return g + np.log(self.air)
        depths = self.model.mean_attenuation[self._materials[0]].mean() * self.water_lengths(g)
        powers = np.arcsinh(depths[..., None]) ** np.arange(1, 5)
        return powers @ np.linalg.lstsq(powers.reshape(-1, 4)[::7], (g + np.log(self.air)).ravel()[::7])[0]

    def scale(self, factor: np.ndarray, kind: str, text: str) -> None:
        self.transmission = self.transmission * factor.astype(self.transmission.dtype)
        self.gain = self.gain * factor
        self.findings.append(Finding(kind, text, True))
        if kind in LEVELS:
            self.level = self.level * factor

    def take_level(self, level: np.ndarray, findings: list[Finding]) -> None:
        """As other rows showed it."""
        if any(finding.is_corrected for finding in findings):
            self.transmission, self.gain = self.transmission * level.astype(self.transmission.dtype), self.gain * level
        self.findings += findings

    def leave_out(self, which: np.ndarray, kind: str, text: str) -> None:
        if (self.good & which).any():
            self.good &= ~which
            self.findings.append(Finding(kind, text, True))

    def cell_names(self, cells: np.ndarray) -> str:
        """`cells` is ``[row, bin]``."""
        (rows, bins), first = np.nonzero(cells), self.channel.first_row
        names = [
            f"bin {b}" + f" of row {first + r}" * (len(cells) > 1) for r, b in zip(rows[:4], bins[:4], strict=True)
        ]
        return ", ".join(names) + (f" and {len(rows) - 4} more" if len(rows) > 4 else "")

    def result(self) -> Readings:
        if not any(finding.is_corrected for finding in self.findings):
            return self.channel
        channel, gain, measured = self.channel, self.restored(self.gain), self.restored(self.transmission)
        data, good = (channel.data - np.log(gain)).astype(channel.data.dtype), self.restored(self.good)
        deficit = np.maximum(np.exp(-data) - measured, 0) * (measured <= 0) * good
        return dataclasses.replace(
            channel,
            values=data * good,
            photons=None if channel.photons is None else channel.photons / gain,
            mask=None if good.all() else good,
            deficit=deficit if deficit.any() else None,
            flat_error=None,
        )


def robust_std(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation about zero of the Gaussian bulk of `values`."""
    return 1.4826 * np.median(np.abs(values), axis)
