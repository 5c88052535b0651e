"""The tube's output against that of its flat field."""

import math

import numpy as np
import scipy.fft
from scipy import ndimage

from ..._compute.arrays import rms
from .sinogram import Sinogram, middle, spread

_LEAST_CELLS = 3
_CLEAR = 5.0  # standard deviations
_LEAST_DRIFT = 2e-4  # in -ln transmission
_MOST_DRIFT, _MOST_ON_BOTH_SIDES = 0.1, 1.2  # a level beyond the first counts only if both ends of the detector agree
_LOST = 1.0  # a view this much darker than its neighbours in every cell had no beam
_THIN = 0.3  # of the rays through the object: the thinnest, along which two channels are compared


def leave_out_lost_views(sinogram: Sinogram) -> None:
    g = sinogram.logarithm()[sinogram.view_order]
    if len(g) < 12:
        return
    # An object's shadow moves from view to view, but its brightest part stays bright.
    brightest = np.quantile(np.nan_to_num(g, nan=np.inf).reshape(len(g), -1), 0.05, axis=1, method="lower")
    lost = np.zeros(len(g), bool)
    lost[sinogram.view_order] = np.isfinite(brightest) & (
        brightest
        > ndimage.median_filter(brightest, 11, mode="reflect")
        + _LOST
        + 6 * spread(np.diff(np.nan_to_num(brightest, posinf=0))).item()
    )
    if lost.any():
        sinogram.leave_out(
            lost[:, None, None],
            "views with no beam are left out "
            f"({', '.join(map(str, np.flatnonzero(lost)[:6]))}{', ...' * bool(lost.sum() > 6)})",
        )


def _air_cells(g: np.ndarray, gain_error: float) -> np.ndarray:
    """Runs of cells from either end of the detector that read alike in every view, ``[row, bin]``."""
    cells = np.zeros(g.shape[1:], bool)
    levels = []
    for side in (slice(None), slice(None, None, -1)):
        part = g[..., side]
        reference = middle(part[..., :_LEAST_CELLS], 2)
        apart = part - reference
        noise = np.maximum(middle(spread(np.diff(apart[..., : 2 * _LEAST_CELLS], axis=0), 0), 2)[0] / 2**0.5, 1e-6)
        flat = np.abs(middle(apart, 0)[0]) < 4 * np.hypot(1.25 * noise / len(g) ** 0.5, 1.2 * gain_error) + _LEAST_DRIFT
        with np.errstate(invalid="ignore"):
            quiet = np.mean(apart - middle(apart, 0) > 5 * noise, axis=0) < 0.01
        run = np.logical_and.accumulate((flat & quiet) | np.isnan(part).all(axis=0), axis=1)
        run &= np.roll(run, -1, axis=1) & (run.sum(axis=1, keepdims=True) > _LEAST_CELLS)
        levels.append((side, run, middle(reference).item() if run.any() else np.inf))
    least = min(level for _, _, level in levels)
    agreed = all(abs(level - least) < 0.02 + 3 * gain_error for _, _, level in levels)
    for side, run, level in levels:
        if level < least + 0.02 + 3 * gain_error and abs(level) < (_MOST_ON_BOTH_SIDES if agreed else _MOST_DRIFT):
            cells[:, side] |= run
    return cells & ~np.isnan(g).all(axis=0)


def undo_drift(sinogram: Sinogram, gain_error: float, keep_level: bool) -> None:
    """From the cells that only ever see air. With `keep_level`, only what changes from view to view is undone."""
    g = sinogram.logarithm()
    if len(g) < 4 or g.shape[2] < 8 * _LEAST_CELLS or (cells := _air_cells(g, gain_error)).sum() < _LEAST_CELLS:
        return
    # Means of transmissions are unbiased also where counts are few.
    good, values = sinogram.good[:, cells], (sinogram.transmission * np.exp(sinogram.air_level))[:, cells].astype(float)
    known = good.sum(axis=1) >= _LEAST_CELLS
    if known.sum() < 4:
        return
    means = np.interp(
        np.arange(len(g)), np.flatnonzero(known), (values * good).sum(axis=1)[known] / good.sum(axis=1)[known]
    )
    centred = (values - means[:, None]) * good
    noise = rms((centred - centred.mean(axis=0))[good]) / max(cells.sum() - 1, 1) ** 0.5
    level, limit = float(means.mean()), _CLEAR * math.hypot(noise / len(g) ** 0.5, gain_error / cells.sum() ** 0.5)
    if level <= 0:
        return
    # Scatter brightens the air beside an object, and a calibration that has it accounts for that.
    is_off = abs(level - 1) > max(limit, _LEAST_DRIFT) and not keep_level and sinogram.scatter is None
    waves = scipy.fft.dct(means - level, norm="ortho")
    power = ndimage.uniform_filter1d(waves**2, 15, mode="reflect")
    kept = np.where((np.abs(waves) > _CLEAR * noise) | (power > 4 * noise**2), waves, 0)
    if np.mean(waves**2) > 4 * noise**2 and np.mean(kept != 0) > 0.5:
        kept = waves
    change = scipy.fft.idct(kept, norm="ortho") / level
    varies = rms(change) > _LEAST_DRIFT and np.abs(kept).max() > _CLEAR * noise
    if is_off or varies:
        words = [
            f"was {abs(level - 1):.2%} {'brighter' if level > 1 else 'dimmer'} than in its flat field"
        ] * is_off + [f"drifted by {np.ptp(change):.2%} during the scan"] * bool(varies)
        factor = (level if is_off else 1) * (1 + change * varies)
        sinogram.scale(1 / factor[:, None, None], f"the tube {' and '.join(words)}; that is undone")


def restore_clipped_flat(sinogram: Sinogram, other: Sinogram | None) -> None:
    """A saturated flat field hides the level of air. Another channel of these rays shows where air is."""
    if other is not None:
        own, reference = sinogram.logarithm(), other.logarithm()
        usable = ~np.isnan(own) & ~np.isnan(reference) & (own > 0.02)
        if usable.sum() > 200:
            thin = usable & (reference < np.quantile(reference[usable], _THIN))
            x, y = reference[thin].astype(float), own[thin].astype(float)
            terms = np.polynomial.polynomial.polyfit(x, y, 2)
            for _ in range(8):
                misfit = y - np.polynomial.polynomial.polyval(x, terms)
                terms = np.polynomial.polynomial.polyfit(
                    x, y, 2, w=1 / (1 + (misfit / max(2 * spread(misfit).item(), 1e-6)) ** 2)
                )
            sinogram.scale(
                np.exp(terms[:1])[None, None],
                f"the flat field is saturated too; another channel shows it to be {np.expm1(-terms[0]):.1%} too "
                "dark, and that is undone",
            )
            return
    sinogram.notes.append(
        "the flat field is saturated too, so all values are too low by an unknown amount; take it again with less "
        "exposure"
    )
