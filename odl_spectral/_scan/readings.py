"""One channel's readings, and the noise that goes with them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._compute import scratch
from .._compute.arrays import blocks
from .._compute.blockwise import elementwise, of_views
from .._errors import InputError
from .._findings import Finding, report

_FEW_COUNTS = 20  # below this, rounding cannot hide whether a count is a whole number
_COUNT_TOLERANCE = 1e-3  # by which a count that came back from its logarithm may miss its value


@dataclass(frozen=True, eq=False)
class Readings:
    """What one channel measured. All arrays but `values` may be None, and broadcast against it.

    Readings come in two forms. Users and least squares have -ln transmission, which cannot hold a reading of zero or
    less. The likelihood needs the transmission itself. `as_transmission` and `as_log` convert between the two.

    Attributes
    ----------
    values
        The sinogram, ``[view, bin]`` or ``[view, row, bin]``.
    photons
        The signal in air, in the detector's units, if that is known.
    mask
        Where the readings are good, or None if all are.
    deficit
        -ln transmission is finite, so it raises readings of zero or less to a floor. This says by how much.
    dark_variance
        The variance of a reading with no beam, in the units of `photons`, if dark frames showed it.
    dark
        The dark level that was subtracted from the detector's readings.
    flat_error
        The flat field over what it would be without its bad frames, if it has any.
    first_row
        The number of the first of these rows on the whole detector.
    is_log
        Whether `values` are -ln transmission, or else the transmission.
    """

    values: np.ndarray
    photons: np.ndarray | None = None
    mask: np.ndarray | None = None
    deficit: np.ndarray | None = None
    dark_variance: float | None = None
    dark: np.ndarray | None = None
    flat_error: np.ndarray | None = None
    first_row: int = 0
    is_log: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the sinogram."""
        return self.values.shape

    @property
    def good(self) -> np.ndarray:
        """Where the readings are good, in the shape of the sinogram."""
        return np.broadcast_to(True if self.mask is None else self.mask, self.shape)

    @property
    def data(self) -> np.ndarray:
        """-ln transmission, of readings in that form."""
        assert self.is_log
        return self.values

    @property
    def transmission(self) -> np.ndarray:
        """The transmission as measured, of readings in that form. It may be zero or negative."""
        assert not self.is_log
        return self.values

    def as_transmission(self) -> "Readings":
        """Return these readings as transmissions, with those of zero or less back at their measured values."""
        if not self.is_log:
            return self
        if self.deficit is not None:
            values = elementwise(lambda g, deficit: np.exp(-g) - deficit.astype(g.dtype), self.data, self.deficit)
        elif self.photons is not None and _has_half_counts(self.data, self.photons):
            values = elementwise(_transmission_with_halves_as_zero, self.data, self.photons)
        else:
            values = elementwise(lambda g: np.exp(-g), self.data)
        return dataclasses.replace(self, values=values, deficit=None, is_log=False)

    def as_log(self, floor: float) -> "Readings":
        """Return these transmissions as -ln transmission, with those below `floor` raised to it. Bad ones become 0."""
        data = elementwise(lambda t, good: -np.log(np.maximum(t, floor)) * good, self.transmission, self.good)
        deficit = elementwise(lambda t, good: np.maximum(floor - t, 0) * good, self.transmission, self.good)
        return dataclasses.replace(self, values=data, deficit=deficit, is_log=True)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that are given, by the names of their fields."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def map_arrays(self, function: Callable[[np.ndarray], np.ndarray]) -> "Readings":
        """Return these readings with `function` applied to each of their arrays."""
        arrays: dict[str, Any] = {name: function(array) for name, array in self.arrays().items()}
        return dataclasses.replace(self, **arrays)

    def of_row(self, row: int) -> "Readings":
        """Return the readings ``[view, bin]`` of one detector row."""
        return self.map_arrays(lambda array: np.broadcast_to(array, self.shape)[:, row])

    def in_precision(self, dtype: DTypeLike) -> "Readings":
        """Return these readings with their values in another precision."""
        deficit = None if self.deficit is None else self.deficit.astype(dtype, copy=False)
        return dataclasses.replace(self, values=self.values.astype(dtype, copy=False), deficit=deficit)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one channel: a reading whose expected transmission is T has the variance `shot` · T + `read`.

    Attributes
    ----------
    shot, read
        Quantum noise and electronic noise. Both broadcast against the sinogram.
    inner
        The channel whose photons this one counts as well, as with nested thresholds, or None. The two have
        independent noise only after the inner one is subtracted.
    inner_share
        The inner channel's share of this one's signal in air.
    """

    shot: np.ndarray
    read: np.ndarray
    inner: int | None = None
    inner_share: np.ndarray | None = None

    def map_arrays(self, function: Callable[[np.ndarray], np.ndarray]) -> "Noise":
        """Return this noise with `function` applied to each of its arrays."""
        inner_share = None if self.inner_share is None else function(self.inner_share)
        return Noise(function(self.shot), function(self.read), self.inner, inner_share)


def _has_half_counts(data: np.ndarray, photons: np.ndarray) -> bool:
    """Tell whether the counts are whole numbers, but for some that are one half.

    Scripts, and `simulate`, raise zero counts to a half before they take the logarithm.
    """
    has_halves = False
    for views in blocks(data.shape):
        counts = np.exp(-data[views]) * of_views(photons, views, data.ndim)
        few = counts[counts < _FEW_COUNTS]
        is_half = np.abs(few - 0.5) <= _COUNT_TOLERANCE
        is_whole = np.abs(few - np.maximum(np.round(few), 1)) < _COUNT_TOLERANCE
        if not (is_half | is_whole).all():
            return False
        has_halves |= bool(is_half.any())
    return has_halves


def _transmission_with_halves_as_zero(data: np.ndarray, photons: np.ndarray) -> np.ndarray:
    """Return exp(-`data`), but zero where that is half a count."""
    transmission = np.exp(-data)
    is_counted = np.abs(transmission * photons - 0.5) >= _COUNT_TOLERANCE
    return transmission * is_counted


def is_finite(values: np.ndarray) -> bool:
    """Tell whether all values are finite, without making another array of their size."""
    return bool(np.isfinite([values.min(), values.max()]).all())


def check_readings(readings: Readings, channel: int, dtype: DTypeLike) -> Readings:
    """Return -ln transmissions as solvers need them: finite, contiguous and in this precision, with some good ones.

    The given arrays are left as they are. `channel` is their number, for the messages.
    """
    photons = None if readings.photons is None else scratch.copy(np.asarray(readings.photons), float)
    mask = None if readings.mask is None else scratch.copy(np.asarray(readings.mask), bool)
    if photons is not None and not (is_finite(photons) and photons.min() > 0):
        raise InputError(f"photons of channel {channel + 1} must be positive and finite")

    data = np.require(readings.data, dtype, ["C", "W"])
    readings = dataclasses.replace(readings, values=data, photons=photons, mask=mask)
    if not is_finite(readings.data):
        readings = _restore_zero_counts(readings)
    if not is_finite(readings.data):
        readings = _leave_out_non_finite(readings, channel)
    if readings.mask is not None and not readings.mask.any():
        raise InputError(f"channel {channel + 1} has no usable readings: all are masked or not finite")
    return readings


def _restore_zero_counts(readings: Readings) -> Readings:
    """Take +inf for a reading of no counts, if the photons are known. Its floor is half a count."""
    is_zero = np.isposinf(readings.data)
    if readings.photons is None or not is_zero.any():
        return readings
    data = readings.data.copy()
    np.copyto(data, np.log(2 * readings.photons), where=is_zero)
    deficit = (is_zero / (2 * readings.photons)).astype(data.dtype)
    return dataclasses.replace(readings, values=data, deficit=deficit)


def _leave_out_non_finite(readings: Readings, channel: int) -> Readings:
    """Mask the readings that are not finite, and report those that were not masked already."""
    is_bad = ~np.isfinite(readings.data)
    count = np.count_nonzero(is_bad & readings.good)
    if count:
        text = f"channel {channel + 1}: {count} of {is_bad.size} readings are not finite and are left out"
        report(Finding("not finite", text, is_corrected=True))
    return dataclasses.replace(readings, values=np.where(is_bad, 0, readings.data), mask=~is_bad & readings.good)
