"""One channel's correction in progress."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._compute.arrays import fill_gaps
from ..._errors import InputError
from ..._findings import Finding
from ..._model.equivalent import equivalent_paths, waterlike
from ..._scan.readings import Readings
from ..._statistics.likelihood import Likelihood
from ..._tomo.orbit import orbit_of
from ..._tomo.rays import Rays

BLOCKS = 12  # of neighbouring views. What shows in most of them lasts through the scan

_SAME_RAY = 1e-6  # mm, by which two channels' rays may differ in their distance from the axis
_JUST_INSIDE = 1 - 1e-9  # keeps rounding from putting the outermost bin's opposite off the detector
_NEWTON_STEPS = 4  # that find the length of water behind a reading
_HARDENING_DEGREE = 4  # of the polynomial that stands for a typical cell's beam hardening
_FITTED_EVERY = 7  # of so many block means one is enough to fit that polynomial
_NAMED_CELLS = 4  # at most, in the text of a finding


class BlockMeans(NamedTuple):
    """-ln of the mean transmission in blocks of neighbouring views, and its standard error, ``[block, row, bin]``."""

    means: np.ndarray
    errors: np.ndarray


class AirLevel(NamedTuple):
    """An error that all of a channel's cells share, so that some rows can show it for the whole detector.

    Attributes
    ----------
    factor
        ``[view or 1, 1, 1]``: what undoes it in the transmissions, or None if its size is unknown.
    dark
        ``[view, 1, 1]``: a dark level to take from them first, as a share of the signal in air, if there is any.
    """

    finding: Finding
    factor: np.ndarray | None
    dark: np.ndarray | None = None


class ChannelCorrection:
    """One channel's readings as corrected so far, and what was found in them.

    All arrays are ``[view, row, bin]``, or broadcast against that. A 2-D scan has one row.

    Attributes
    ----------
    original
        The readings before any correction, in the channel's own axes.
    transmission, good
        The readings, and which of them are still in use. Only the methods of this class change them.
    gain
        The factor by which the transmissions have been scaled.
    shot, read
        The variance of a transmission T is `shot` · T + `read`.
    model
        The channel's model of -ln transmission.
    air
        The transmission that this model expects with no object.
    rays
        The geometry, or None if it is not known.
    view_order
        The views' numbers by angle, or as taken for a helix.
    """

    def __init__(self, likelihood: Likelihood, number: int, original: Readings) -> None:
        model = likelihood.model
        noise = likelihood.noises[number]
        self.original = original
        self.findings: list[Finding] = []
        self._bin_axis = model.acquisition.bin_axes[number]

        self.transmission = self.with_standard_axes(likelihood.readings[number].transmission)
        self.good = self.with_standard_axes(original.good).copy()
        self.gain = np.ones((1, 1, 1), self.transmission.dtype)
        self._is_dark_changed = False
        self.shot = self.with_standard_axes(noise.shot)
        self.read = self.with_standard_axes(noise.read)
        self._block_means: BlockMeans | None = None

        self.model = model.transmissions[number]
        self.air = self.with_standard_axes(np.exp(-self.model.air_level))
        self._water = waterlike(model)
        self._material_count = len(model.materials)

        self.rays = model.acquisition.rays[number]
        self.view_order, self._is_full_turn = _sort_views(self.rays, len(self.good))

    def with_standard_axes(self, values: ArrayLike) -> np.ndarray:
        """Return anything that broadcasts against the original readings as an array ``[view, row, bin]``."""
        rank = len(self.original.shape)
        array = np.reshape(values, (1,) * (rank - np.ndim(values)) + np.shape(values))
        array = np.moveaxis(array, self._bin_axis, -1)
        return array[:, None] if rank == 2 else array

    def _with_original_axes(self, values: np.ndarray) -> np.ndarray:
        """Return an array ``[view, row, bin]`` with the axes of the original readings."""
        if len(self.original.shape) == 2:
            values = values[:, 0]
        return np.moveaxis(values, -1, self._bin_axis)

    def scale(self, factor: np.ndarray, finding: Finding) -> None:
        """Multiply the transmissions by `factor`, and note why."""
        self.transmission = self.transmission * factor.astype(self.transmission.dtype)
        self.gain = self.gain * factor
        self._block_means = None
        self.findings.append(finding)

    def correct_air_level(self, level: AirLevel) -> None:
        """Undo an error in the level of air, or only note it if its size is unknown."""
        if level.factor is None:
            self.findings.append(level.finding)
            return
        if level.dark is not None:
            self.transmission = self.transmission - (level.dark * self.air).astype(self.transmission.dtype)
            self._is_dark_changed = True
        self.scale(level.factor, level.finding)

    def leave_out(self, which: np.ndarray, kind: str, text: str) -> None:
        """Stop using the readings of this mask, and note a finding if any of them were in use."""
        if (self.good & which).any():
            self.set_aside(which)
            self.findings.append(Finding(kind, text, is_corrected=True))

    def set_aside(self, which: np.ndarray) -> None:
        """Stop using the readings of this mask, without a finding."""
        self.good &= ~which
        self._block_means = None

    def admit(self, which: np.ndarray) -> None:
        """Use the readings of this mask, which were set aside."""
        self.good |= which
        self._block_means = None

    def result(self) -> Readings:
        """Return the corrected readings as -ln transmission, or the original ones if nothing was corrected."""
        original = self.original
        if not any(finding.is_corrected for finding in self.findings):
            return original
        gain = self._with_original_axes(self.gain)
        good = self._with_original_axes(self.good)
        transmission = self._with_original_axes(self.transmission)
        if self._is_dark_changed:
            half_a_photon = self._with_original_axes(self.shot) / 2
            has_no_logarithm = transmission < half_a_photon
            data = -np.log(np.maximum(transmission, half_a_photon)).astype(original.data.dtype)
        else:
            has_no_logarithm = transmission <= 0
            data = (original.data - np.log(gain)).astype(original.data.dtype)
        deficit = np.maximum(np.exp(-data) - transmission, 0) * has_no_logarithm * good
        return dataclasses.replace(
            original,
            values=data * good,
            photons=None if original.photons is None else original.photons / gain,
            mask=None if good.all() else good,
            deficit=deficit if deficit.any() else None,
            flat_error=None,
        )

    def name_cells(self, cells: np.ndarray) -> str:
        """Return words for the first few cells of a mask ``[row, bin]``."""
        places = np.argwhere(cells)
        names = []
        for row, bin_number in places[:_NAMED_CELLS]:
            of_row = f" of row {self.original.first_row + row}" if len(cells) > 1 else ""
            names.append(f"bin {bin_number}{of_row}")
        text = ", ".join(names)
        if len(places) > _NAMED_CELLS:
            text += f" and {len(places) - _NAMED_CELLS} more"
        return text

    def shares_cells_with(self, other: "ChannelCorrection") -> bool:
        """Tell whether each cell of another channel is as far from the axis as ours, and so sees the same rings."""
        if other is self or self.rays is None or other.rays is None:
            return False
        if self.good.shape[1:] != other.good.shape[1:]:
            return False
        return np.allclose(self.rays.distances(), other.rays.distances(), atol=_SAME_RAY)

    @functools.cached_property
    def opposite_bins(self) -> np.ndarray:
        """For each bin, the place in bins that sees its lines again half a turn later, or NaN if none does."""
        if self.rays is None or not self._is_full_turn:
            return np.full(self.good.shape[2], np.nan)
        distances = self.rays.distances()
        order = np.argsort(distances)
        return np.interp(-distances * _JUST_INSIDE, distances[order], order, left=np.nan, right=np.nan)

    @property
    def block_means(self) -> BlockMeans:
        """The means of the readings as they are now, in the usual number of blocks."""
        if self._block_means is None:
            self._block_means = self.average_blocks(BLOCKS)
        return self._block_means

    def average_blocks(self, count: int) -> BlockMeans:
        """Average the good readings in `count` blocks of neighbouring views.

        What a calibration says about single cells is taken out, and cells that are left out are interpolated.
        """
        blocks = np.array_split(self.view_order, min(count, len(self.good)))
        counts = np.array([self.good[views].sum(axis=0) for views in blocks])
        sums = np.array([self.transmission[views].sum(axis=0, dtype=float, where=self.good[views]) for views in blocks])
        divisors = np.maximum(counts, 1)
        shot = np.mean(self.shot, axis=0) / divisors
        read = np.mean(self.read, axis=0) / divisors
        # Half of the noise in the dark is the least that a mean can show, and keeps its logarithm finite.
        transmission = np.maximum(sums / divisors, shot / 2 + np.sqrt(read) / 2)

        means = self._in_a_typical_cell(-np.log(transmission))
        errors = np.sqrt(shot * transmission + read) / transmission
        both = np.array([means, errors])
        fill_gaps(both, counts > 0)
        return BlockMeans(*both)

    def water_lengths(self, data: np.ndarray) -> np.ndarray:
        """Return the mm of water that would give these -ln transmissions. Those brighter than air get negative ones."""
        data = self._with_original_axes(data)
        paths = equivalent_paths(self.model, data, self._water, self._material_count, steps=_NEWTON_STEPS)
        negative = np.minimum(data - self.model.air_level, 0) / self.model.mean_attenuation[self._water]
        return self.with_standard_axes(paths[self._water] + negative.astype(data.dtype))

    def _in_a_typical_cell(self, data: np.ndarray) -> np.ndarray:
        """Return -ln transmissions without the model's air level, and without its differences between cells.

        Where the cells' spectra differ, the result is one smooth function of the `water_lengths`, fitted to all cells.
        """
        attenuation = data + np.log(self.air)
        has_one_spectrum = self.model.mean_attenuation.ndim == 1
        if has_one_spectrum:
            return attenuation
        depths = self.model.mean_attenuation[self._water].mean() * self.water_lengths(data)
        powers = np.arcsinh(depths[..., None]) ** np.arange(1, _HARDENING_DEGREE + 1)
        design = powers.reshape(-1, _HARDENING_DEGREE)[::_FITTED_EVERY]
        coefficients = np.linalg.lstsq(design, attenuation.ravel()[::_FITTED_EVERY])[0]
        return powers @ coefficients


def _sort_views(rays: Rays | None, count: int) -> tuple[np.ndarray, bool]:
    """Return the order of the views, and whether they cover a full turn. Only those on a circle are sorted by angle."""
    as_taken = np.arange(count)
    if rays is None or rays.is_helical:
        return as_taken, False
    try:
        orbit = orbit_of(rays)
    except InputError:  # it is no circle
        return as_taken, False
    return np.argsort(orbit.angles, kind="stable"), orbit.is_full()
