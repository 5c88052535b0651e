"""Which of a detector's cells only ever see air.

The test depends on what can be trusted:

- `cells_in_air` takes the cells that are as bright as the flat field. Use it if the flat field is right, as the noise
  model does.
- `cells_in_air_at_any_level` takes the cells at the detector's ends that read alike. Use it if the tube's output may
  differ from the flat field's, so that the level of air is unknown.
- `cells_in_air_at_any_gain` takes the cells that are never much darker than the flat field. Use it if single cells
  may have wrong gains. It lets a faint shadow pass for air.

The last two work on block means ``[block, row, bin]``: -ln of the mean transmission in blocks of neighbouring views.
"""

import numpy as np
from scipy import ndimage

from .robust import SIGNIFICANT

NEGLIGIBLE_ATTENUATION = 2e-4  # in -ln transmission; less moves no pixel by 1 HU

_FAINTEST_SHADOW = 0.01  # of the deepest shadow: a cell whose mean is darker than air by less sees only air

_END_CELLS = 4  # at an end of the detector, whose median is taken for the level of air
_ALIKE = 4  # standard errors, within which a cell's lasting difference from that level must stay
_NOISE_ALLOWANCE = 1.5  # on a cell's noise in that standard error, since medians are compared and both are noisy
_GAIN_ALLOWANCE = 1.2  # on the error of a cell's gain, since the end cells have such errors too

_NEARLY_CLEAR = 0.1  # in -ln transmission: cells that are never darker see air, or next to nothing
_GAIN_SMOOTHING = 5  # bins, whose median takes out the errors of single cells


def cells_in_air(transmission: np.ndarray) -> np.ndarray:
    """Return the mask ``[1, row, bin]`` of the cells that only ever see air, from readings ``[view, row, bin]``."""
    means = transmission.mean(axis=0, keepdims=True)
    deepest_shadow = max(1 - float(means.min()), 0)
    return _erode(means > 1 - _FAINTEST_SHADOW * deepest_shadow, bins=1)


def cells_in_air_at_any_gain(means: np.ndarray) -> np.ndarray:
    """Return the mask ``[row, bin]`` of the cells that see air or next to nothing, from block means."""
    darkest = ndimage.median_filter(means.max(axis=0), (1, _GAIN_SMOOTHING))
    return _erode(np.abs(darkest) < _NEARLY_CLEAR, bins=_GAIN_SMOOTHING // 2)


def cells_in_air_at_any_level(means: np.ndarray, errors: np.ndarray, gain_error: float) -> np.ndarray:
    """Return the mask ``[row, bin]`` of the cells that see air, from block means and their standard `errors`.

    `gain_error` is the standard deviation of the cells' gains. If the two ends of the detector disagree, they cannot
    both be air, and the darker one is not.
    """
    left = _cells_like_the_first(means, errors, gain_error)
    right = _cells_like_the_first(means[..., ::-1], errors[..., ::-1], gain_error)[:, ::-1]
    if not (left.any() and right.any()):
        return left | right

    left_darker_by = means[:, left].mean(axis=1) - means[:, right].mean(axis=1)
    cell_error = np.hypot(np.median(errors[:, left]), gain_error)
    limit = SIGNIFICANT * cell_error / min(left.sum(), right.sum()) ** 0.5
    if np.abs(left_darker_by).max() < limit + NEGLIGIBLE_ATTENUATION:
        return left | right
    return right if left_darker_by.mean() > 0 else left


def _cells_like_the_first(means: np.ndarray, errors: np.ndarray, gain_error: float) -> np.ndarray:
    """Return the mask ``[row, bin]`` of the unbroken run of cells, from the first on, that read alike in all blocks."""
    differences = means - np.median(means[..., :_END_CELLS], axis=2, keepdims=True)
    noise = np.median(errors[..., :_END_CELLS], axis=(0, 2))[:, None]

    lasting = np.median(differences, axis=0)
    lasting_error = np.hypot(_NOISE_ALLOWANCE * noise / len(means) ** 0.5, _GAIN_ALLOWANCE * gain_error)
    is_level = np.abs(lasting) < _ALIKE * lasting_error + NEGLIGIBLE_ATTENUATION
    is_steady = np.abs(differences - lasting).max(axis=0) < SIGNIFICANT * noise + NEGLIGIBLE_ATTENUATION

    run = np.logical_and.accumulate(is_level & is_steady, axis=1)
    is_long_enough = run.sum(axis=1, keepdims=True) > _END_CELLS
    without_last = np.pad(run[:, 1:], [(0, 0), (0, 1)])  # blur may carry some shadow into that one
    return without_last & is_long_enough


def _erode(mask: np.ndarray, bins: int) -> np.ndarray:
    """Return the mask without the cells that lie within so many bins of a shadow."""
    return ndimage.minimum_filter1d(mask, 2 * bins + 1)
