"""Each ray's own fit, against the true paths and the scatter that the Fisher information predicts."""

import numpy as np
import pytest

from odl_spectral._statistics.ray_fit import chi_squared, fit_by_least_squares, fit_by_likelihood


def test_both_fits_find_the_paths_from_noiseless_readings(known):
    transmissions = known.transmissions()
    by_likelihood = fit_by_likelihood(known.likelihood(transmissions, 1e10))[0]
    by_least_squares = fit_by_least_squares(known.model, -np.log(transmissions), np.ones_like(transmissions))
    assert by_likelihood == pytest.approx(known.paths, abs=1e-3)
    assert by_least_squares == pytest.approx(known.paths, abs=0.02)


def test_the_errors_are_as_large_as_the_information_says(known):
    counts = np.random.default_rng(0).poisson(1e6 * known.transmissions())
    information = np.empty((2, *known.paths.shape))
    paths = fit_by_likelihood(known.likelihood(counts / 1e6, 1e6), [information])[0]
    is_inside = known.paths[0] > 10
    assert chi_squared(paths - known.paths, information)[is_inside].mean() == pytest.approx(2, rel=0.15)


def test_what_a_single_channel_leaves_open_stays_near_water(known):
    masks = (None, np.zeros(known.paths.shape[1:], bool))
    likelihood = known.likelihood(known.transmissions(), 1e6, masks=masks)
    paths = fit_by_likelihood(likelihood)[0]
    assert known.transmissions(paths)[0] == pytest.approx(known.transmissions()[0], rel=1e-4)
    assert np.abs(paths[1]).max() < 0.01 * known.paths[1].max()


def test_least_squares_ignores_readings_without_weight(known):
    data = -np.log(known.transmissions())
    weights = np.ones_like(data)
    data[1] = 5
    weights[1] = 0
    weights[0, 3] = 0
    paths = fit_by_least_squares(known.model, data, weights)
    assert known.transmissions(paths)[0] == pytest.approx(known.transmissions()[0], rel=1e-3)
