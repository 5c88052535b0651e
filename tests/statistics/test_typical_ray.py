"""The covariance C of a typical ray, against its definition."""

import numpy as np
import pytest
from helpers import likelihood_for, small_scan

from odl_spectral._statistics.typical_ray import typical_covariance


def information_of_rays(likelihood, ray_set, paths):
    """Return F ``[ray, material, material]`` of the rays that pass well inside the object."""
    _, information = likelihood.score_and_information(ray_set, paths, slice(None))
    lengths = likelihood.water_lengths(paths).ravel()
    return np.moveaxis(information, -1, 0)[lengths > 0.2 * lengths.max()]


def test_among_equal_rays_it_is_the_inverse_of_their_information(known):
    paths = np.ones_like(known.paths) * np.reshape([80.0, 10.0], (2, 1, 1))
    likelihood = known.likelihood(known.transmissions(paths), 1e5)
    wanted = np.linalg.inv(information_of_rays(likelihood, 0, paths)[0])
    assert typical_covariance(likelihood, [paths]) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(("pattern", "share"), [("full", 1 / 2), ("switching", 1 / 4)])
def test_rays_keep_half_of_the_largest_weight_in_each_mix_that_they_measure(pattern, share):
    likelihood = likelihood_for(small_scan(pattern=pattern))
    covariance = typical_covariance(likelihood)
    all_paths = enumerate(likelihood.all_water_paths())
    information = np.concatenate([information_of_rays(likelihood, number, paths) for number, paths in all_paths])
    weights = np.linalg.solve(np.eye(2) + information @ covariance, information)  # (F⁻¹ + C)⁻¹
    assert np.linalg.eigvals(weights.mean(axis=0) @ covariance) == pytest.approx([share, share], rel=0.05)
