"""Automatic bounds: which images get a bound on their total variation (TV), and how strong each is.

A bound is hard to guess, because the image error rises steeply on both sides of the best one. Its Lagrange multiplier
is not: it has to match the noise that the data term backprojects into the image. So the solver sets the multiplier
from its own residual, as the square-root lasso does. On noiseless data the residual is what the pixel grid cannot fit,
and that is treated like noise. After the run, `constraints.fill_in_bounds` reports the bounds that this implies.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._compute.arrays import mix, norm
from ..._model.forward import ForwardModel
from ..._physics.materials import Material, attenuations, is_contrast_agent
from ..constraints import Constraint, coefficients
from .linearisation.linear_map import LinearMap

_LOW_ENERGY = 0.75  # times the mean detected energy, for the first bounded image
_HIGH_ENERGY = 1.5  # times the mean detected energy, for the second
_SOFT_ENERGY_DIVISOR = 3  # the mean energy over this stands for the soft photons
_ENERGY_STEP = 5  # keV; the energies are reported, so they are round numbers
_INDEPENDENCE = 1e-3  # the least singular value at which a further image counts as independent of the others

_MOST_PEAKEDNESS = 3.0  # the most by which streaks raise a multiplier; more would erase small inserts
_LEAST_SQUARED_LENGTH = 1e-300  # avoids 0 / 0 for an image with no bound, whose coefficients are zero
_DEPENDENCE = 1e-9  # relative singular values below this are dropped, as where there are more bounds than materials


def choose_constraints(model: ForwardModel) -> list[Constraint]:
    """Return the constraints for a run with no prior. Their bounds are left open, for `estimate_multipliers`.

    As many independent images are bounded as there are materials, since any direction left free fills with noise.
    """
    materials = model.materials
    mean_energy = float(np.mean([spectrum.mean_energy for spectrum in model.spectra]))
    candidates = _list_candidates(materials, mean_energy)
    chosen: list[Constraint] = []
    for candidate in candidates:
        if _are_independent([*chosen, candidate], materials, mean_energy):
            chosen.append(candidate)

    if len(materials) > 2:
        # A contrast agent that is left to the other bounds is noisier, and biased.
        agents = [material.name for material in materials if is_contrast_agent(material)]
        chosen += [candidate for candidate in candidates if candidate.material in agents and candidate not in chosen]

    if len(materials) > 1 and model.acquisition.has_narrow_channel():
        # Where one channel does not reach, the materials drift to a mix that would amplify soft photons.
        soft_energy = _round_energy(mean_energy / _SOFT_ENERGY_DIVISOR)
        chosen.append(Constraint(energy=soft_energy, gamma=math.inf))
    return chosen


def _list_candidates(materials: Sequence[Material], mean_energy: float) -> list[Constraint]:
    """Return the constraints to choose from, the best first.

    The images at two energies on either side of the mean step the same way at nearly every real edge, so bounding both
    costs no more contrast than bounding one. Then come the basis images, contrast agents first. Those may go negative,
    because clipping noise would bias a concentration.
    """
    energies = [mean_energy] if len(materials) == 1 else [_LOW_ENERGY * mean_energy, _HIGH_ENERGY * mean_energy]
    monochromatic = [Constraint(energy=_round_energy(energy)) for energy in energies]
    agents_first = reversed(sorted(materials, key=is_contrast_agent))  # noqa: C413  (ties are reversed too)
    basis = [Constraint(material=material.name, nonnegative=False) for material in agents_first]
    return monochromatic + basis


def _round_energy(energy: float) -> int:
    """Return the positive multiple of 5 keV that is nearest to `energy`."""
    return max(_ENERGY_STEP * round(energy / _ENERGY_STEP), _ENERGY_STEP)


def _are_independent(constraints: Sequence[Constraint], materials: Sequence[Material], energy: float) -> bool:
    """Return whether no constrained image is a mix of the others. Materials count by their attenuation at `energy`."""
    attenuation = attenuations(materials, energy)
    directions = np.array([coefficients(materials, constraint) / attenuation for constraint in constraints])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return bool(np.linalg.matrix_rank(directions, tol=_INDEPENDENCE) == len(constraints))


def estimate_multipliers(
    linear: LinearMap,
    residuals: Sequence[np.ndarray],
    *,
    mixing: np.ndarray,
    whitening: np.ndarray,
    support: np.ndarray,
    water: int,
) -> np.ndarray:
    """Return a Lagrange multiplier for each bounded image: the RMS of the backprojected noise that falls on it.

    Parameters
    ----------
    linear, residuals
        The linearised model, and each channel's residuals under it.
    mixing
        The coefficients ``[constraint, material]`` of the bounded images. They are zero for an image with no bound.
    whitening
        The preconditioner's T, ``[material, material]``.
    support
        The boolean image of the pixels that count.
    water
        The index of the material that is most like water.
    """
    noise = _extract_noise(linear, residuals)
    backprojection = linear.transpose(noise)[:, support]  # [material, pixel]
    if not backprojection.any():
        return np.zeros(len(mixing))
    multipliers = _rms(_split_among_images(backprojection, mixing, whitening))

    # Shares of opposite sign cancel in the backprojection, but add up at an edge. Together the bounds may resist an
    # edge in water no more than the noise drives it.
    water_contrasts = np.abs(mixing[:, water])
    if water_contrasts.any():
        allowed_share = float(_rms(backprojection[water]) / (water_contrasts @ multipliers))
        multipliers[water_contrasts > 0] *= min(1.0, allowed_share)

    # Misfit that sits on a few rays draws streaks, and needs more than its RMS.
    return min(_peakedness(noise), _MOST_PEAKEDNESS) * multipliers


def _extract_noise(linear: LinearMap, residuals: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return white noise with the local variance of each channel's `residuals`.

    Differences between neighbouring bins drop the smooth misfit of a wrong spectrum, and random signs make the rest
    white. The factor √½ undoes the doubling of the variance in a difference.
    """
    rng = np.random.default_rng(0)
    noise = []
    for residual, rays in zip(residuals, linear.ray_sets, strict=True):
        signs = 1 - 2 * rng.integers(2, size=residual.shape, dtype=np.int8)
        noise.append((residual - np.roll(residual, 1, rays.bin_axis)) * signs * 0.5**0.5)
    return noise


def _split_among_images(backprojection: np.ndarray, mixing: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Return the shares s ``[constraint, pixel]`` for which Cᵀ s is nearest to the `backprojection` in the metric T.

    C is `mixing` and T is `whitening`. The rows of C are scaled to unit length for the least-squares fit.
    """
    squared_lengths = np.diag(mixing @ whitening @ mixing.T)
    lengths = np.sqrt(np.maximum(squared_lengths, _LEAST_SQUARED_LENGTH))[:, None]
    directions = mixing / lengths
    inverse_gram = np.linalg.pinv(directions @ whitening @ directions.T, rcond=_DEPENDENCE)
    return mix(inverse_gram @ directions @ whitening / lengths, backprojection)


def _rms(values: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis."""
    return np.sqrt(np.mean(np.square(values), axis=-1, dtype=float))


def _peakedness(noise: Sequence[np.ndarray]) -> float:
    """Return 2/π · (RMS / mean magnitude)² of the values that are not zero, which is 1 for even Gaussian noise."""
    count = sum(np.count_nonzero(part) for part in noise)
    sum_of_magnitudes = sum(float(np.abs(part).sum(dtype=float)) for part in noise)
    return 2 / np.pi * count * (norm(noise) / sum_of_magnitudes) ** 2
