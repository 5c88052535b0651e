"""The key ``exposure``: that of a channel's views over that of its flat field, as stated or from the cells in air."""

import numpy as np

from ..._errors import InputError, positive
from ..._statistics.air import cells_in_air_at_any_level
from ..._statistics.robust import robust_std
from ..._types import Toml
from .geometry_tables import AUTO
from .normalisation import RawValues

_BLOCKS = 12  # of neighbouring views, in each of which the cells in air must read alike
_FEWEST_CELLS = 4  # in air
_DARKEST = 1e-9  # transmission, to which lower ones are raised before their logarithm is taken
_BRIGHTER_CELLS = 0.95  # the quantile of the cells that stands for the brightest, whatever single cells do
_MOST_ABOVE_AIR = 0.1  # in -ln transmission: if those are brighter by more, the ends of the detector see no air

_NO_AIR = 'exposure = "auto" needs a few cells at an end of the detector that see only air; give a number instead'


def parse_exposure(value: Toml) -> float | None:
    """Return a stated exposure, or None if it is to be estimated."""
    return None if str(value).lower() == AUTO else positive('exposure (a factor, or "auto")', value)


def estimate_exposure(raw: RawValues) -> float:
    """Return the mean transmission that the cells in air would have if the exposures were equal.

    `raw` is one row of the detector.
    """
    transmission = _uncorrected_transmission(raw)
    transmission = transmission[..., np.isfinite(transmission).all(axis=(0, 1))]
    if len(transmission) < 2 or transmission.shape[-1] < 2 * _FEWEST_CELLS:
        raise InputError(_NO_AIR)

    blocks = np.array_split(transmission, min(_BLOCKS, len(transmission)))
    block_means = np.maximum([block.mean(axis=0) for block in blocks], _DARKEST)
    means = -np.log(block_means)
    noise = robust_std(np.diff(transmission, axis=0), axis=0) / 2**0.5
    errors = noise / block_means / len(blocks[-1]) ** 0.5
    cell_means = means.mean(axis=0)
    # Second differences along the detector leave little of the object, and √6 times the errors of the cells' gains.
    gain_error = float(robust_std(np.diff(cell_means, n=2))) / 6**0.5

    in_air = cells_in_air_at_any_level(means, errors, gain_error)
    if in_air.sum() < _FEWEST_CELLS:
        raise InputError(_NO_AIR)
    if cell_means[in_air].mean() - np.quantile(cell_means, 1 - _BRIGHTER_CELLS) > _MOST_ABOVE_AIR:
        raise InputError(_NO_AIR)
    return float(transmission[:, in_air].mean())


def _uncorrected_transmission(raw: RawValues) -> np.ndarray:
    """Return the transmission ``[view, row, bin]`` for an exposure of 1, which is not finite where it is unknown."""
    with np.errstate(all="ignore"):
        if raw.kind == "counts":
            assert raw.air is not None
            in_air = np.subtract(raw.air, raw.dark)
            transmission = (raw.values - raw.dark) / np.where(in_air > 0, in_air, np.nan)
        else:
            transmission = np.exp(-raw.values) if raw.kind == "log" else raw.values
    if raw.mask is not None:
        transmission = np.where(raw.mask != 0, transmission, np.nan)
    return np.asarray(transmission, float)
