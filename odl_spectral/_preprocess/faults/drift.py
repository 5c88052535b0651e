"""The tube's output against that of its flat field, from the cells that only ever see air.

Those cells are split into an outer and an inner half. What the halves have in common is the tube's output, and their
difference shows the noise. The output may be off as a whole, and it may vary from view to view. A variation
may also be that of the dark level.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage

from ..._compute.arrays import rms
from ..._findings import Finding
from ..._statistics.air import NEGLIGIBLE_ATTENUATION, cells_in_air_at_any_level
from ..._statistics.robust import SIGNIFICANT, robust_std
from .channel import AirLevel, ChannelCorrection
from .dark_drift import is_drift_in_dark_level

_LEAST_CELLS = 4  # in air
_LEAST_OUTER_CELLS = 2  # of those, in the outer half
_LEAST_VIEWS = 0.5  # the share of the views in which both halves must have a good reading

_BAND = 31  # neighbouring frequencies, over which power is averaged
_SHARED_NOISE = 1.5  # blur gives the halves some noise in common, so their difference shows less than there is
_LINE_EVIDENCE = SIGNIFICANT**2  # times the noise's power, which one frequency must exceed to prove a drift
_BAND_EVIDENCE = SIGNIFICANT  # the same for the mean power of a band
_WEAK_LINE_EVIDENCE = SIGNIFICANT  # what will do for one frequency, given that the tube drifts
_WEAK_BAND_EVIDENCE = 2  # and for a band

_SCATTER_VARIATION = 0.25  # of its mean, by which scatter may vary as it follows the object
_LEAST_OUTPUT = 0.05  # of the mean output, so that no view is divided by zero

_LEAST_SLOPE = 0.1  # of a shadow's depth over half the detector: the slope of a cylinder three times as wide
_SLOPE_SEEN = 3  # standard errors, by which a slope must exceed that to prove an object
_SLOPE_HIDDEN = 2  # standard errors, by which a slope must fall short of it to rule one out
_DEEP = 0.9  # the quantile of the cells that stands for the depth of the object's shadow
_DEEP_AT_THE_ENDS = 0.25  # of that depth: if the ends are darker, they may well lie in the same shadow


@dataclass(frozen=True, eq=False)
class _AirReadings:
    """What the cells in air read, over what the model expects there.

    Attributes
    ----------
    outer, inner
        ``[view]``: the means of the cells further from the detector's middle, and of those nearer to it.
    separation
        The distance between these halves, over half the detector's width.
    gain_error
        The standard error that the cells' own gains leave in the mean of them all.
    """

    outer: np.ndarray
    inner: np.ndarray
    separation: float
    gain_error: float

    @property
    def level(self) -> float:
        """The mean of both halves over the whole scan."""
        return float(np.mean(self.outer + self.inner) / 2)


def estimate_drift(channel: ChannelCorrection, gain_error: float, keep_level: bool) -> AirLevel | None:
    """Estimate how the tube's output differs from its flat field's, or return None if no difference is proven.

    `gain_error` is the standard deviation of the cells' gains. With `keep_level`, only changes during the scan count.
    """
    air = _read_air(channel, gain_error)
    if air is None or air.level <= 0:
        return None
    level = air.level
    signal = _spectrum_of_changes((air.outer + air.inner) / 2, level)
    noise = _spectrum_of_changes((air.outer - air.inner) / 2, level)

    level_error = np.hypot(rms(noise[1:]) / len(noise) ** 0.5, air.gain_error)
    # Scatter brightens the air beside an object, and a calibration that has it accounts for that.
    may_change_level = not keep_level and channel.model.scatter is None
    is_off = may_change_level and abs(level - 1) > max(SIGNIFICANT * level_error, NEGLIGIBLE_ATTENUATION)

    change = scipy.fft.idct(signal * _significant_frequencies(signal, noise), norm="ortho")
    least_change = NEGLIGIBLE_ATTENUATION
    if level > 1 and not is_off:  # the excess may be scatter
        least_change += _SCATTER_VARIATION * (level - 1)
    varies = rms(change) > least_change

    if varies and is_drift_in_dark_level(channel, in_air := level * np.maximum(1 + change, _LEAST_OUTPUT)):
        return _undo_dark_drift(in_air, is_off)

    output = np.ones(len(change))
    symptoms = []
    if is_off:
        output *= level
        symptoms.append(f"was {abs(level - 1):.2%} {'brighter' if level > 1 else 'dimmer'} than in its flat field")
    if varies:
        output *= np.maximum(1 + change, _LEAST_OUTPUT)
        symptoms.append(f"drifted by {np.ptp(change):.2%} during the scan")
    if not symptoms or _could_be_an_object(channel, air, output, noise):
        return None
    finding = Finding("drift", f"the tube {' and '.join(symptoms)}; that is undone", is_corrected=True)
    return AirLevel(finding, factor=1 / output[:, None, None])


def _undo_dark_drift(in_air: np.ndarray, may_change_level: bool) -> AirLevel:
    """Return what takes away a dark level under which air reads `in_air` ``[view]``.

    It is taken as right when air read most like the flat field. Any floor that it had then is left for a calibration.
    """
    reference = float(np.clip(1, in_air.min(), in_air.max()))
    text = f"the dark level drifted by {np.ptp(in_air):.2%} of the signal in air during the scan; that is undone"
    factor = np.full((1, 1, 1), 1 / reference if may_change_level else 1.0)
    return AirLevel(Finding("dark drift", text, is_corrected=True), factor, dark=(in_air - reference)[:, None, None])


def _read_air(channel: ChannelCorrection, gain_error: float) -> _AirReadings | None:
    """Average the two halves of the cells in air, or return None if they have too few good readings."""
    means, errors = channel.block_means
    cells = cells_in_air_at_any_level(means, errors, gain_error) & channel.good.any(axis=0)
    if cells.sum() < _LEAST_CELLS:
        return None
    _, bins = np.nonzero(cells)
    from_middle = np.abs(bins / (cells.shape[1] - 1) * 2 - 1)
    is_outer = from_middle > np.median(from_middle)
    if is_outer.sum() < _LEAST_OUTER_CELLS:
        return None

    good = channel.good[:, cells]
    values = (channel.transmission / channel.air)[:, cells].astype(float)
    has_both = np.asarray(good[:, is_outer].any(axis=1) & good[:, ~is_outer].any(axis=1))
    if has_both.mean() < _LEAST_VIEWS:
        return None

    def average(half: np.ndarray) -> np.ndarray:
        """Return the mean ``[view]`` of these cells, interpolated in the views that lack either half."""
        known = np.mean(values[has_both], axis=1, where=good[has_both] & half)
        return np.interp(range(len(has_both)), np.flatnonzero(has_both), known)

    # A lasting error of single cells is no change of the tube.
    cell_to_cell = float(robust_std(np.diff(values.mean(axis=0)))) / 2**0.5
    return _AirReadings(
        outer=average(is_outer),
        inner=average(~is_outer),
        separation=np.ptp(from_middle) / 2,
        gain_error=max(gain_error, cell_to_cell) / cells.sum() ** 0.5,
    )


def _spectrum_of_changes(values: np.ndarray, level: float) -> np.ndarray:
    """Return the cosine transform of `values` ``[view]`` over `level`, without their mean."""
    spectrum = scipy.fft.dct(values, norm="ortho") / level
    spectrum[0] = 0
    return spectrum


def _significant_frequencies(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the mask of the frequencies at which one spectrum stands out from the other, alone or with its band."""
    noise_power = _SHARED_NOISE * np.maximum(ndimage.uniform_filter1d(noise**2, _BAND), np.mean(noise**2))
    line_power = signal**2
    band_power = ndimage.uniform_filter1d(line_power, _BAND)
    kept = (line_power > _LINE_EVIDENCE * noise_power) | (band_power > _BAND_EVIDENCE * noise_power)
    if kept.any():
        kept |= (line_power > _WEAK_LINE_EVIDENCE * noise_power) | (band_power > _WEAK_BAND_EVIDENCE * noise_power)
    return kept


def _could_be_an_object(channel: ChannelCorrection, air: _AirReadings, output: np.ndarray, noise: np.ndarray) -> bool:
    """Tell whether an object wider than the detector could dim its ends as this `output` ``[view]`` would.

    Such a shadow slopes, so that the outer half is brighter than the inner one. If the `noise` would hide that step,
    the shadow further in must be far deeper for the ends to count as air.
    """
    if output.min() > 1 - NEGLIGIBLE_ATTENUATION:
        return False
    depth = rms(np.log(output))
    least_step = _LEAST_SLOPE * air.separation * depth
    step = np.mean(air.outer - air.inner) / air.level
    step_error = 2 * rms(noise) / len(noise) ** 0.5  # `noise` is of half the difference
    if step > least_step + _SLOPE_SEEN * step_error:
        return True

    could_hide_slope = abs(step) + _SLOPE_HIDDEN * step_error > least_step
    depth_further_in = float(np.quantile(np.median(channel.block_means.means, axis=0), _DEEP))
    return could_hide_slope and depth > _DEEP_AT_THE_ENDS * depth_further_in
