"""The two-step method: decompose each ray into its paths, then reconstruct each material by filtered backprojection.

It needs every ray in every channel. Paths are ``[material, view, (row,) bin]`` in mm, along the first channel's rays.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._compute import threads
from .._compute.arrays import fill_gaps
from .._errors import InputError
from .._model.acquisition import Acquisition, RaySet, over_blocks
from .._model.forward import ForwardModel
from .._preprocess.problem import Problem
from .._preprocess.readout import deconvolve
from .._scan.resampling import Selection
from .._scan.scan import ArrayScan
from .._statistics.likelihood import Likelihood
from .._statistics.ray_fit import (
    GaussianPrior,
    chi_squared,
    fit_by_least_squares,
    fit_by_likelihood,
    scoring_step,
    weak_prior_information,
)
from .._tomo.fbp import fbp
from .._tomo.orbit import TURN, Orbit, orbit_of
from .._tomo.redundancy import redundancy_weights
from .._types import Cuts

_NEIGHBOURHOOD = 1.5  # views and bins: the standard deviation of the Gaussian that averages neighbouring rays
_EXPLAINED = 5.0  # χ² for each material that noise alone hardly exceeds
_LAST_PRIOR_WIDTH = 5.0  # times the object's attenuation: the last step's bound on paths that a starved ray leaves open
_BLOCK = 64  # views that are fitted together by least squares
_WORK_PER_PATH = 10  # steps of the Gaussian filter, by which the number of threads is chosen
_SAME_ANGLE = 1e-6  # radians, within which two views are the same
_SAME_POSITION = 1e-8  # mm or radians, within which two bins are the same
_SAME_HEIGHT = 1e-9  # mm, by which the source and the detector of a circular scan may rise


def two_step(
    problem: Problem,
    likelihood: Likelihood | None,
    weights: Sequence[np.ndarray] | None,
    *,
    cutoff: float | None,
    cuts: Cuts | None,
) -> np.ndarray:
    """Return basis images, with each ray fitted under the `likelihood`, or else by least squares with any `weights`.

    `cutoff` and `cuts` are those of `fbp`.
    """
    model = problem.scan.model
    readings = deconvolve(problem.scan)
    if likelihood is None:
        paths = _decompose_by_least_squares(model, [own.data for own in readings], weights)
    else:
        if model.detection is not None:
            likelihood = likelihood.for_scan(likelihood.scan.with_readings(readings))
        paths = _decompose_by_likelihood(likelihood)

    rays = model.acquisition.rays[0]
    assert rays is not None
    return fbp(paths, rays, model.grid, cutoff, cuts) * problem.support


def _decompose_by_least_squares(
    model: ForwardModel, data: Sequence[np.ndarray], weights: Sequence[np.ndarray] | None
) -> np.ndarray:
    """Return the paths that fit each channel's -ln transmissions. Rays with too few readings are interpolated."""
    orders = matching_views(model)
    all_data = _stack_channels(data, orders)
    all_weights = np.ones_like(all_data) if weights is None else _stack_channels(weights, orders)

    blocks = [slice(first, first + _BLOCK) for first in range(0, all_data.shape[1], _BLOCK)]
    paths = np.concatenate(
        [fit_by_least_squares(model, all_data[:, views], all_weights[:, views]) for views in blocks], axis=1
    )
    is_determined = np.count_nonzero(all_weights, axis=0) >= len(model.materials)
    fill_gaps(paths, is_determined)
    return paths


def _stack_channels(sinograms: Sequence[np.ndarray], orders: Sequence[np.ndarray]) -> np.ndarray:
    """Return the sinograms as one array ``[channel, *rays]``, each with its views in its own given order."""
    return np.array([sinogram[order] for sinogram, order in zip(sinograms, orders, strict=True)])


def _decompose_by_likelihood(likelihood: Likelihood) -> np.ndarray:
    """Return the paths under the noise model, from a fit for which the views are sorted by their angle."""
    model = likelihood.model
    by_angle = np.argsort(orbit_of(model.acquisition.rays[0]).angles, kind="stable")
    orders = [order[by_angle] for order in matching_views(model)]
    is_sorted = all(np.array_equal(order, np.arange(len(order))) for order in orders)
    if is_sorted and len(model.acquisition.sets) == 1:
        return _fit_without_bias(likelihood)

    paths = _fit_without_bias(Likelihood(_as_one_set(likelihood.scan, orders)))
    return paths[:, np.argsort(by_angle)]


def _as_one_set(scan: ArrayScan, orders: Sequence[np.ndarray]) -> ArrayScan:
    """Return the scan with all channels on one set of rays, which they share once their views are in these orders.

    The set keeps the first channel's order of the angles, so it serves to fit rays but not to project.
    """
    model = scan.model
    acquisition = Acquisition(model.grid, [model.acquisition.set_of_channel(0)], set_of=[0] * len(orders))
    readings = [Selection(order).readings(own) for own, order in zip(scan.readings, orders, strict=True)]
    return ArrayScan(ForwardModel(acquisition, model.materials, model.channels), readings)


def _fit_without_bias(likelihood: Likelihood) -> np.ndarray:
    """Return the paths of a scan with one set of rays, whose views are sorted by their angle.

    A ray's maximum-likelihood estimate is biased where its counts are few. So one last step starts from the mean of its
    neighbours, as far as the noise explains the difference. The result is then linear in the ray's own readings.
    Rays with too few good readings are interpolated.
    """
    sets = likelihood.model.acquisition.sets
    materials = len(likelihood.model.materials)
    information = np.empty((materials, materials, *sets[0].shape), likelihood.readings[0].transmission.dtype)
    paths = fit_by_likelihood(likelihood, [information])[0]
    prior_information = weak_prior_information(likelihood, [paths]) / _LAST_PRIOR_WIDTH**2

    is_determined = _has_enough_readings(likelihood.scan)
    fill_gaps(paths, is_determined)
    neighbours = _mean_of_neighbours(paths)

    def take_last_step(ray_set: int, views: slice) -> None:
        """Replace the paths of these views by the result of that step."""
        difference = paths[:, views] - neighbours[:, views]
        limit = _EXPLAINED * materials
        explained_share = limit / np.maximum(chi_squared(difference, information[:, :, views]), limit)
        start = likelihood.move_towards_water(paths[:, views] - explained_share.astype(paths.dtype) * difference)
        step, _ = scoring_step(likelihood, ray_set, views, start, GaussianPrior(start, prior_information))
        paths[:, views] = start + step

    over_blocks(take_last_step, sets)
    fill_gaps(paths, is_determined)
    return paths


def _has_enough_readings(scan: ArrayScan) -> np.ndarray:
    """Return the mask of the rays that have a good reading for each material, in a scan with one set of rays."""
    good_readings = sum(1 if readings.mask is None else readings.mask for readings in scan.readings)
    return np.broadcast_to(good_readings, scan.readings[0].shape) >= len(scan.model.materials)


def _mean_of_neighbours(paths: np.ndarray) -> np.ndarray:
    """Return the paths after a Gaussian filter along the views and the bins."""
    means = np.empty_like(paths)

    def filter_material(material: int) -> None:
        """Fill in the means of one material."""
        ndimage.gaussian_filter(paths[material], _NEIGHBOURHOOD, output=means[material], mode="nearest", axes=(0, -1))

    threads.each(filter_material, range(len(paths)), work=_WORK_PER_PATH * paths.size)
    return means


def matching_views(model: ForwardModel) -> list[np.ndarray]:
    """Return, for each channel, the indices of its views that match the first channel's views.

    This raises `InputError` unless the two-step method applies to the model.
    """
    _check_circular(model.acquisition)
    if len(model.spectra) < len(model.materials):
        raise InputError('method "two-step" needs a channel for each material; use method="preconditioned"')

    acquisition = model.acquisition
    orbits = [orbit_of(rays) for rays in acquisition.rays]
    for channel, orbit in enumerate(orbits):
        has_same_rows = _have_same_rows(acquisition.set_of_channel(0), acquisition.set_of_channel(channel))
        if not (has_same_rows and _have_same_views_and_bins(orbits[0], orbit)):
            raise InputError(
                f'method "two-step" needs every ray in every channel, but channels 1 and {channel + 1} do not share '
                'rays; use method="preconditioned", which does not need them to'
            )
    redundancy_weights(orbits[0])  # refuses an arc that is too short

    ranks_in_first = np.argsort(_order_by_angle(orbits[0]))
    return [_order_by_angle(orbit)[ranks_in_first] for orbit in orbits]


def _check_circular(acquisition: Acquisition) -> None:
    """Refuse a cone beam whose source or detector moves along the axis, or whose sinograms are in ODL's order."""
    cones = [rays for rays in acquisition.rays if rays is not None and rays.is_cone]
    if not cones:
        return
    rises = [max(np.ptp(rays.source_heights), np.ptp(rays.detector_heights)) for rays in cones]
    if 1 in acquisition.bin_axes or max(rises) > _SAME_HEIGHT:
        raise InputError(
            'method "two-step" needs a cone beam on a circle, given as a geometry; use method="preconditioned"'
        )


def _order_by_angle(orbit: Orbit) -> np.ndarray:
    """Return the indices that sort the views by their angle. One that is a full turn but for rounding counts as 0."""
    return np.argsort((orbit.angles + _SAME_ANGLE) % TURN, kind="stable")


def _have_same_views_and_bins(first: Orbit, other: Orbit) -> bool:
    """Tell whether two orbits have the same rays in the plane of the source, with their views in any order."""
    if other.angles.size != first.angles.size or other.positions.size != first.positions.size:
        return False
    first_directions = np.exp(1j * first.angles[_order_by_angle(first)])
    other_directions = np.exp(1j * other.angles[_order_by_angle(other)])
    return (
        np.allclose(other_directions, first_directions, atol=_SAME_ANGLE)
        and np.allclose(other.positions, first.positions, atol=_SAME_POSITION)
        and np.allclose(other.radius or 0, first.radius or 0, atol=_SAME_POSITION)
    )


def _have_same_rows(first: RaySet, other: RaySet) -> bool:
    """Tell whether two sets of rays have their sources and rows at the same heights. Those in a plane always do."""
    assert first.rays is not None and other.rays is not None
    if not first.rays.is_cone:
        return True
    if other.shape[:2] != first.shape[:2]:
        return False
    heights = zip(first.rays.heights, other.rays.heights, strict=True)
    return all(np.allclose(of_first, of_other) for of_first, of_other in heights)
