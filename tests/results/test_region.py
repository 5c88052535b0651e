"""A region's value and its errors, against the true sum and the scatter of repeated scans."""

import dataclasses

import numpy as np
import pytest
from helpers import DISC, likelihood_for, small_model
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._results import region
from odl_spectral._results.region import RegionEstimator
from odl_spectral._solvers.pwls.discretisation import Discretisation

MODEL = small_model(16)
TRUTH = DISC.basis(MODEL.space).asarray()
REGION = osp.Ellipse((15, 8), 14, [1]).mask(MODEL.space)
EXACT = Discretisation(0.0, np.zeros((2, 2)))


def estimate(scan, images=TRUTH, discretisation=EXACT):
    estimator = RegionEstimator(likelihood_for(scan), images, np.ones((16, 16), bool), discretisation)
    return estimator.estimate(REGION, np.eye(2))


def test_the_value_restores_what_smoothing_took_from_the_images():
    smoothed = ndimage.gaussian_filter(TRUTH, (0, 1, 1))
    true_sums = TRUTH[:, REGION].sum(axis=1)
    lost = np.abs(smoothed[:, REGION].sum(axis=1) - true_sums)
    value = estimate(osp.simulate(MODEL, TRUTH, photons=1e9), smoothed).value
    assert (np.abs(value - true_sums) < 0.1 * lost).all()


def test_the_noise_is_the_scatter_of_repeated_scans():
    # With more photons, the noise model would take the edges of so coarse a scan for noise.
    estimates = [estimate(osp.simulate(MODEL, TRUTH, photons=3e3, seed=seed)) for seed in range(40)]
    scatter = np.std([one.value for one in estimates], axis=0)
    assert np.mean([one.noise for one in estimates], axis=0) == pytest.approx(scatter, rel=0.2)


def test_the_bias_adds_the_partial_volume_effect_and_gamma_to_the_uncertainty_of_epsilon(monkeypatch):
    scan = osp.simulate(MODEL, TRUTH, photons=1e5)
    with_apertures = estimate(scan).bias
    monkeypatch.setattr(region, "_APERTURE", 0.0)
    least = estimate(scan).bias
    assert least == pytest.approx([0.04 * abs(ndimage.laplace(image)[REGION].sum()) for image in TRUTH], rel=1e-3)
    assert (with_apertures > 1.01 * least).all()

    once = estimate(scan, discretisation=Discretisation(0.0, 0.1 * np.eye(2))).bias ** 2 - least**2
    twice = estimate(scan, discretisation=Discretisation(0.0, 0.2 * np.eye(2))).bias ** 2 - least**2
    assert (once > 0.01 * least**2).all()
    assert twice == pytest.approx(2 * once, rel=0.01)


def test_the_value_is_that_of_the_result_which_is_filtered_by_epsilon():
    result = ndimage.correlate(TRUTH, np.outer([0.1, 0.8, 0.1], [0.1, 0.8, 0.1])[None], mode="nearest")
    found = estimate(osp.simulate(MODEL, TRUTH, photons=1e9), discretisation=Discretisation(0.1, np.zeros((2, 2))))
    assert found.value == pytest.approx(result[:, REGION].sum(axis=1), rel=0.003)


def test_where_the_noise_model_claims_too_little_the_residuals_give_the_error():
    scan = osp.simulate(MODEL, TRUTH, photons=3e3)
    likelihood = likelihood_for(scan)
    too_little = [dataclasses.replace(noise, shot=noise.shot / 16, read=noise.read / 16) for noise in likelihood.noises]
    likelihood = likelihood.for_scan(dataclasses.replace(likelihood.scan, noises=too_little))
    found = RegionEstimator(likelihood, TRUTH, np.ones((16, 16), bool), EXACT).estimate(REGION, np.eye(2))
    assert found.noise == pytest.approx(estimate(scan).noise, rel=0.25)
