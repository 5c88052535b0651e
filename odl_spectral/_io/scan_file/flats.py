"""What the repeated exposures ``[frame, row, bin]`` of a flat or a dark field say about each other."""

import numpy as np

from ..._compute.arrays import rms
from ..._findings import Finding
from ..._statistics.robust import robust_std

FEWEST_FRAMES = 3  # from which an odd frame, or a variance, can be told


_MAD_PER_SIGMA = 0.6745  # the inverse of that
_FEW_PHOTONS = 12  # so few are too noisy to be compared by their ratio
_LEAST_SIGNAL = 1e-9  # keeps a cell without any from dividing by zero

_NO_FLUCTUATION = 0.1  # a frame, or one cell of it, that is this share away from the others is at fault
_ZINGER_SIGMAS = 10  # times its noise, by which a cell must be brighter as well

_GROUP = 2  # the fewest frames before a change, and after it
_SAMPLED_CELLS = 20_000  # about so many cells are searched for a change
_MEDIAN_ERROR = 1.3  # the standard error of a median over n frames, times √n, over the median step between frames
_CHANGE_SIGMAS = 3.0  # times the noise of the difference between earlier and later frames
_LEAST_CHANGE = 2e-3  # a smaller share is not reported
_LARGEST_CHANGE = 0.5  # nor is a larger one, such as that to blank frames

_QUIET_CELLS = 0.99  # the share of the cells whose dark variance is averaged, which leaves out the noisiest


def estimate_flat_error(frames: np.ndarray) -> np.ndarray | None:
    """Return the frames' mean over their mean without blank frames and zingers, as ``[1, row, bin]``.

    Return None if there are no such faults. The dark field must have been subtracted.
    """
    usual = np.median(frames, axis=0)
    is_lit = usual > 0
    levels = np.array([np.median(frame[is_lit] / usual[is_lit]) for frame in frames])[:, None, None]
    excess = frames - levels * usual

    # The noise is taken to grow as the root of the signal, with one factor for the whole detector.
    noise_factor = robust_std(excess / np.sqrt(np.maximum(usual, _LEAST_SIGNAL)))
    noise = noise_factor * np.sqrt(np.maximum(usual, 0))
    allowed_excess = _ZINGER_SIGMAS * noise + _NO_FLUCTUATION * np.abs(usual) + _FEW_PHOTONS
    good = (np.abs(levels - 1) < _NO_FLUCTUATION) & (excess < allowed_excess)
    if good[:, is_lit].all() or not good.any():
        return None

    plain_mean = frames.mean(axis=0)
    good_mean = (frames * good).sum(axis=0) / np.maximum(good.sum(axis=0), 1)
    has_ratio = (good_mean > 0) & (plain_mean > 0)
    return np.divide(plain_mean, good_mean, out=np.ones_like(plain_mean), where=has_ratio)[None]


def find_flat_change(frames: np.ndarray) -> Finding | None:
    """Return a finding if the later frames differ from the earlier ones, as those taken after the scan may.

    The dark field must have been subtracted.
    """
    usual = np.median(frames, axis=0)
    is_lit = usual > _FEW_PHOTONS
    if len(frames) < 2 * _GROUP or not is_lit.any():
        return None
    stride = max(1, is_lit.sum() // _SAMPLED_CELLS)
    relative = (frames[:, is_lit] / usual[is_lit])[:, ::stride]  # [frame, cell]

    # The frames are split at the largest step from one to the next. The other steps show the noise.
    steps = np.median(np.abs(np.diff(relative, axis=0)), axis=1)  # step n leads to frame n + 1
    first_late = _GROUP + int(steps[_GROUP - 1 : len(frames) - _GROUP].argmax())
    late_count = len(frames) - first_late
    usual_step = np.median(np.delete(steps, first_late - 1))
    noise = _MEDIAN_ERROR * usual_step * (1 / first_late + 1 / late_count) ** 0.5

    change = np.median(relative[first_late:], axis=0) - np.median(relative[:first_late], axis=0)
    threshold = max(_CHANGE_SIGMAS * _MAD_PER_SIGMA * noise, _LEAST_CHANGE)
    if not threshold < np.median(np.abs(change)) < _LARGEST_CHANGE:
        return None
    text = (
        f"the flat field changes by {rms(change):.1%} RMS from its frame {first_late} on, and its frames are averaged. "
        f"If those were taken after the scan, give them as air_after, with frames = [{first_late}, {len(frames)}]"
    )
    return Finding("flat change", text)


def estimate_dark_variance(frames: np.ndarray) -> float | None:
    """Return the variance from one dark frame to the next as a mean over the cells, or None if none is finite."""
    variances = frames.var(axis=0, ddof=1)
    variances = variances[np.isfinite(variances)]
    if not variances.size:
        return None
    is_quiet = variances <= np.quantile(variances, _QUIET_CELLS)
    return float(variances[is_quiet].mean())
