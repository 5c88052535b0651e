"""Readings that pile up at the detector's highest count, its ceiling, and a flat field that does so too.

Saturated readings are set aside first, so that they mislead no other step. Their fate is settled last, when it is known
whether a saturated flat field could be restored.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._findings import Finding
from ..._statistics.robust import robust_std
from .channel import AirLevel, ChannelCorrection

_LOWEST_CEILING = 100  # counts; below this, whole numbers repeat by chance
_COUNT_TOLERANCE = 0.4  # counts, within which two readings are the same whole number
_ROUNDING = 8  # times the machine's precision, by which a count that came back from a transmission may be off
_LEAST_PILE = 20  # readings at the ceiling
_PILE_OVER_BELOW = 3  # times as many readings as lie just below the ceiling, which noise alone would not leave there
_JUST_BELOW_TOLERANCES = 11  # "just below" reaches down by so many tolerances...
_JUST_BELOW_COUNTS = 2  # ...and so many counts more
_FULL_SCALES = 2.0 ** np.arange(8, 33) - 1  # the highest counts of converters with 8 to 32 bits
_SAME_TRANSMISSION = 1e-4  # within which readings are equal but for rounding

_DIFFERENCE_ORDER = 4  # of the differences from view to view, which keep the noise and little of the object
_DIFFERENCE_VARIANCE = 70  # of those differences, for readings of unit variance: 1 + 16 + 36 + 16 + 1
_NOISE_QUARTILE = 0.32  # standard deviations: the lower quartile of the size of Gaussian noise
_QUIETEST = _NOISE_QUARTILE / 3  # data whose quartile is lower have no quantum noise

_OFTEN = 0.05  # of the views: a cell that saturates in more of them lies at the edge of the object's shadow
_ALONG_ROWS = [[0, 0, 0], [1, 1, 1], [0, 0, 0]]  # connects each cell to its neighbours in the same row
_LEAST_SATURATED = 0.01  # of all readings, for the flat field to count as saturated
_MOSTLY = 0.5  # of the saturated readings, which must then equal the flat field

_BELOW_CEILING = 0.02  # in -ln transmission: a reading so much darker than the flat field is clear of saturation
_LEAST_CLEAR = 200  # such readings, to restore the flat field from
_THINNEST = 0.3  # the share of them, nearest to air, that is fitted
_REWEIGHTINGS = 8  # of that robust fit
_OUTLIER = 2  # standard deviations of its misfit, at which a reading's weight is halved
_LEAST_MISFIT = 1e-6  # keeps the weights finite for data with no noise

_SATURATED_FLAT = "saturated flat"


@dataclass(frozen=True, eq=False)
class Saturation:
    """A channel's saturated readings, while they are set aside.

    Attributes
    ----------
    mask
        ``[view, row, bin]``: which they are.
    ceiling
        The count at which they pile up.
    includes_flat
        Whether the flat field is saturated too.
    position
        Where their finding belongs among the channel's, which are listed in the order in which they were found.
    """

    mask: np.ndarray
    ceiling: float
    includes_flat: bool
    position: int


def set_aside_saturated(channel: ChannelCorrection) -> Saturation | None:
    """Set aside the readings at the ceiling, if there are any. Cells that read nothing else are left out as gaps."""
    found = _find_ceiling(channel)
    if found is None:
        return None
    ceiling, at_ceiling = found

    gaps = _find_gaps(at_ceiling)
    names = channel.name_cells(gaps)
    text = f"cells that always read {ceiling:.0f}, as the gaps between modules do, are left out ({names})"
    channel.leave_out(gaps, "bad cell", text)

    saturated = at_ceiling & ~gaps
    if not saturated.any():
        return None
    channel.set_aside(saturated)
    equals_flat = np.abs(channel.transmission[at_ceiling] - 1) < _SAME_TRANSMISSION
    includes_flat = bool(saturated.mean() > _LEAST_SATURATED and equals_flat.mean() > _MOSTLY)
    return Saturation(saturated, ceiling, includes_flat, position=len(channel.findings))


def settle_saturated(channel: ChannelCorrection, saturation: Saturation, level: AirLevel | None) -> None:
    """Leave the saturated readings out, or count them as air. `level` is what was found of the level of air.

    Beside a flat field that stays saturated, they are all that shows where there is only air.
    """
    mask = saturation.mask
    is_flat_restored = level is not None and level.finding.kind == _SATURATED_FLAT and level.finding.is_corrected
    if saturation.includes_flat and not is_flat_restored:
        channel.admit(mask)
        text = f"{mask.mean():.0%} of the readings are saturated like the flat field, and count as air"
        finding = Finding("saturation", text)
    else:
        text = f"{mask.sum()} of {mask.size} readings are saturated at {saturation.ceiling:.0f} and are left out"
        finding = Finding("saturation", text, is_corrected=True)
    channel.findings.insert(saturation.position, finding)


def estimate_saturated_flat(channel: ChannelCorrection, witness: ChannelCorrection | None) -> AirLevel:
    """Estimate the level of air that a saturated flat field hides. The `witness` is a sound channel of these rays."""
    in_air = None if witness is None else _extrapolate_to_air(channel, witness)
    if in_air is None:
        text = "the flat field is saturated too, so all values are too low by an unknown amount"
        return AirLevel(Finding(_SATURATED_FLAT, f"{text}; take it again with less exposure"), factor=None)
    text = f"the flat field is saturated too; another channel shows it to be {np.expm1(-in_air):.1%} too dark"
    finding = Finding(_SATURATED_FLAT, f"{text}, and that is undone", is_corrected=True)
    return AirLevel(finding, factor=np.exp(np.full((1, 1, 1), in_air)))


def _find_ceiling(channel: ChannelCorrection) -> tuple[float, np.ndarray] | None:
    """Return the highest count and the mask of the good readings that have it, if they pile up there."""
    original = channel.original
    good = channel.good
    if original.photons is None or not good.any() or len(good) <= _DIFFERENCE_ORDER:
        return None
    dtype = channel.transmission.dtype
    flat = (channel.with_standard_axes(original.photons) / channel.gain).astype(dtype)
    dark = 0 if original.dark is None else channel.with_standard_axes(original.dark)
    counts = channel.transmission * flat + dark

    ceiling = float(counts.max(where=good, initial=0))
    tolerance = max(_COUNT_TOLERANCE, _ROUNDING * float(np.finfo(dtype).eps) * ceiling)
    at_ceiling = good & (counts > ceiling - tolerance)
    pile = at_ceiling.sum()
    lowest_near = ceiling - _JUST_BELOW_TOLERANCES * tolerance - _JUST_BELOW_COUNTS
    just_below = np.count_nonzero(good & (counts > lowest_near)) - pile
    if ceiling < _LOWEST_CEILING or pile < max(_LEAST_PILE, _PILE_OVER_BELOW * just_below):
        return None

    # Simulated data with no noise pile up too, in air.
    could_be_air = np.ptp(channel.transmission[at_ceiling]) < _SAME_TRANSMISSION and ceiling not in _FULL_SCALES
    if could_be_air and not _has_quantum_noise(counts, dark, good & ~at_ceiling):
        return None
    return ceiling, at_ceiling


def _has_quantum_noise(counts: np.ndarray, dark: np.ndarray | int, good: np.ndarray) -> bool:
    """Tell whether the `good` counts vary from view to view anything like as much as Poisson noise would."""
    margin = _DIFFERENCE_ORDER // 2
    inner_views = slice(margin, -margin)
    usable = ndimage.minimum_filter1d(good, _DIFFERENCE_ORDER + 1, axis=0)[inner_views]
    differences = np.abs(np.diff(counts, _DIFFERENCE_ORDER, axis=0))[usable]
    variances = _DIFFERENCE_VARIANCE * np.maximum(counts - dark, 1)[inner_views][usable]
    if not differences.size:
        return False
    return bool(np.quantile(differences / np.sqrt(variances), 0.25) >= _QUIETEST)


def _find_gaps(at_ceiling: np.ndarray) -> np.ndarray:
    """Return the mask ``[row, bin]`` of the cells that are always at the ceiling, between cells that hardly ever are.

    Air beside the object is always at the ceiling as well. But it reaches an end of the detector, or the edge of the
    object's shadow.
    """
    always = at_ceiling.all(axis=0)
    often = ~always & (np.mean(at_ceiling, axis=0) > _OFTEN)
    runs, _ = ndimage.label(always, _ALONG_ROWS)
    runs_at_ends = runs[:, [0, -1]].ravel()
    runs_at_shadow = runs[ndimage.maximum_filter1d(often, 3)]
    return always & ~np.isin(runs, [*runs_at_ends, *runs_at_shadow])


def _extrapolate_to_air(channel: ChannelCorrection, witness: ChannelCorrection) -> float | None:
    """Return the -ln transmission that the channel would read where the witness reads 0, or None if too few show it."""
    usable = channel.good & witness.good & (channel.transmission > 0) & (witness.transmission > 0)
    own = -np.log((channel.transmission / channel.air)[usable], dtype=float)
    theirs = -np.log((witness.transmission / witness.air)[usable], dtype=float)
    is_clear = own > _BELOW_CEILING
    if is_clear.sum() <= _LEAST_CLEAR:
        return None
    is_thin = is_clear & (theirs < np.quantile(theirs[is_clear], _THINNEST))
    return float(_fit_parabola(theirs[is_thin], own[is_thin])[-1])


def _fit_parabola(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fit y = a x² + b x + c by reweighted least squares, in which outliers hardly count, and return (a, b, c)."""
    weights = None
    for _ in range(_REWEIGHTINGS):
        coefficients = np.polyfit(x, y, 2, w=weights)
        misfit = y - np.polyval(coefficients, x)
        scale = max(_OUTLIER * float(robust_std(misfit)), _LEAST_MISFIT)
        weights = 1 / (1 + (misfit / scale) ** 2)
    return coefficients
