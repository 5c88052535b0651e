"""Cells whose gains differ from the flat field's, which draws stripes in the sinogram and rings in the image.

Such errors are white, so that every band of frequencies and every part of the detector shows the same size. Centred
layers make a sinogram rough too. But they do not in air, and they do alike across the axis, in neighbouring rows and,
by a factor, in other channels.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import ndimage

from ..._errors import InputError
from ..._findings import Finding
from ..._statistics.air import cells_in_air_at_any_gain
from ..._statistics.robust import error_of_median, robust_std
from .broad_rings import estimate_broad_errors
from .channel import BlockMeans, ChannelCorrection

# Two band-pass filters along the detector, which are scaled to keep the size of white noise.
_FINE_TAPS = (1, -4, 6, -4, 1)  # peaks at 0.5 cycles per cell
_COARSE_TAPS = (1, 0, -4, 0, 6, 0, -4, 0, 1)  # peaks at 0.25 cycles per cell
_MARGIN = len(_COARSE_TAPS) // 2  # bins at each end, at which those reach beyond the detector
_INNER = slice(_MARGIN, -_MARGIN)
_FINE = 0  # the index of the first filter's band
_COARSE = 1  # and of the second's

_LEAST_ERROR = 4e-4  # of the gains; less draws no ring that shows
_EVIDENT = 2.0  # times the noise, which roughness must exceed
_EVIDENT_IN_AIR = 2 * _EVIDENT  # the same for the few cells in air
_FEW_BINS = 40  # on so many, twice as much is needed, since a small object is rough all over
_MEDIAN_OF_NOISE = 0.6745  # standard deviations: the median size of Gaussian noise
_UNEXPLAINED = 0.45  # of the roughness, which every witness must leave
_NOISE_ALLOWANCE = 1.5  # times the noise, which a witness leaves even if it explains all
_LEAST_CELLS = 8  # in air, or on each side of the axis, to be a witness

_FINE_BLOCKS = 120  # of views, which are short enough for an edge to pass a cell in few of them
_CURVATURE_TAPS = (1, -2, 1)
_CURVATURE_VARIANCE = 6  # of white errors of unit variance: 1 + 4 + 1
_OBJECT_CURVATURE = 0.02  # the variance of a smooth object's curvature, over that of the gains' errors...
_REFERENCE_BINS = 200  # ...on a detector of up to so many bins. On more, the object is smoother still
_EDGE = 3  # standard deviations of the errors' curvature, beyond which it is taken for an edge of the object


class _Roughness(NamedTuple):
    """The stripes that last through the scan and their standard errors, ``[band, row, bin]``, less the margins."""

    values: np.ndarray
    errors: np.ndarray


def estimate_gain_errors(channels: Sequence[ChannelCorrection]) -> list[float]:
    """Return the standard deviation of each channel's gains, or 0 where an object could explain its roughness."""
    roughnesses = [_measure_roughness(channel.block_means) for channel in channels]
    sizes = []
    for channel, own in zip(channels, roughnesses, strict=True):
        others = [
            theirs for other, theirs in zip(channels, roughnesses, strict=True) if channel.shares_cells_with(other)
        ]
        size = _estimate_gain_error(channel, own, others) if _is_evident(own) else 0.0
        sizes.append(size if size > _LEAST_ERROR else 0.0)
    return sizes


def even_out_gains(channel: ChannelCorrection, size: float) -> None:
    """Divide out the most probable errors, given their standard deviation and an object smooth between its edges."""
    errors = _estimate_narrow_errors(channel, size)
    with contextlib.suppress(InputError):  # filtered backprojection needs a half turn on a circle
        errors += estimate_broad_errors(channel, errors, size)
    text = f"the cells' gains differ from the flat field's by about {size:.2%}, which draws rings; they are evened out"
    channel.scale(np.exp(errors)[None], Finding("gains", text, is_corrected=True))


def _measure_roughness(blocks: BlockMeans) -> _Roughness:
    """Filter the block means along the detector, and keep what lasts through the blocks."""
    filters = [np.array(taps) / np.linalg.norm(taps) for taps in (_FINE_TAPS, _COARSE_TAPS)]
    bands = np.array([ndimage.correlate1d(blocks.means, taps, axis=2, mode="nearest")[..., _INNER] for taps in filters])
    lasting = np.median(bands, axis=1)
    scatter = robust_std(bands - lasting[:, None], axis=1)
    noise = np.median(blocks.errors, axis=0)[:, _INNER]
    return _Roughness(lasting, error_of_median(np.maximum(scatter, noise), len(blocks.means)))


def _is_evident(roughness: _Roughness) -> bool:
    """Tell whether the typical cell is rougher than its noise explains."""
    bins = roughness.values.shape[2]
    typical = np.median(np.abs(roughness.values[_FINE]) / roughness.errors[_FINE])
    return bool(typical >= _MEDIAN_OF_NOISE * _EVIDENT * (1 + _FEW_BINS / bins))


def _estimate_gain_error(channel: ChannelCorrection, own: _Roughness, others: Sequence[_Roughness]) -> float:
    """Return the size of a channel's roughness, or 0 if a witness explains it. The `others` share its cells."""
    size = float(robust_std(own.values[_FINE]))
    remainders = _subtract_witnesses(channel, own, others)
    least_left = min(robust_std(values) for values in [own.values[_COARSE], *remainders])
    is_unexplained = least_left > np.hypot(_UNEXPLAINED * size, _NOISE_ALLOWANCE * np.median(own.errors))

    in_air = cells_in_air_at_any_gain(channel.block_means.means)[:, _INNER]
    if in_air.sum() >= _LEAST_CELLS:
        size_in_air = float(robust_std(own.values[_FINE][in_air]))
        noise_in_air = np.median(own.errors[_FINE][in_air])
        if size_in_air > max(_LEAST_ERROR, _EVIDENT_IN_AIR * noise_in_air):
            return size if is_unexplained else min(size_in_air, size)
        if not remainders:  # rings may grow with the thickness, but there is no witness to that
            return 0.0
    return size if is_unexplained else 0.0


def _subtract_witnesses(channel: ChannelCorrection, own: _Roughness, others: Sequence[_Roughness]) -> list[np.ndarray]:
    """Return what each witness leaves of the roughness. Errors of the gains keep their size in all of these."""
    remainders = []
    _, row_count, bin_count = own.values.shape

    opposite_bins = channel.opposite_bins[_INNER] - _MARGIN
    is_on_detector = (opposite_bins >= 0) & (opposite_bins <= bin_count - 1)
    is_independent = np.abs(opposite_bins - np.arange(bin_count)) > 2 * _MARGIN  # the filters do not overlap
    has_opposite = is_on_detector & is_independent
    if has_opposite.sum() > 2 * _LEAST_CELLS:
        coarse = own.values[_COARSE]
        places = [opposite_bins[has_opposite]]
        opposite = np.array([ndimage.map_coordinates(row, places, mode="mirror") for row in coarse])
        remainders.append((coarse[:, has_opposite] - opposite) / 2**0.5)

    if row_count > 1:
        remainders.append(np.diff(own.values, axis=1) / 2**0.5)

    for other in others:
        # No object is grey. So a channel with the very same roughness shares our gains, and is no witness.
        differs = robust_std(own.values - other.values) > _EVIDENT * 2**0.5 * np.median(own.errors)
        if differs:
            explained = other.values * np.vdot(own.values, other.values) / np.vdot(other.values, other.values)
            remainders.append(own.values - explained)
    return remainders


def _estimate_narrow_errors(channel: ChannelCorrection, size: float) -> np.ndarray:
    """Return the errors ``[row, bin]`` in -ln transmission whose curvature is the one that lasts through the views."""
    by_block = np.diff(channel.average_blocks(_FINE_BLOCKS).means, 2)
    curvatures = np.median(by_block, axis=0)
    noise = error_of_median(robust_std(by_block - curvatures, axis=0), len(by_block))

    # Each curvature is uncertain by what a smooth object, the noise and an edge add to it.
    smooth_variance = _OBJECT_CURVATURE * min(1, _REFERENCE_BINS / curvatures.shape[1]) ** 2 * size**2
    edge_variance = np.maximum(curvatures**2 - _CURVATURE_VARIANCE * (_EDGE * size) ** 2, 0)
    weights = 1 / (smooth_variance + noise**2 + edge_variance)
    return np.array([_fit_curvature(curvatures[row], weights[row], size) for row in range(len(curvatures))])


def _fit_curvature(curvature: np.ndarray, weights: np.ndarray, size: float) -> np.ndarray:
    """Return the errors e ``[bin]`` that minimise Σ w (D e − c)² + Σ e² / size², where D takes second differences.

    They solve (Dᵀ W D + 1 / size²) e = Dᵀ W c, whose matrix has two diagonals on each side of the main one.
    """
    diagonals = np.zeros((3, len(curvature) + 2))  # the upper ones, with the main one last
    for first, second in itertools.combinations_with_replacement(range(3), 2):
        products = weights * _CURVATURE_TAPS[first] * _CURVATURE_TAPS[second]
        diagonals[2 - (second - first), second : second + len(weights)] += products
    diagonals[2] += 1 / size**2
    return scipy.linalg.solveh_banded(diagonals, np.convolve(weights * curvature, _CURVATURE_TAPS))
