"""How well a result fits its data."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._compute import threads
from .._compute.arrays import blocks, rms
from .._preprocess.problem import Problem
from .._scan.resampling import Selection
from .._statistics.likelihood import Likelihood

ENOUGH_COUNTS = 20  # expected ones. The logarithm of fewer is biased, which says nothing against the model
_SMOOTHING_SHARE = 16  # the smooth residual is a running mean over one part in so many of the detector
_LEAST_SMOOTHING = 5  # bins, in that mean

# A fit is poor if its smooth residual is above all three of these.
_POOR_OF_NOISE = 0.7  # of the noise level, of which the running mean leaves less than half
_POOR_OF_SIGNAL = 0.005  # of the data's RMS, which the pixels' own error stays below
_POOR_AT_LEAST = 1e-4  # in -ln transmission, for a scan of next to nothing


@dataclass(frozen=True)
class Fit:
    """How well a result fits one channel. `Result.fit` has one for each.

    All four are RMS values over the channel's good readings, in units of -ln transmission. A model that fits has a
    `residual` near its `noise`, and a `smooth` well below that.

    Parameters
    ----------
    residual : float
        Of the model's readings less the measured ones.
    noise : float
        Of the part of that residual which changes from bin to bin.
    smooth : float
        Of the part that survives a mean over a sixteenth of the detector, as the error of a wrong spectrum does.
    signal : float
        Of the data themselves.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=4)
    >>> scan = osp.simulate(model, osp.paper_phantom("disc").basis(model.space), photons=1e5)
    >>> low, high = osp.reconstruct(scan).fit
    >>> low.smooth < low.noise < 0.05 * low.signal
    True
    """

    residual: float
    noise: float
    smooth: float
    signal: float


class _BlockSums(NamedTuple):
    """For some views: the sum of squares behind each field of a `Fit`, over how many readings, and the residual."""

    squares: list[float]
    counts: list[int]
    residual: np.ndarray


def measure_fit(
    problem: Problem, likelihood: Likelihood, paths: Sequence[np.ndarray]
) -> tuple[list[Fit], list[np.ndarray]]:
    """Return each channel's fit at its `paths`, and its residual model - data as ``[view, bin]`` of the middle row."""
    fits = []
    residuals = []
    for channel, own_paths in enumerate(paths):
        all_views = blocks(own_paths.shape[1:]) if own_paths.ndim > 2 else [slice(None)]
        sum_block = functools.partial(_sum_block, problem, likelihood, channel, own_paths)
        parts = threads.each(sum_block, all_views, work=own_paths.size)
        squares = np.sum([part.squares for part in parts], axis=0)
        counts = np.sum([part.counts for part in parts], axis=0)
        fits.append(Fit(*np.sqrt(squares / np.maximum(counts, 1)).tolist()))
        residuals.append(np.concatenate([part.residual for part in parts]))
    return fits, residuals


def _sum_block(problem: Problem, likelihood: Likelihood, channel: int, paths: np.ndarray, views: slice) -> _BlockSums:
    """Compare some views of one channel with what the model gives for them."""
    ray_set = problem.scan.model.acquisition.set_of_channel(channel)
    readings = Selection(views).readings(problem.scan.readings[channel])
    predicted, _ = likelihood.predict(channel, np.ascontiguousarray(paths[:, views]))

    def as_measured(sinogram: np.ndarray) -> np.ndarray:
        """Drop any extrapolated bins, and put the bins last."""
        return np.atleast_2d(np.moveaxis(sinogram[ray_set.measured], ray_set.bin_axis, -1))

    good = as_measured(readings.good)
    residual = as_measured((predicted - readings.data) * readings.good)
    unbiased = residual
    if readings.photons is not None:
        unbiased = residual * as_measured(predicted < np.log(readings.photons / ENOUGH_COUNTS))

    three_good = good[..., 2:] & good[..., 1:-1] & good[..., :-2]
    noise = np.diff(residual, 2)[three_good] / 6**0.5  # second differences of white noise have six times its variance
    width = max(residual.shape[-1] // _SMOOTHING_SHARE, _LEAST_SMOOTHING)
    smooth = ndimage.uniform_filter1d(unbiased, width)

    parts = (residual[good], noise, smooth[good], as_measured(readings.data)[good])
    middle_row = residual[:, residual.shape[1] // 2] if residual.ndim == 3 else residual
    return _BlockSums(
        squares=[rms(part) ** 2 * part.size for part in parts],
        counts=[part.size for part in parts],
        residual=middle_row.astype(np.float32),
    )


def is_poor(fit: Fit) -> bool:
    """Tell whether a residual has more structure than noise and the pixels' error can explain."""
    return fit.smooth > max(_POOR_OF_NOISE * fit.noise, _POOR_OF_SIGNAL * fit.signal, _POOR_AT_LEAST)
