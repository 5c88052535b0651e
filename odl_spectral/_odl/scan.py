"""A scan: a model with its measurements."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .._compute import scratch
from .._compute.arrays import blocks, broadcasts, sampled
from .._compute.blockwise import elementwise, of_views
from .._errors import InputError, size_text, whole
from .._findings import Finding, noting_findings, report
from .._model.forward import ForwardModel
from .._solvers.elements import as_array, checked_element, leaves
from .._statistics.likelihood import Likelihood
from .._statistics.noise import Readings
from .._types import Element, ImageLike, PartsLike
from .model import SpectralModel, forward_of, job_model


@dataclass(frozen=True, eq=False)
class ChannelData:
    """One channel's measurements. All but `data` may be None, and broadcast against it.

    Attributes
    ----------
    data
        -ln transmission, which is finite, and so raises readings of zero or less to a floor.
    deficit
        By how much the transmission as measured lies below exp(-`data`).
    dark_variance
        Of a reading with no beam, in the units of `photons`.
    dark
        What was subtracted from the detector's readings.
    flat_error
        The flat field over what it would be without its bad frames, if it has any.
    first_row
        Of a cone beam's detector, that these hold.
    """

    data: np.ndarray
    photons: np.ndarray | None = None
    mask: np.ndarray | None = None
    deficit: np.ndarray | None = None
    dark_variance: float | None = None
    dark: np.ndarray | None = None
    flat_error: np.ndarray | None = None
    first_row: int = 0

    @property
    def good(self) -> np.ndarray:
        """The mask in the shape of the data."""
        return np.broadcast_to(True if self.mask is None else self.mask, self.data.shape)

    def part(self, index: tuple[slice | int, ...]) -> "ChannelData":
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        parts: dict[str, Any] = {}
        for name, value in arrays.items():
            if any(isinstance(pick, int) for pick in index):
                parts[name] = np.broadcast_to(value, self.data.shape)[index]
            else:  # what is the same in all views stays that small
                value = value.reshape((1,) * (self.data.ndim - value.ndim) + value.shape)
                parts[name] = value[
                    tuple(i if n > 1 else slice(None) for i, n in zip(index, value.shape, strict=False))
                ]
        skipped = index[1].start if self.data.ndim == 3 and len(index) > 1 and isinstance(index[1], slice) else 0
        return dataclasses.replace(self, **parts, first_row=self.first_row + int(skipped or 0))

    def readings(self) -> Readings:
        if self.deficit is not None:
            transmission = elementwise(lambda g, deficit: np.exp(-g) - deficit.astype(g.dtype), self.data, self.deficit)
        elif self.photons is not None and self._has_halves(self.photons):
            transmission = elementwise(
                lambda g, air: (t := np.exp(-g)) * (np.abs(t * air - 0.5) >= 1e-3), self.data, self.photons
            )
        else:
            transmission = elementwise(lambda g: np.exp(-g), self.data)
        return Readings(transmission, self.mask, self.photons, self.dark_variance)

    def _has_halves(self, photons: np.ndarray) -> bool:
        """Scripts, and `simulate`, raise zero counts to a half before they take the logarithm."""
        found, rank = False, self.data.ndim
        for views in blocks(self.data.shape):
            counts = np.exp(-self.data[views]) * of_views(photons, views, rank)
            is_half = np.abs((few := counts[counts < _FEW]) - 0.5) <= 1e-3
            if not (np.abs(few - np.round(np.maximum(few, 0.6))) < 1e-3)[~is_half].all():
                return False
            found |= bool(is_half.any())
        return found

    def in_scratch(self, dtype: DTypeLike) -> "ChannelData":
        """With its readings in this precision."""
        arrays: dict[str, Any] = {
            name: scratch.copy(value.astype(dtype, copy=False) if name in ("data", "deficit") else value)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return dataclasses.replace(self, **arrays)


def joined_rows(bands: Sequence[ChannelData]) -> ChannelData:
    """Of a cone beam. What is the same in all views, or in all rows, stays that small."""
    arrays: dict[str, Any] = {}
    ends = np.cumsum([0, *(band.data.shape[1] for band in bands)]).tolist()
    for name, neutral in {"data": 0, "photons": 1, "mask": True, "deficit": 0, "dark": 0, "flat_error": 1}.items():
        parts = [getattr(band, name) for band in bands]
        if not (given := [part for part in parts if part is not None]):
            continue
        views, rows, bins = np.max([(1, 1, 1, *part.shape)[-3:] for part in given], axis=0).tolist()
        if rows == 1 and name != "data" and all(np.array_equal(part, given[0]) for part in parts):
            arrays[name] = given[0]
            continue
        arrays[name] = scratch.empty((views, ends[-1], bins), given[0].dtype)
        for part, (first, stop) in zip(parts, itertools.pairwise(ends), strict=True):
            arrays[name][:, first:stop] = neutral if part is None else part
    variances = [band.dark_variance for band in bands if band.dark_variance is not None]
    return ChannelData(
        **arrays, dark_variance=float(np.mean(variances)) if variances else None, first_row=bands[0].first_row
    )


Window: TypeAlias = tuple[slice, slice]  # of views and of rows


class Reader(Protocol):
    """Reads data that stay on disk until they are needed."""

    def __call__(self, row: int | None) -> list[ChannelData]:
        """Those of one detector row, or of all."""

    def part(self, windows: Sequence[Window]) -> list[ChannelData]: ...


_FEW = 20  # counts, below which it is checked whether they are whole numbers


@dataclass(frozen=True)
class Source:
    """The text of the file that a scan came from, and the warnings and findings that reading it gave.

    `tilts` has the degrees by which each channel's readings were turned upright.
    """

    text: str | None = None
    warnings: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    before_binning: tuple[Finding, ...] = ()
    tilts: tuple[float, ...] = ()


@dataclass(eq=False)
class _Content:
    data: Element
    photons: list[np.ndarray | None]
    mask: list[np.ndarray | None]
    extras: list[dict[str, Any]]  # the other fields of each `ChannelData`


class Scan:
    """A model and what it measured.

    Parameters
    ----------
    model
        A `SpectralModel`.
    data
        -ln transmission: an element of ``model.range``, or one array per channel. Values that are not finite
        are masked, with a warning; but with `photons`, +inf is a reading of no counts.
    photons
        For each channel, the photons that a ray detects in air: a number or an array. Statistical weights
        need them, and the default method uses them.
    mask
        For each channel, None or an array that is true where a reading is good.

    `photons` and `mask` broadcast against the data, so one value per bin will do.
    """

    _source = Source()

    def __init__(
        self,
        model: SpectralModel,
        data: PartsLike,
        *,
        photons: Sequence[ImageLike | None] | None = None,
        mask: Sequence[ImageLike | None] | None = None,
    ) -> None:
        if not isinstance(model, SpectralModel):
            raise InputError(f"model must be a SpectralModel, not {type(model).__name__}")
        self.model = model
        with noting_findings() as found:
            self._content = _checked(model, data, photons, mask)
        self._source = Source(findings=tuple(found))

    def _row(self, row: int) -> list[ChannelData]:
        return [channel.part(np.s_[:, row]) for channel in channels_of(self)]

    def _part(self, windows: Sequence[Window]) -> list[ChannelData]:
        return [c.part(window[: c.data.ndim - 1]) for c, window in zip(channels_of(self), windows, strict=True)]

    @property
    def data(self) -> Element:
        """-ln transmission, an element of ``model.range``. For a stack on disk, this reads all of it."""
        return self._content.data

    @property
    def photons(self) -> list[np.ndarray | None]:
        return self._content.photons

    @property
    def mask(self) -> list[np.ndarray | None]:
        return self._content.mask

    @property
    def slices(self) -> int | None:
        """The number of slices of a stack, and None for any other scan."""
        return self.model.space.shape[2] if forward_of(self.model).acquisition.is_stack else None

    def slice(self, row: int) -> "Scan":
        """The 2-D scan of one row of a stack."""
        if whole("row", row, least=0) >= (self.slices or 0):
            raise InputError(f"there is no slice {row} in a scan with {self.slices or 'no'} slices")
        return scan_from(job_model(self.model), self._row(row))

    def __repr__(self) -> str:
        return f"Scan({self.model!r})"


class LazyScan(Scan):
    """A stack or a cone-beam scan that stays on disk."""

    def __init__(self, model: SpectralModel, reader: Reader) -> None:
        self.model, self._reader = model, reader

    @functools.cached_property
    def _content(self) -> _Content:  # type: ignore[override]
        return _content_of(scan_from(self.model, self._reader(None)))

    def _row(self, row: int) -> list[ChannelData]:
        return super()._row(row) if "_content" in self.__dict__ else self._reader(row)

    def _part(self, windows: Sequence[Window]) -> list[ChannelData]:
        return super()._part(windows) if "_content" in self.__dict__ else self._reader.part(windows)


def part_of_data(scan: Scan, windows: Sequence[Window]) -> list[ChannelData]:
    """For each channel, some of its views and rows. The others are not read."""
    return scan._part(windows)  # noqa: SLF001


def _content_of(scan: Scan) -> _Content:
    return scan._content  # noqa: SLF001


def source_of(scan: Scan) -> Source:
    return scan._source  # noqa: SLF001


def with_source(scan: Scan, source: Source) -> Scan:
    scan._source = source  # noqa: SLF001
    return scan


def channels_of(scan: Scan) -> list[ChannelData]:
    content = _content_of(scan)
    parts = zip(leaves(content.data), content.photons, content.mask, content.extras, strict=True)
    return [ChannelData(data, photons, mask, **extras) for data, photons, mask, extras in parts]


def scan_from(model: SpectralModel, channels: Sequence[ChannelData]) -> Scan:
    data = [np.require(c.data, model.space.dtype, ["C", "W"]) for c in channels]
    # An element shares the arrays, where a list of them would be copied.
    fits = [part.shape for part in data] == [space.shape for space in model.range]
    photons, mask = [c.photons for c in channels], [c.mask for c in channels]
    scan = Scan(model, model.range.element(data) if fits else data, photons=photons, mask=mask)
    _content_of(scan).extras = [
        {name: value for name, value in vars(c).items() if name not in ("data", "photons", "mask")} for c in channels
    ]
    return scan


def brightest(channels: Sequence[ChannelData], among: Sequence[int]) -> int:
    """The number of the one with the most photons behind the object."""
    return max(
        among,
        key=lambda n: (
            np.mean(np.asarray(1 if channels[n].photons is None else channels[n].photons))
            * np.exp(-np.quantile(channels[n].data[sampled(channels[n].data.shape)].ravel()[::11], 0.9))
        ),
    )


def likelihood_of(model: ForwardModel, channels: Sequence[ChannelData]) -> Likelihood:
    return Likelihood(model, [channel.readings() for channel in channels])


def with_model(scan: Scan, model: SpectralModel) -> Scan:
    """The same measurements under another model with the same range."""
    other = copy.copy(scan)
    other.model = model
    return other


def ray_weights(scan: Scan, statistical: bool) -> list[np.ndarray] | None:
    """Weights for the data term, with a mean of 1 over the good rays and 0 elsewhere. None if all are 1.

    A statistical weight is 1 / (v + mean v), with v = 1 / counts the variance of a reading. The added mean
    stands for the error of the model. Without it the brightest rays would rule, and those graze the object,
    where pixels fit worst.
    """
    if not statistical and all(mask is None for mask in scan.mask):
        return None
    good = [channel.good for channel in channels_of(scan)]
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


def _checked(
    model: SpectralModel,
    data: PartsLike,
    photons: Sequence[ImageLike | None] | None,
    mask: Sequence[ImageLike | None] | None,
) -> _Content:
    element: Element = checked_element("data", model.range, data, "channels")
    counts, good = _per_channel("photons", model, photons, float), _per_channel("mask", model, mask, bool)
    if data in model.range and not all(map(_is_finite, leaves(element))):
        element = element.copy()
    extras: list[dict[str, Any]] = [{} for _ in good]
    for n, values in enumerate(leaves(element)):
        if counts[n] is not None and not (_is_finite(counts[n]) and counts[n].min() > 0):
            raise InputError(f"photons of channel {n + 1} must be positive and finite")
        if counts[n] is not None and not _is_finite(values) and np.isposinf(values).any():
            extras[n]["deficit"] = (np.isposinf(values) / (2 * counts[n])).astype(values.dtype)
            np.copyto(values, np.log(2 * counts[n]), where=np.isposinf(values))
        if not _is_finite(values):
            bad, known = ~np.isfinite(values), True if good[n] is None else good[n]
            if news := np.count_nonzero(bad & known):
                text = f"channel {n + 1}: {news} of {bad.size} readings are not finite and are left out"
                report(Finding("not finite", text, True))
            values[bad], good[n] = 0, ~bad & known
        if good[n] is not None and not good[n].any():
            raise InputError(f"channel {n + 1} has no usable readings: all are masked or not finite")
    return _Content(element, counts, good, extras)


def _is_finite(values: np.ndarray) -> bool:
    return bool(np.isfinite([values.min(), values.max()]).all())


def _per_channel(name: str, model: SpectralModel, values: Sequence[ImageLike | None] | None, dtype: type) -> list[Any]:
    if values is None:
        return [None] * len(model.range)
    if not hasattr(values, "__len__") or len(values) != len(model.range):
        raise InputError(f"{name} must be a list with one entry for each of the {len(model.range)} channels")
    arrays: list[Any] = [None if value is None else scratch.copy(as_array(value), dtype) for value in values]
    bin_axes = forward_of(model).acquisition.bin_axes
    for n, (array, space) in enumerate(zip(arrays, model.range, strict=True)):
        if array is not None and space.ndim == 3 and bin_axes[n] == 1 and array.shape == space.shape[1:2]:
            arrays[n] = array[:, None]  # one value per bin, for data in ODL's order [view, bin, row]
        elif array is not None and not broadcasts(array.shape, space.shape):
            raise InputError(
                f"{name} of channel {n + 1} is {size_text(array.shape)}, but its data are {size_text(space.shape)}"
            )
    return arrays
