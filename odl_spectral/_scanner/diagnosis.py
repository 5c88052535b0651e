"""What the data say about the model: how well it fits, and how well it determines the materials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._compute.arrays import rms
from .._model.likelihood import Likelihood
from .problem import Problem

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
    model, fits, maps = problem.model, [], []
    for n, (paths, channel) in enumerate(zip(fitted, problem.channels, strict=True)):
        g, good = likelihood.predicted(n, paths)[0], channel.good
        residual = (g - channel.data) * good
        # The logarithm of a few counts is biased, which says nothing against the model.
        fair = residual if channel.photons is None else residual * (g < np.log(channel.photons / _ENOUGH))
        residual, fair, good, data = (
            np.atleast_2d(np.moveaxis(a[problem.measured[n]], model.acquisition.bin_axes[n], -1))
            for a in (residual, fair, good, channel.data)
        )
        rough = np.diff(residual, 2)[good[..., 2:] & good[..., 1:-1] & good[..., :-2]]
        smooth = ndimage.uniform_filter1d(fair, max(residual.shape[-1] // 16, 5))
        fits.append(Fit(rms(residual[good]), rms(rough) / 6**0.5, rms(smooth[good]), rms(data[good])))
        maps.append(middle_row(residual).astype(np.float32))
    return fits, maps


def middle_row(data: np.ndarray) -> np.ndarray:
    return data[:, data.shape[1] // 2] if data.ndim == 3 else data


def is_poor(fit: Fit) -> bool:
    return fit.smooth > max(0.7 * fit.noise, 0.005 * fit.signal, 1e-4)
