"""The tube's output against that of its flat field, from the cells that only ever see air."""

import numpy as np
import scipy.fft
from scipy import ndimage

from ..._compute.arrays import rms
from .sinogram import SIGNIFICANT, Sinogram, robust_std

_LEAST_CELLS = 4
_LEAST = 2e-4  # in -ln transmission; less moves no pixel by 1 HU
_FLAT = 0.1  # of its attenuation, over the detector's half width: the slope of a cylinder three times as wide


def _air_run(g: np.ndarray, errors: np.ndarray, gain_error: float) -> np.ndarray:
    """``[row, bin]``: the cells from the first on that read alike in every block, less a margin for blur."""
    apart = g - np.median(g[..., :_LEAST_CELLS], axis=2, keepdims=True)
    lasting, limit = np.median(apart, axis=0), np.median(errors[..., :_LEAST_CELLS], axis=(0, 2))[:, None]
    alike = np.abs(lasting) < 4 * np.hypot(1.5 * limit / len(g) ** 0.5, 1.2 * gain_error) + _LEAST
    alike &= np.abs(apart - lasting).max(axis=0) < SIGNIFICANT * limit + _LEAST
    run = np.logical_and.accumulate(alike, axis=1)
    return np.pad(run[:, 1:], [(0, 0), (0, 1)]) & (run.sum(axis=1, keepdims=True) > _LEAST_CELLS)


def _air_cells(sinogram: Sinogram, gain_error: float) -> np.ndarray:
    """``[row, bin]``. Two ends of the detector that disagree cannot both be air, and the darker one is not."""
    g, errors = sinogram.block_means()
    runs = [_air_run(g[..., ::side], errors[..., ::side], gain_error)[:, ::side] for side in (1, -1)]
    runs = [run for run in runs if run.any()]
    if len(runs) == 2:
        apart = g[:, runs[0]].mean(axis=1) - g[:, runs[1]].mean(axis=1)
        limit = SIGNIFICANT * np.hypot(np.median(errors[:, runs[0]]), gain_error) / min(map(np.sum, runs)) ** 0.5
        runs = runs if np.abs(apart).max() < limit + _LEAST else [runs[int(apart.mean() > 0)]]
    return np.any(runs, axis=0) & sinogram.good.any(axis=0) if runs else np.zeros(g.shape[1:], bool)


def undo_drift(sinogram: Sinogram, gain_error: float, keep_level: bool) -> None:
    """What the outer and the inner half of those cells have in common. With `keep_level`, only its changes."""
    cells = _air_cells(sinogram, gain_error)
    outward = np.abs(np.nonzero(cells)[1] / (cells.shape[1] - 1) * 2 - 1)
    if cells.sum() < _LEAST_CELLS or (halves := outward > np.median(outward)).sum() < 2:
        return
    good, values = sinogram.good[:, cells], (sinogram.transmission / sinogram.air)[:, cells].astype(float)
    known = np.asarray(good[:, halves].any(axis=1) & good[:, ~halves].any(axis=1))
    if known.mean() < 0.5:
        return
    outer, inner = (
        np.interp(range(len(known)), np.flatnonzero(known), np.mean(values[known], 1, where=good[known] & half))
        for half in (halves, ~halves)
    )
    if (level := float(np.mean(outer + inner) / 2)) <= 0:
        return
    common, apart = (scipy.fft.dct((outer + sign * inner) / 2, norm="ortho") / level for sign in (1, -1))
    # A lasting error of single cells is no change of the tube.
    level_error = np.hypot(
        rms(apart[1:]) / len(known) ** 0.5,
        max(gain_error, float(robust_std(np.diff(values.mean(axis=0)))) / 2**0.5) / cells.sum() ** 0.5,
    )
    # Scatter brightens the air beside an object, and a calibration that has it accounts for that.
    is_off = (
        abs(level - 1) > max(SIGNIFICANT * level_error, _LEAST) and not keep_level and sinogram.model.scatter is None
    )
    common[0] = apart[0] = 0
    # Blur gives the two halves some noise in common, so their difference shows a little less than there is.
    noise = 1.5 * np.maximum(ndimage.uniform_filter1d(apart**2, 31), np.mean(apart**2))
    power = ndimage.uniform_filter1d(common**2, 31)
    kept = (common**2 > SIGNIFICANT**2 * noise) | (power > SIGNIFICANT * noise)
    if kept.any():  # given that the tube drifts, less evidence will do for each frequency
        kept |= (common**2 > SIGNIFICANT * noise) | (power > 2 * noise)
    change = scipy.fft.idct(common * kept, norm="ortho")
    varies = rms(change) > _LEAST + (level - 1) / 4 * (level > 1 and not is_off)  # such scatter follows the object
    factor = (level if is_off else 1) * np.maximum(1 + change * varies, 0.05)
    base, step = np.ptp(outward) / 2, np.mean(outer - inner) / level
    if (is_off or varies) and not _could_be_an_object(sinogram, factor, apart, base, step):
        offset = f"was {abs(level - 1):.2%} {'brighter' if level > 1 else 'dimmer'} than in its flat field"
        words = [offset] * bool(is_off) + [f"drifted by {np.ptp(change):.2%} during the scan"] * varies
        sinogram.scale(1 / factor[:, None, None], "drift", f"the tube {' and '.join(words)}; that is undone")


def _could_be_an_object(sinogram: Sinogram, factor: np.ndarray, apart: np.ndarray, base: float, step: float) -> bool:
    """Whether an object wider than the detector could dim its ends so. `step` is between halves `base` apart.

    Such a shadow slopes. If the noise would hide that, the shadow further in must be far deeper.
    """
    if factor.min() > 1 - _LEAST:
        return False
    depth, noise = rms(np.log(factor)), 2 * rms(apart) / len(apart) ** 0.5
    shadow = float(np.quantile(np.median(sinogram.block_means()[0], axis=0), 0.9))
    if step > _FLAT * base * depth + 3 * noise:
        return True
    return abs(step) + 2 * noise > _FLAT * base * depth and depth > shadow / 4
