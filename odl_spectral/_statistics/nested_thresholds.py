"""Recognising a channel that also counts another's photons, as above nested thresholds.

The *outer* channel counts all photons of the *inner* one, and more. The covariance of their counts is then the inner
channel's variance, where that of independent channels is zero. Subtracting the inner channel makes them independent.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from .._model.forward import ForwardModel
from .._physics.effective_spectrum import EffectiveSpectrum
from .._scan.readings import Noise, Readings
from .air import cells_in_air
from .high_pass import (
    FEWEST_READINGS,
    high_pass,
    high_pass_variance,
    robust_variance,
    sample_rows,
    usable_differences,
)

_SAME_THRESHOLD = 1  # keV, within which the ends of two spectra count as the same
_SAME_ENERGY = 1e-6  # keV, within which two spectra list the same energy
_SHARE_TOLERANCE = 0.3  # relative: by so much the share of the counts in air may miss that of the spectra
_LARGEST_SHARE = 0.999  # of the outer channel's signal; with more, nothing would be left of it
_DARKEST = 1e-3  # transmission, below which the noise is not scaled up any further
_NOISELESS = 1e-6  # in transmission: a median difference below this is only rounding


def mark_nested_channels(model: ForwardModel, readings: Sequence[Readings], noises: Sequence[Noise]) -> list[Noise]:
    """Return the channels' noises, with the inner channel and its share set for each channel that has one."""
    marked = list(noises)
    for outer, inner in _candidate_pairs(model):
        if marked[outer].inner is not None or marked[inner].inner == outer:
            continue
        share = _find_inner_share(model, readings, outer, inner)
        if share is not None:
            marked[outer] = dataclasses.replace(marked[outer], inner=inner, inner_share=share)
    return marked


def _candidate_pairs(model: ForwardModel) -> list[tuple[int, int]]:
    """Return the pairs of channels that share their rays and are neighbours in mean energy, in both orders."""
    pairs = []
    for ray_set in range(len(model.acquisition.sets)):
        channels = model.acquisition.channels_of(ray_set)
        by_energy = sorted(channels, key=lambda channel: model.spectra[channel].mean_energy)
        for softer, harder in itertools.pairwise(by_energy):
            pairs += [(softer, harder), (harder, softer)]
    return pairs


def _find_inner_share(model: ForwardModel, readings: Sequence[Readings], outer: int, inner: int) -> np.ndarray | None:
    """Return the inner channel's share of the outer one's signal in air, or None if the two are not nested."""
    wide = model.spectra[outer]
    narrow = model.spectra[inner]
    if not _lies_within(narrow, wide):
        return None

    share = _share_of_spectrum(narrow, wide)
    share_of_counts = _share_of_counts(readings[inner], readings[outer])
    counts_agree = False
    if share_of_counts is not None and np.allclose(share_of_counts, share, rtol=_SHARE_TOLERANCE):
        counts_agree = True
        share = share_of_counts
    if not 0 < np.mean(share) < _LARGEST_SHARE:
        return None

    has_higher_threshold = narrow.energies[0] > wide.energies[0] + _SAME_THRESHOLD
    is_likely = bool(narrow.is_counting and (counts_agree or has_higher_threshold))
    bin_axis = model.acquisition.bin_axes[outer]
    if _has_nested_noise(readings[outer], readings[inner], share, bin_axis, is_likely):
        return np.asarray(share)
    return None


def _lies_within(narrow: EffectiveSpectrum, wide: EffectiveSpectrum) -> bool:
    """Tell whether the `wide` spectrum covers all energies of the `narrow` one."""
    covers_lowest = narrow.energies[0] >= wide.energies[0] - _SAME_THRESHOLD
    covers_highest = narrow.energies[-1] <= wide.energies[-1] + _SAME_THRESHOLD
    return bool(covers_lowest and covers_highest)


def _share_of_spectrum(narrow: EffectiveSpectrum, wide: EffectiveSpectrum) -> np.ndarray:
    """Return the share of the `wide` spectrum's signal that the `narrow` one has if it is nested, for each cell.

    Far from its threshold the narrow channel counts all that the wide one does. Both spectra add up to 1, so the
    share is the ratio of their sums over those energies.
    """
    away_from_threshold = narrow.mean_energy - wide.mean_energy
    is_far = (narrow.energies - narrow.mean_energy) * away_from_threshold >= 0
    far = narrow.energies[is_far]
    is_far_in_wide = (wide.energies >= far[0] - _SAME_ENERGY) & (wide.energies <= far[-1] + _SAME_ENERGY)
    return wide.weights[..., is_far_in_wide].sum(axis=-1) / narrow.weights[..., is_far].sum(axis=-1)


def _share_of_counts(inner: Readings, outer: Readings) -> np.ndarray | None:
    """Return the ratio of two channels' counts in air, or None if either is not known."""
    if inner.photons is None or outer.photons is None:
        return None
    return inner.photons / outer.photons


def _has_nested_noise(outer: Readings, inner: Readings, share: np.ndarray, bin_axis: int, is_likely: bool) -> bool:
    """Tell whether the covariance of the two channels' noise is nearer to the inner one's variance than to zero.

    The object's own traces agree between channels too, so they are no evidence by themselves. The cells in air decide
    if there are enough. The others do only if the scan's description makes nesting likely.
    """
    outer_sample = sample_rows(outer.transmission, outer.shape, bin_axis)
    usable = _usable_in_both(outer, inner, bin_axis)
    in_air = usable & cells_in_air(outer_sample)
    if in_air.sum() >= FEWEST_READINGS:
        usable = in_air
    elif usable.sum() < FEWEST_READINGS or not is_likely:
        return False

    inner_sample = sample_rows(inner.transmission * share, outer.shape, bin_axis)
    outer_noise = high_pass(outer_sample)[usable]
    inner_noise = high_pass(inner_sample)[usable]
    # Quantum noise grows as the root of the transmission. Over that root, it is alike in all readings.
    scale = np.sqrt(np.maximum(high_pass_variance(outer_sample)[usable], _DARKEST))
    variance_of_sum = robust_variance((outer_noise + inner_noise) / scale)
    variance_of_difference = robust_variance((outer_noise - inner_noise) / scale)
    covariance = (variance_of_sum - variance_of_difference) / 4
    inner_variance = robust_variance(inner_noise / scale)
    return covariance > inner_variance / 2 > 0


def noise_correlation(first: Readings, second: Readings, bin_axis: int) -> float:
    """Return the correlation of the noise in two channels' transmissions, which must be of the same rays.

    It is taken in the cells that only ever see air, and is 0 if those are too few or have no noise.
    """
    first_sample = sample_rows(first.transmission, first.shape, bin_axis)
    second_sample = sample_rows(second.transmission, first.shape, bin_axis)
    in_air = _usable_in_both(first, second, bin_axis) & cells_in_air(first_sample)
    if in_air.sum() < 2 * FEWEST_READINGS:
        return 0.0

    first_noise = high_pass(first_sample)[in_air]
    second_noise = high_pass(second_sample)[in_air]
    if min(np.median(np.abs(first_noise)), np.median(np.abs(second_noise))) < _NOISELESS:
        return 0.0
    first_noise /= first_noise.std()
    second_noise /= second_noise.std()
    variance_of_sum = robust_variance(first_noise + second_noise)
    variance_of_difference = robust_variance(first_noise - second_noise)
    return (variance_of_sum - variance_of_difference) / (variance_of_sum + variance_of_difference)


def _usable_in_both(first: Readings, second: Readings, bin_axis: int) -> np.ndarray:
    """Return the mask of the places in the sample where both channels' differences take only good readings."""
    first_good = sample_rows(first.good, first.shape, bin_axis)
    second_good = sample_rows(second.good, first.shape, bin_axis)
    return usable_differences(np.logical_and(first_good, second_good))
