"""Whether a scan's spectra can tell its materials apart, which needs no readings."""

import numpy as np

from .._errors import InputError
from .._model.forward import ForwardModel
from .._tomo.orbit import orbit_of
from .._tomo.rays import Rays

_IMPOSSIBLE = 1e4  # a condition number that is refused; water and bone at 80 and 140 kVp have about 10
_SPLIT_FILTER = 100.0  # up to this condition number, the two sides of a detector stand in for a missing channel
_LINES = 16  # places across the detector at which the condition number is taken
_INVOLVED = 0.05  # the share that a material must have in the least visible mix, to be named


def check_separable(model: ForwardModel) -> None:
    """Refuse a model whose spectra are too few, or too much alike, for its materials."""
    materials = len(model.materials)
    channels = len(model.spectra)
    condition, alike = condition_number(model)
    if channels < materials and condition > _SPLIT_FILTER:
        raise InputError(
            f"there are fewer channels ({channels}) than materials ({materials}), so the data cannot "
            "determine them all; remove a material, add a channel, or state what else you know as penalties"
        )
    if condition > _IMPOSSIBLE:
        names = " and ".join(f"'{name}'" for name in alike)
        raise InputError(
            f"the spectra cannot tell the materials {names} apart; use spectra that differ more, or remove a "
            "material (without an absorption edge in the beam, only two materials are independent)"
        )


def condition_number(model: ForwardModel) -> tuple[float, list[str]]:
    """Return how much the split into materials amplifies noise, and the names of the materials that are most alike.

    That is the condition number of the matrix ``[spectrum, material]`` of mean attenuations, with its columns and then
    its rows normalised. Each line through the object has such a matrix, and the one with the median number is taken.
    """
    matrices = _attenuations_of_lines(model)
    matrices /= np.linalg.norm(matrices, axis=1, keepdims=True)  # a material's stated density must not matter
    matrices /= np.linalg.norm(matrices, axis=2, keepdims=True)
    svd = np.linalg.svd(matrices)
    singular_values = svd[1]
    right_vectors = svd[2]

    has_enough_spectra = matrices.shape[1] >= len(model.materials)
    least = singular_values[:, -1] if has_enough_spectra else 0.0
    conditions = singular_values[:, 0] / np.maximum(least, 1e-300)
    median_line = np.argsort(conditions)[len(conditions) // 2]

    least_visible_mix = right_vectors[median_line, -1]
    shares = zip(model.materials, least_visible_mix, strict=True)
    alike = [material.name for material, share in shares if abs(share) > _INVOLVED]
    return float(conditions[median_line]), alike


def _attenuations_of_lines(model: ForwardModel) -> np.ndarray:
    """Return the mean attenuations ``[line, spectrum, material]`` under each spectrum that measures a line.

    A full turn measures a line from both sides of the detector, so a split filter gives it two spectra.
    """
    places = (np.arange(_LINES) + 0.5) / _LINES
    of_spectra = []
    for channel, rays in enumerate(model.acquisition.rays):
        mu = _attenuations_along_detector(model, channel)
        bins = (places * len(mu)).astype(int)
        of_spectra.append(mu[bins])
        if rays is not None and len(mu) > 1 and _is_full_turn(rays):
            distances = rays.distances()  # from the axis, with a sign
            opposite_bins = np.abs(distances[bins, None] + distances).argmin(axis=1)
            of_spectra.append(mu[opposite_bins])
    return np.stack(of_spectra, axis=1)


def _attenuations_along_detector(model: ForwardModel, channel: int) -> np.ndarray:
    """Return a channel's mean attenuations ``[bin, material]``, with one bin if all have the same spectrum."""
    mu = model.transmissions[channel].mean_attenuation
    if mu.ndim == 3:  # the middle row stands for all
        mu = np.moveaxis(mu, model.acquisition.bin_axes[channel], -1)
        mu = mu[:, mu.shape[1] // 2]
    return mu.reshape(len(mu), -1).T


def _is_full_turn(rays: Rays) -> bool:
    """Tell whether the source goes all the way round a circle."""
    try:
        return orbit_of(rays).is_full()
    except InputError:  # not a circle
        return False
