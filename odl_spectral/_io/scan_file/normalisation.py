"""From the values in a channel's files to -ln transmission, the photons in air and a mask.

On the way, values that cannot be what the scan file says they are raise an error, and bad readings are masked and
reported. All arrays are ``[view, row, bin]``, or broadcast against that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._errors import InputError
from ..._findings import Finding, report, warn
from ..._scan.readings import Readings

_FEW_GOOD = 0.2  # a mask that keeps a smaller share is likely the wrong way round

_WRAPPED_COUNT = -20000  # a count below this is taken for a large unsigned one that was read as signed
_MANY_WRAPPED = 0.01  # the share of such counts at which the data are refused
_DEAD_FLAT = 0.01  # of its neighbours' flat field, under which a cell's is only the dark level's noise
_FLAT_NEIGHBOURS = 9  # the bins over which that flat field is a median

_ENOUGH_PHOTONS = 12  # that none of so many arrives is a chance of one in 100 000
_SURELY_SOME = 100 * _ENOUGH_PHOTONS  # in air over a whole scan, at which a cell must count something
_BRIGHT_BEAM = 1e3 * _ENOUGH_PHOTONS  # in air in one view, at which a cell is dead even if its neighbours are
_ENOUGH_HITS = 2 * _ENOUGH_PHOTONS  # views with a signal in a neighbour, beside which a cell with none is dead
_NEIGHBOURS = 16  # the bins on each side that are such neighbours
_BRIGHTEST = 2  # the mean transmission that the brighter cells may have, apart from noise

_TAILS = (0.1, 0.9)  # the quantiles that stand for low and for high values, whatever the outliers are
_LARGEST_LOG = 50.0  # no detector resolves a transmission of exp(-50)
_CLEARLY_NEGATIVE = -0.5  # low log data beyond this are more than noise about the air's level
_NEAR_ONE = 0.1  # by which a transmission in air may miss 1
_LEAST_SHADOW = 0.05  # by which an object lowers the transmission in the middle of the detector

_LONGER = 'If the views were exposed longer than the flat field, give exposure: the factor, or "auto"'


@dataclass(frozen=True, eq=False)
class RawValues:
    """What one channel's files hold.

    Attributes
    ----------
    kind, values
        Whether the values are "log", "transmission" or "counts", and the values themselves.
    air, dark
        The counts with no object and with no beam, which only counts have.
    photons
        The photons in air, which only the other kinds may have.
    mask
        An array that is zero where readings are bad, if there is one.
    exposure
        That of the views, over that of the flat field by which they are or were divided.
    """

    kind: str
    values: np.ndarray
    air: np.ndarray | float | None = None
    dark: np.ndarray | float = 0.0
    photons: np.ndarray | float | None = None
    mask: np.ndarray | None = None
    exposure: float = 1.0


def normalise(raw: RawValues, channel: str) -> Readings:
    """Return the values as -ln transmission, with zero in the place of bad readings. `raw.values` may be overwritten.

    Of counts, the transmission is (values - dark) / (air - dark) / exposure. `channel` is the name that warnings start
    with.
    """
    values = raw.values
    photons = raw.photons
    good = _find_unmasked(raw.mask, channel)

    if raw.kind == "counts":
        assert raw.air is not None
        _check_not_wrapped(values)
        photons = (raw.air - raw.dark) * raw.exposure
        is_alive = _find_cells_with_air(photons)
        fate = "have an air reading that is not above dark, and are left out"
        _report_left_out(np.broadcast_to(~is_alive & good, values.shape), channel, "bad cell", fate)
        good = good & is_alive
        photons = np.where(is_alive, photons, 1.0)
        values = values - raw.dark
        values /= photons
    elif raw.kind == "transmission":
        values /= raw.exposure
    else:
        values += np.log(raw.exposure)

    _report_left_out(~np.isfinite(values) & good, channel, "not finite", "are not finite and are left out")
    good = good & np.isfinite(values)
    if not good.any():
        raise InputError("no reading is usable: all are masked or not finite")

    deficit = None
    if raw.kind == "log":
        _check_is_log(values, good, channel)
        good &= ~_find_wild_logs(values, good, channel)
    else:
        photons_per_cell = np.inf if photons is None else float(np.median(photons)) * len(values)
        _check_is_transmission(values, good, photons_per_cell, raw.kind)
        good &= ~_find_dead_cells(values, good, photons_per_cell, channel)
        values, deficit = _take_logarithm(values, good, channel)

    values[~good] = 0
    return Readings(
        values,
        photons=None if photons is None else np.asarray(photons),
        mask=None if good.all() else good,
        deficit=deficit,
        dark=np.asarray(raw.dark) if np.any(raw.dark) else None,
    )


def _report_left_out(is_bad: np.ndarray, channel: str, kind: str, fate: str) -> None:
    """Report how many readings are bad, if any are. `fate` completes the sentence "3 of 100 readings ..."."""
    count = np.count_nonzero(is_bad)
    if count:
        report(Finding(kind, f"{channel}: {count} of {is_bad.size} readings {fate}", is_corrected=True))


def _find_unmasked(mask: np.ndarray | None, channel: str) -> np.ndarray:
    """Return where the user's mask keeps the readings, and warn if that is nearly nowhere."""
    if mask is None:
        return np.array(True)
    is_kept = (mask != 0) & ~np.isnan(mask)
    kept_share = np.mean(is_kept)
    if kept_share < _FEW_GOOD:
        warn(
            f"{channel}: the mask leaves out {1 - kept_share:.0%} of the readings; it must be 0 where "
            "they are bad, so invert one that marks the bad ones"
        )
    return is_kept


def _check_not_wrapped(counts: np.ndarray) -> None:
    """Refuse unsigned 16-bit counts that were stored as signed ones."""
    signed = np.iinfo(np.int16)
    if (
        np.nanmin(counts) >= signed.min
        and np.mean(counts < _WRAPPED_COUNT) > _MANY_WRAPPED
        and np.nanmax(counts) <= signed.max
    ):
        raise InputError(
            "many counts lie near -32768, as unsigned 16-bit ones do that are read as signed; save them as uint16"
        )


def _find_cells_with_air(air: np.ndarray | float) -> np.ndarray:
    """Return where the flat field, less the dark field, shows that a cell responds to the beam."""
    is_alive = np.isfinite(air) & (air > 0)
    if isinstance(air, np.ndarray) and air.shape[2] > 1:
        by_cell = np.nan_to_num(np.mean(air, axis=0))
        is_alive &= air > _DEAD_FLAT * ndimage.median_filter(by_cell, (1, _FLAT_NEIGHBOURS))
    if not is_alive.any():
        raise InputError("air is nowhere brighter than dark")
    return is_alive


def _check_is_log(values: np.ndarray, good: np.ndarray, channel: str) -> None:
    """Refuse log data that look like counts or have the wrong sign, and warn if they look like transmissions."""
    usable = values[good]
    low, high = np.quantile(usable, _TAILS)
    if high > _LARGEST_LOG:
        raise InputError(
            f'the data reach {usable.max():.4g}, which looks like counts, but kind = "log" means '
            '-ln transmission; give kind = "counts" and air'
        )
    if low < _CLEARLY_NEGATIVE and -low > high:
        raise InputError(
            f'the data are mostly negative, but kind = "log" means -ln transmission; change their sign. {_LONGER}'
        )

    at_edges = np.median(values[..., [0, -1]])
    in_middle = np.median(values[..., values.shape[-1] // 2])
    if abs(at_edges - 1) < _NEAR_ONE and high < 1 + _NEAR_ONE and in_middle < at_edges - _LEAST_SHADOW:
        warn(f'{channel}: the data are 1 at the edges and less inside, as with kind = "transmission", not "log"')


def _find_wild_logs(values: np.ndarray, good: np.ndarray, channel: str) -> np.ndarray:
    """Return and report the good log data that are too large for any detector to have measured."""
    is_wild = good & (np.abs(values) > _LARGEST_LOG)
    _report_left_out(is_wild, channel, "not finite", f"are beyond ±{_LARGEST_LOG:g} and are left out")
    return is_wild


def _check_is_transmission(transmission: np.ndarray, good: np.ndarray, photons_per_cell: float, kind: str) -> None:
    """Refuse transmissions that are nowhere positive, or far above 1.

    `photons_per_cell` are those that a typical cell would detect in air over all views, or infinite if not known.
    """
    if not (good & (transmission > 0)).any() and photons_per_cell > _SURELY_SOME:
        raise InputError(f'kind = "{kind}", but no reading is positive')

    # A narrow window may count a photon in one view of many, so cells are judged by their means.
    cell_means = np.where(good, transmission, 0).sum(axis=0) / np.maximum(good.sum(axis=0), 1)
    bright = float(np.quantile(cell_means, _TAILS[1]))
    if bright > _BRIGHTEST + _ENOUGH_PHOTONS / photons_per_cell:
        hint = "check air" if kind == "counts" else 'counts need kind = "counts" and air, and -ln data kind = "log"'
        raise InputError(f'kind = "{kind}" gives transmissions of {bright:.3g}, far above 1; {hint}. {_LONGER}')


def _find_dead_cells(transmission: np.ndarray, good: np.ndarray, photons_per_cell: float, channel: str) -> np.ndarray:
    """Return and report the good readings of dead cells.

    A cell is dead if it never responds, while cells on both sides of it do or the beam is bright. Any other dark
    reading is a starved ray.
    """
    view_count = len(transmission)
    hits = (good & (transmission > 0)).sum(axis=0)  # [row, bin]: the views in which a cell responds
    most_to_right = ndimage.maximum_filter1d(hits, _NEIGHBOURS + 1, origin=-_NEIGHBOURS // 2, mode="reflect")
    most_to_left = ndimage.maximum_filter1d(hits, _NEIGHBOURS + 1, origin=_NEIGHBOURS // 2, mode="reflect")
    neighbours_respond = np.minimum(most_to_left, most_to_right) >= min(_ENOUGH_HITS, view_count)
    beam_is_bright = photons_per_cell > _BRIGHT_BEAM * view_count and np.median(hits) == view_count

    is_dead = good & (hits == 0) & (neighbours_respond | beam_is_bright)
    _report_left_out(is_dead, channel, "bad cell", "are in bins that read zero in every view, and are left out")
    return is_dead


def _take_logarithm(transmission: np.ndarray, good: np.ndarray, channel: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Return -ln transmission and the `Readings.deficit`. Readings of zero or less are raised to a floor."""
    is_lit = good & (transmission > 0)
    is_starved = good & ~is_lit
    least_positive = transmission[is_lit].min() if is_lit.any() else 1.0
    floor = least_positive / 2
    data = -np.log(np.where(is_lit, transmission, floor))
    if not is_starved.any():
        return data, None
    warn(
        f"{channel}: {is_starved.sum()} of {is_starved.size} readings are zero or negative; the default method "
        "fits them as they are, and least squares raises them to half the least positive one"
    )
    return data, np.where(is_starved, floor - transmission, 0)
