"""The paper's indirect method: decompose each ray, then reconstruct each material by FBP."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._compute import threads
from .._compute.arrays import fill_gaps, solve_each
from .._errors import InputError
from .._model.acquisition import over_blocks
from .._model.equivalent import equivalent_paths, waterlike
from .._model.forward import ForwardModel
from .._preprocess.problem import Problem
from .._preprocess.readout import deconvolved
from .._statistics.likelihood import Likelihood
from .._statistics.ray_fit import decomposed, scoring_step, significance
from .._tomo.fbp import fbp, ray_shares
from .._tomo.orbit import TURN, orbit_of
from .._types import Cuts

_STEPS = 25
_NEIGHBOURHOOD = 1.5  # views and bins
_EXPLAINED = 5.0  # χ² for each material that noise alone hardly exceeds
_LAST_ROOM = 5.0  # times the object's attenuation: the last step's bound on paths that a starved ray leaves open
_BLOCK = 64  # views decomposed together


def matching_views(model: ForwardModel) -> list[np.ndarray]:
    """For each channel, its views in the order of the first channel's. Raises unless the method applies."""
    heights = [rays.heights for rays in model.acquisition.rays if rays is not None and rays.heights]
    if heights and (1 in model.acquisition.bin_axes or any(np.ptp(z) > 1e-9 for own in heights for z in own[:2])):
        raise InputError(
            'method "two-step" needs a cone beam on a circle, given as a geometry; use method="preconditioned"'
        )
    if len(model.spectra) < len(model.materials):
        raise InputError('method "two-step" needs a channel for each material; use method="preconditioned"')
    orbits = [orbit_of(rays) for rays in model.acquisition.rays]
    first = orbits[0]
    orders = [np.argsort((orbit.angles + 1e-6) % TURN, kind="stable") for orbit in orbits]
    for n, (orbit, order) in enumerate(zip(orbits, orders, strict=True)):
        shared = (
            (orbit.angles.size, orbit.positions.size) == (first.angles.size, first.positions.size)
            and np.allclose(np.exp(1j * orbit.angles[order]), np.exp(1j * first.angles[orders[0]]), atol=1e-6)
            and np.allclose([*orbit.positions, orbit.radius or 0], [*first.positions, first.radius or 0], atol=1e-8)
            and (not heights or model.acquisition.shapes[n][1] == model.acquisition.shapes[0][1])
            and (not heights or all(np.allclose(a, b) for a, b in zip(heights[0], heights[n], strict=True)))
        )
        if not shared:
            raise InputError(
                f'method "two-step" needs every ray in every channel, but channels 1 and {n + 1} do not share '
                'rays; use method="preconditioned", which does not need them to'
            )
    ray_shares(first)
    return [order[np.argsort(orders[0])] for order in orders]


def two_step(
    problem: Problem,
    likelihood: Likelihood | None,
    weights: Sequence[np.ndarray] | None,
    *,
    cutoff: float | None,
    cuts: Cuts | None,
) -> np.ndarray:
    """Return basis images, with each ray fitted under the `likelihood`, or else by least squares with any `weights`."""
    model = problem.scan.model
    readings = deconvolved(problem.scan)
    if likelihood is None:
        paths = least_squares_paths(model, [own.data for own in readings], weights)
    elif model.detection is None:
        paths = likely_paths(likelihood)
    else:
        paths = likely_paths(likelihood.for_scan(likelihood.scan.with_readings(readings)))
    return filtered_images(model, paths, cutoff, cuts) * problem.support


def filtered_images(model: ForwardModel, paths: np.ndarray, cutoff: float | None, cuts: Cuts | None) -> np.ndarray:
    """Basis images from paths along the first channel's rays."""
    rays = model.acquisition.rays[0]
    assert rays is not None
    return fbp(paths, rays, model.grid, cutoff, cuts)


def least_squares_paths(
    model: ForwardModel, data: Sequence[np.ndarray], weights: Sequence[np.ndarray] | None
) -> np.ndarray:
    views = matching_views(model)
    values = np.array([part[order] for part, order in zip(data, views, strict=True)])
    trust = np.ones_like(values) if weights is None else np.array([w[o] for w, o in zip(weights, views, strict=True)])
    blocks = [np.s_[:, first : first + _BLOCK] for first in range(0, values.shape[1], _BLOCK)]
    paths = np.concatenate([_decompose(model, values[block], trust[block]) for block in blocks], axis=1)
    fill_gaps(paths, np.count_nonzero(trust, axis=0) >= len(paths))
    return paths


def likely_paths(given: Likelihood) -> np.ndarray:
    """Each ray's paths under the noise model.

    A ray's own best fit is biased where its counts are few. So the last step starts from its neighbours' mean, as far
    as the noise explains the difference, and is then linear in the ray's readings.
    """
    model, count = given.model, len(given.model.materials)
    by_angle = np.argsort(orbit_of(model.acquisition.rays[0]).angles, kind="stable")
    likelihood = given.as_one_set([views[by_angle] for views in matching_views(model)])
    sets = likelihood.model.acquisition.sets
    information = np.empty((count, count, *sets[0].shape), given.readings[0].transmission.dtype)
    (paths,) = decomposed(likelihood, [information])
    readings = sum(True if part.mask is None else part.mask for part in likelihood.readings)
    known, prior = np.broadcast_to(readings, sets[0].shape) >= count, likelihood.plausibility([paths])

    def step_from_neighbours(_: int, views: slice) -> None:
        difference, limit = paths[:, views] - around[:, views], _EXPLAINED * count
        explained = limit / np.maximum(significance(difference, information[:, :, views]), limit)
        start = likelihood.physical(paths[:, views] - explained.astype(paths.dtype) * difference)
        paths[:, views] = start + scoring_step(likelihood, 0, views, start, start, prior / _LAST_ROOM**2)[0]

    fill_gaps(paths, known)
    blur = functools.partial(ndimage.gaussian_filter, sigma=_NEIGHBOURHOOD, axes=(0, -1), mode="nearest")
    around = np.empty_like(paths)
    threads.each(lambda k: blur(paths[k], output=around[k]), range(count), 10 * paths.size)
    over_blocks(step_from_neighbours, sets)
    fill_gaps(paths, known)
    return paths if likelihood is given else paths[:, np.argsort(by_angle)]


def _decompose(model: ForwardModel, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit each ray's paths by Levenberg-Marquardt, from its water-equivalent path."""
    count, transmissions = len(model.materials), model.transmissions
    shape = data.shape[1:]

    def evaluate(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        g, slopes = map(np.array, zip(*(t.linearise(paths) for t in transmissions), strict=True))
        residual = g - data
        return (weights * residual**2).sum(axis=0), residual, slopes

    paths = equivalent_paths(transmissions[0], data[0], waterlike(model), count)
    cost, residual, slopes = evaluate(paths)
    damping = np.full(shape, 1e-6)
    for _ in range(_STEPS):
        jacobian = slopes.astype(float)
        normal = np.einsum("sk...,sl...->kl...", jacobian * weights[:, None], jacobian)
        for k in range(count):
            normal[k, k] = normal[k, k] * (1 + damping) + 1e-30
        step = solve_each(normal, np.einsum("sk...,s...->k...", jacobian, weights * residual))
        if np.abs(np.einsum("sk...,k...->s...", jacobian, step)).max() < 2e-5:
            break
        trial = (paths - step).astype(paths.dtype)
        new = evaluate(trial)
        better = new[0] <= cost
        for kept, fresh in zip((paths, cost, residual, slopes), (trial, *new), strict=True):
            np.copyto(kept, fresh, where=better)
        damping *= np.where(better, 0.3, 30)
    return paths
