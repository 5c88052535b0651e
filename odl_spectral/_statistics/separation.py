"""Whether a scan's spectra can tell its materials apart."""

import numpy as np

from .._errors import InputError
from .._model.forward import ForwardModel
from .._tomo.orbit import orbit_of
from .._tomo.rays import Rays

_IMPOSSIBLE = 1e4  # condition numbers; water and bone at 80 and 140 kVp have about 10
_SPLIT = 100.0  # up to this, the two sides of a detector stand in for a missing channel
_PLACES = (np.arange(16) + 0.5) / 16  # across the detector


def condition_number(model: ForwardModel) -> tuple[float, list[str]]:
    """How much splitting into materials amplifies noise on a typical line, and the materials most alike."""
    count = len(model.materials)
    rows = _line_attenuations(model)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)  # a material's stated density must not matter
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    _, values, vectors = np.linalg.svd(rows)
    conditions = values[:, 0] / np.maximum(values[:, -1] * (rows.shape[1] >= count), 1e-300)
    line = np.argsort(conditions)[len(conditions) // 2]
    alike = [m.name for m, share in zip(model.materials, vectors[line, -1], strict=True) if abs(share) > 0.05]
    return float(conditions[line]), alike


def _line_attenuations(model: ForwardModel) -> np.ndarray:
    """``[line, reading, material]``: the mean attenuations under each spectrum that measures a line.

    A full turn measures a line from both sides of the detector, so a split filter gives it two spectra.
    """
    readings, acquisition = [], model.acquisition
    for transmission, rays, axis in zip(model.transmissions, acquisition.rays, acquisition.bin_axes, strict=True):
        mu = transmission.mean_attenuation
        if mu.ndim == 3:  # the middle row stands for all
            mu = np.moveaxis(mu, axis, -1)
            mu = mu[:, mu.shape[1] // 2]
        mu = mu.reshape(len(mu), -1).T
        bins = (_PLACES * len(mu)).astype(int)
        readings.append(mu[bins])
        if rays is not None and len(mu) > 1 and _is_full_turn(rays):
            distances = rays.distances()
            readings.append(mu[np.abs(distances[bins, None] + distances).argmin(axis=1)])
    return np.stack(readings, axis=1)


def _is_full_turn(rays: Rays) -> bool:
    try:
        return orbit_of(rays).is_full()
    except InputError:  # not a circle
        return False


def check_separable(model: ForwardModel) -> None:
    materials, channels = len(model.materials), len(model.spectra)
    condition, alike = condition_number(model)
    if channels < materials and condition > _SPLIT:
        raise InputError(
            f"there are fewer channels ({channels}) than materials ({materials}), so the data cannot "
            "determine them all; remove a material, add a channel, or state what else you know as penalties"
        )
    names = " and ".join(f"'{name}'" for name in alike)
    if condition > _IMPOSSIBLE:
        raise InputError(
            f"the spectra cannot tell the materials {names} apart; use spectra that differ more, or remove a "
            "material (without an absorption edge in the beam, only two materials are independent)"
        )
