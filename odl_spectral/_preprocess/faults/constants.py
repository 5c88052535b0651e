"""Readings that have no noise. No object can take that away, so they are saturated or stuck."""

import numpy as np
from scipy import ndimage

from ..._findings import Finding
from .sinogram import Sinogram, robust_std

_PILE = 20  # times as many readings as noise would leave at one value
_STILL = 0.05  # of the change from view to view in the cells on both sides
_AROUND = 8  # cells
_POISSON_QUARTILE = 0.32  # of the size of Gaussian noise, in standard deviations


def leave_out_saturated(sinogram: Sinogram) -> bool:
    """Those that pile up at the highest count. Returns whether the flat field is saturated too."""
    channel, good = sinogram.channel, sinogram.good
    if channel.photons is None or not good.any() or len(good) < 5:
        return False
    air, dark = sinogram.arranged(channel.photons), 0 if channel.dark is None else sinogram.arranged(channel.dark)
    counts = sinogram.transmission * (air / sinogram.gain).astype(sinogram.transmission.dtype) + dark
    top = float(counts.max(where=good, initial=0))
    slack = max(0.4, 8 * float(np.finfo(sinogram.transmission.dtype).eps) * top)  # transmissions are rounded
    at_top = good & (counts > top - slack)
    below = np.count_nonzero(good & (counts > top - 11 * slack - 2)) - at_top.sum()
    if top < 100 or at_top.sum() < max(_PILE, 3 * below):
        return False
    is_air = np.abs(sinogram.transmission[at_top] - 1) < 1e-4
    if np.ptp(sinogram.transmission[at_top]) < 1e-4 and top not in 2.0 ** np.arange(8, 33) - 1:
        # Simulated data with no noise pile up in air too.
        usable = ndimage.minimum_filter1d(good & ~at_top, 5, axis=0)[2:-2]
        noise = np.abs(np.diff(counts, 4, axis=0))[usable] / np.sqrt(70 * np.maximum(counts - dark, 1)[2:-2][usable])
        if not noise.size or np.quantile(noise, 0.25) < _POISSON_QUARTILE / 3:
            return False
    # Air at the side is at the ceiling in every view as well. A gap is so between cells that never are.
    labels, _ = ndimage.label(always := at_top.all(axis=0), [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    is_near = ndimage.maximum_filter1d(~always & (np.mean(at_top, axis=0) > 0.05), 3)
    gaps = always & ~np.isin(labels, [*labels[:, [0, -1]].ravel(), *labels[is_near]])
    text = (
        f"cells that always read {top:.0f}, as the gaps between modules do, are left out ({sinogram.cell_names(gaps)})"
    )
    sinogram.leave_out(gaps, "bad cell", text)
    rest = sinogram.saturated = at_top & ~gaps
    text = f"{rest.sum()} of {rest.size} readings are saturated at {top:.0f} and are left out"
    sinogram.leave_out(rest, "saturation", text)
    return bool(rest.mean() > 0.01 and is_air.mean() > 0.5)


def restore_saturated_flat(sinogram: Sinogram, other: Sinogram | None) -> None:
    """A saturated flat field hides the level of air. An `other` channel of these rays shows where air is."""
    if other is not None:
        usable = sinogram.good & other.good & (sinogram.transmission > 0) & (other.transmission > 0)
        own, reference = (-np.log((s.transmission / s.air)[usable], dtype=float) for s in (sinogram, other))
        if (clear := own > 0.02).sum() > 200:
            thin = clear & (reference < np.quantile(reference[clear], 0.3))
            x, y, weights = reference[thin], own[thin], None
            for _ in range(8):
                misfit = y - np.polyval(terms := np.polyfit(x, y, 2, w=weights), x)
                weights = 1 / (1 + (misfit / max(2 * float(robust_std(misfit)), 1e-6)) ** 2)
            text = f"the flat field is saturated too; another channel shows it to be {np.expm1(-terms[2]):.1%} too dark"
            return sinogram.scale(np.exp(terms[2:])[None, None], "saturated flat", f"{text}, and that is undone")
    text = "the flat field is saturated too, so all values are too low by an unknown amount"
    sinogram.findings.append(Finding("saturated flat", f"{text}; take it again with less exposure"))


def keep_saturated_air(sinogram: Sinogram) -> None:
    """Beside a flat field that stays saturated, such readings are all that shows where there is only air."""
    if not any(finding.kind == "saturated flat" and finding.is_corrected for finding in sinogram.findings):
        sinogram.good |= sinogram.saturated
        for n in (n for n, finding in enumerate(sinogram.findings) if finding.kind == "saturation"):
            text = (
                f"{sinogram.saturated.mean():.0%} of the readings are saturated like the flat field, and count as air"
            )
            sinogram.findings[n] = Finding("saturation", text)


def leave_out_stuck_cells(sinogram: Sinogram) -> None:
    """Those that stay as they are from view to view, between cells that do not."""
    pairs = sinogram.good[1:] & sinogram.good[:-1]
    steps = np.abs(np.diff(sinogram.transmission, axis=0)).sum(axis=0, where=pairs) / np.maximum(pairs.sum(axis=0), 1)
    level = np.mean(sinogram.transmission, axis=0)
    noise = np.sqrt(np.mean(sinogram.shot, axis=0) * np.maximum(level, 0))
    left, right = (
        ndimage.maximum_filter1d(steps, 2 * _AROUND + 1, origin=side, mode="constant") for side in (_AROUND, -_AROUND)
    )
    # A starved cell changes little too, but no less than its noise.
    stuck = (steps < _STILL * np.minimum(np.minimum(left, right), 2 * noise)) & (pairs.mean(axis=0) > 0.5)
    stuck &= level > 4 * np.mean(sinogram.shot, axis=0)
    sinogram.leave_out(stuck, "bad cell", f"stuck cells are left out ({sinogram.cell_names(stuck)})")
