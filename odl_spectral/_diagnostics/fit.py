"""What the data say about the model: how well it fits, and how well it determines the materials."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from .._compute import threads
from .._compute.arrays import blocks, rms
from .._preprocess.problem import Problem
from .._statistics.likelihood import Likelihood

_ENOUGH = 20  # expected counts


@dataclass(frozen=True)
class Fit:
    """RMS values over one channel's good readings, in units of -ln transmission.

    `noise` is the part of the `residual` that changes from bin to bin, and `smooth` the part that survives
    averaging over a sixteenth of the detector, as the error of a wrong spectrum does. `signal` is the data's.
    """

    residual: float
    noise: float
    smooth: float
    signal: float


def measure_fit(
    problem: Problem, likelihood: Likelihood, fitted: Sequence[np.ndarray]
) -> tuple[list[Fit], list[np.ndarray]]:
    """Each channel's fit at these paths, and its residual model - data as ``[view, bin]`` (of the middle row)."""
    fits, maps = [], []
    for n, paths in enumerate(fitted):
        runs = blocks(paths.shape[1:]) if paths.ndim > 2 else [slice(None)]
        sums, rows = zip(*threads.each(partial(_squares, problem, likelihood, n, paths), runs, paths.size), strict=True)
        squares, counts = np.sum(sums, axis=0)
        fits.append(Fit(*np.sqrt(squares / np.maximum(counts, 1)).tolist()))
        maps.append(np.concatenate(rows))
    return fits, maps


def _squares(
    problem: Problem, likelihood: Likelihood, n: int, paths: np.ndarray, views: slice
) -> tuple[list[list[float]], np.ndarray]:
    """For some views: the sums of squares behind a `Fit`, over how many readings, and the residual's map."""
    channel = problem.channels[n].part((views,))
    g, good = likelihood.predicted(n, np.ascontiguousarray(paths[:, views]))[0], channel.good
    residual = (g - channel.data) * good
    # The logarithm of a few counts is biased, which says nothing against the model.
    fair = residual if channel.photons is None else residual * (g < np.log(channel.photons / _ENOUGH))
    residual, fair, good, data = (
        np.atleast_2d(np.moveaxis(a[problem.measured[n]], problem.model.acquisition.bin_axes[n], -1))
        for a in (residual, fair, good, channel.data)
    )
    rough = np.diff(residual, 2)[good[..., 2:] & good[..., 1:-1] & good[..., :-2]] / 6**0.5
    parts = residual[good], rough, ndimage.uniform_filter1d(fair, max(residual.shape[-1] // 16, 5))[good], data[good]
    sums = [[rms(part) ** 2 * part.size for part in parts], [part.size for part in parts]]
    return sums, middle_row(residual).astype(np.float32)


def middle_row(data: np.ndarray) -> np.ndarray:
    return data[:, data.shape[1] // 2] if data.ndim == 3 else data


def is_poor(fit: Fit) -> bool:
    return fit.smooth > max(0.7 * fit.noise, 0.005 * fit.signal, 1e-4)
