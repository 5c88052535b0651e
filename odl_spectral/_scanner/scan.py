"""A scan: a model with its measurements."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .._compute.arrays import broadcasts
from .._errors import InputError, size_text, warn, whole
from .._operators.model import SpectralModel, forward_of, job_model
from .._operators.spaces import as_array, checked_element, leaves


class RowReader(Protocol):
    """Data that stay on disk until they are needed."""

    def __call__(self, row: int | None) -> tuple[list[np.ndarray], list[Any], list[Any]]:
        """Data, photons and mask for each channel: of one detector row, or of all."""


class Scan:
    """A model and what it measured.

    Parameters
    ----------
    model
        A `SpectralModel`.
    data
        -ln transmission: an element of ``model.range``, or one array per channel. Values that are not finite
        are masked, with a warning.
    photons
        For each channel, the photons that a ray detects in air: a number or an array. Statistical weights
        need them.
    mask
        For each channel, None or an array that is true where a reading is good.

    `photons` and `mask` broadcast against the data, so one value per bin will do.
    """

    def __init__(
        self,
        model: SpectralModel,
        data: Any,
        *,
        photons: Sequence[Any] | None = None,
        mask: Sequence[Any] | None = None,
    ) -> None:
        if not isinstance(model, SpectralModel):
            raise InputError(f"model must be a SpectralModel, not {type(model).__name__}")
        self.model = model
        self._reader: RowReader | None = None
        self._readings = _checked(model, data, photons, mask)

    @functools.cached_property
    def _readings(self) -> tuple[Any, list[Any], list[Any]]:
        assert self._reader is not None
        return _checked(self.model, *self._reader(None))

    @property
    def data(self) -> Any:
        """-ln transmission, an element of ``model.range``. For a stack on disk, this reads all of it."""
        return self._readings[0]

    @property
    def photons(self) -> list[Any]:
        return self._readings[1]

    @property
    def mask(self) -> list[Any]:
        return self._readings[2]

    @property
    def slices(self) -> int | None:
        """The number of slices of a stack, and None for any other scan."""
        return self.model.space.shape[2] if forward_of(self.model).acquisition.is_stack else None

    def slice(self, row: int) -> "Scan":
        """The 2-D scan of one row of a stack."""
        if whole("row", row, least=0) >= (self.slices or 0):
            raise InputError(f"there is no slice {row} in a scan with {self.slices or 'no'} slices")
        if self._reader is not None and "_readings" not in self.__dict__:
            parts: Any = self._reader(row)
        else:
            arrays: list[Any] = list(leaves(self.data))
            parts = (
                [
                    None if v is None else np.broadcast_to(v, a.shape)[:, row]
                    for v, a in zip(values, arrays, strict=True)
                ]
                for values in (arrays, self.photons, self.mask)
            )
        data, photons, mask = parts
        return Scan(job_model(self.model), data, photons=photons, mask=mask)

    def __repr__(self) -> str:
        return f"Scan({self.model!r})"


class LazyScan(Scan):
    """A stack that stays on disk."""

    def __init__(self, model: SpectralModel, reader: RowReader) -> None:
        self.model, self._reader = model, reader


def with_model(scan: Scan, model: SpectralModel) -> Scan:
    """The same measurements under another model with the same range."""
    other = copy.copy(scan)
    other.model = model
    return other


def good_rays(scan: Scan, channel: int) -> np.ndarray:
    """A channel's mask in the shape of its data."""
    mask = scan.mask[channel]
    return np.broadcast_to(True if mask is None else mask, scan.model.range[channel].shape)


def ray_weights(scan: Scan, statistical: bool) -> list[np.ndarray] | None:
    """Weights for the data term, with a mean of 1 over the good rays and 0 elsewhere. None if all are 1.

    A statistical weight is 1 / (v + mean v), with v = 1 / counts the variance of a reading. The added mean
    stands for the error of the model. Without it the brightest rays would rule, and those graze the object,
    where pixels fit worst.
    """
    if not statistical and all(mask is None for mask in scan.mask):
        return None
    good = [good_rays(scan, n) for n in range(len(scan.mask))]
    weights = [mask.astype(float) for mask in good]
    if statistical:
        for n in (n for n, photons in enumerate(scan.photons) if photons is None):
            raise InputError(
                f"statistical weights need the counts, but channel {n + 1} has none; "
                'give its data as kind = "counts", or give its `photons` in air'
            )
        variances = [
            np.exp(np.where(m, g, 0), dtype=float) / n
            for g, n, m in zip(leaves(scan.data), scan.photons, good, strict=True)
        ]
        floor = _mean_over(variances, good)
        weights = [mask / (variance + floor) for mask, variance in zip(good, variances, strict=True)]
    # The scale does not change the solution; a mean of 1 keeps the paper's step sizes meaningful.
    mean = _mean_over(weights, good)
    return [(weight / mean).astype(scan.model.space.dtype) for weight in weights]


def _mean_over(arrays: list[np.ndarray], masks: list[np.ndarray]) -> float:
    return sum(float(a.sum(where=m)) for a, m in zip(arrays, masks, strict=True)) / sum(int(m.sum()) for m in masks)


def _checked(model: SpectralModel, data: Any, photons: Any, mask: Any) -> tuple[Any, list[Any], list[Any]]:
    element = checked_element("data", model.range, data, "channels")
    counts, good = _per_channel("photons", model, photons, float), _per_channel("mask", model, mask, bool)
    if element is data and not all(np.isfinite(part).all() for part in leaves(element)):
        element = element.copy()
    for n, values in enumerate(leaves(element)):
        if counts[n] is not None and not (np.isfinite(counts[n]) & (counts[n] > 0)).all():
            raise InputError(f"photons of channel {n + 1} must be positive and finite")
        bad = ~np.isfinite(values)
        if bad.any():
            known = True if good[n] is None else good[n]
            if news := np.count_nonzero(bad & known):
                warn(f"channel {n + 1}: {news} of {bad.size} readings are not finite and are left out")
            values[bad], good[n] = 0, ~bad & known
        if good[n] is not None and not good[n].any():
            raise InputError(f"channel {n + 1} has no usable readings: all are masked or not finite")
    return element, counts, good


def _per_channel(name: str, model: SpectralModel, values: Any, dtype: type) -> list[Any]:
    if values is None:
        return [None] * len(model.range)
    if not hasattr(values, "__len__") or len(values) != len(model.range):
        raise InputError(f"{name} must be a list with one entry for each of the {len(model.range)} channels")
    arrays: list[Any] = [None if value is None else as_array(value).astype(dtype) for value in values]
    bin_axes = forward_of(model).acquisition.bin_axes
    for n, (array, space) in enumerate(zip(arrays, model.range, strict=True)):
        if array is not None and space.ndim == 3 and bin_axes[n] == 1 and array.shape == space.shape[1:2]:
            arrays[n] = array[:, None]  # one value per bin, for data in ODL's order [view, bin, row]
        elif array is not None and not broadcasts(array.shape, space.shape):
            raise InputError(
                f"{name} of channel {n + 1} is {size_text(array.shape)}, but its data are {size_text(space.shape)}"
            )
    return arrays
