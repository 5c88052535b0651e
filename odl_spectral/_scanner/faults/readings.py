"""Single readings that cannot be right: saturated ones and zingers."""

import numpy as np
from scipy import ndimage

from ..._model.noise import Noise
from .sinogram import Sinogram, cell_names

_PILE = 20  # readings at the very same highest value, where noise would leave one or two
_ZINGER, _ZINGER_NOISE = 1.25, 7.0  # times its brightest neighbour but one, and standard deviations beyond that


def saturated(sinogram: Sinogram) -> tuple[np.ndarray, float] | None:
    """The readings at the detector's ceiling, and that ceiling."""
    if (counts := sinogram.counts()) is None or not sinogram.good.any():
        return None
    top = float(counts.max(where=sinogram.good, initial=0))
    # Transmissions are stored in the precision of the model, which rounds large counts.
    slack = max(0.4, 8 * float(np.finfo(sinogram.transmission.dtype).eps) * top)
    at_top = sinogram.good & (counts > top - slack)
    below = np.count_nonzero(sinogram.good & (counts > top - 10 * slack - 5)) - at_top.sum()
    is_full_scale = top > 1000 and any(
        -slack <= 2**bits - 1 - top < max(16 * (bits == 16), slack) for bits in (10, 12, 14, 16, 18, 20, 24, 31, 32)
    )
    # Noiseless air piles up too, but then at exactly the flat field's value, and the counts are no whole numbers.
    some = counts.ravel()[:: max(1, counts.size // 5000)]
    is_whole = top < 1e6 and np.mean(np.abs(some - np.round(some)) < 0.05) > 0.95
    is_pile = (
        top > 1000
        and at_top.sum() >= max(_PILE, 3 * below)
        and is_whole
        and not np.allclose(sinogram.transmission[at_top], 1, atol=1e-3)
    )
    return (
        (at_top, top) if is_pile or (is_full_scale and at_top.sum() >= 3 * below and (is_whole or top > 1e6)) else None
    )


def leave_out_saturated(sinogram: Sinogram) -> bool:
    """Returns whether the flat field is saturated too."""
    if (found := saturated(sinogram)) is None:
        return False
    at_top, top = found
    always = at_top.all(axis=0)
    # Air at the side is at the ceiling in every view as well. A gap is so between cells that are not.
    labels, _ = ndimage.label(always, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    gaps = always & ~np.isin(labels, labels[:, [0, -1]])
    if gaps.any():
        sinogram.leave_out(
            gaps, f"cells that always read {top:.0f}, as the gaps between modules do, are left out ({cell_names(gaps)})"
        )
    if not (rest := at_top & ~gaps).any():
        return False
    sinogram.leave_out(rest, f"{rest.sum()} of {rest.size} readings are saturated at {top:.0f} and are left out")
    return bool(np.mean(np.abs(sinogram.transmission[rest] - 1) < 1e-4) > 0.5 and rest.mean() > 0.01)


def leave_out_zingers(sinogram: Sinogram, noise: Noise) -> None:
    """A direct hit is far brighter than all around it. A gap in the object shows in the next view too."""
    values, views = sinogram.transmission, sinogram.view_order
    if min(len(values), values.shape[2]) < 8:
        return
    values, (shot, read) = (
        values[views],
        (np.broadcast_to(sinogram.arranged(part), values.shape) for part in (noise.shot, noise.read)),
    )
    view, row, bin_ = np.nonzero(
        (values > _ZINGER * np.minimum(np.roll(values, 1, 2), np.roll(values, -1, 2)))
        & (values > 0)
        & sinogram.good[views]
        & (values > _ZINGER * np.minimum(np.roll(values, 1, 0), np.roll(values, -1, 0)))
    )
    around = [
        values[(view + a) % len(values), row, np.clip(bin_ + b, 0, values.shape[2] - 1)]
        for a in (-1, 0, 1)
        for b in range(-2, 3)
        if a or b
    ]
    ordered, at = np.maximum(np.sort(around, axis=0), 0), (views[view], row, bin_)
    level = 2 * ordered[-2] - ordered[len(ordered) // 2]  # where the readings are rough, one may well stand out
    hit = values[view, row, bin_] > _ZINGER * level + _ZINGER_NOISE * np.sqrt(
        shot[at] * (level + 2 * shot[at]) + read[at]
    )
    if hit.any():
        which = np.zeros(values.shape, bool)
        which[tuple(index[hit] for index in at)] = True
        sinogram.leave_out(
            which, f"{hit.sum()} zingers, single readings far brighter than all around them, are left out"
        )
