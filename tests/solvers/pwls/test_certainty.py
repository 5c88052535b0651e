"""L, h and σ²."""

import numpy as np
import pytest
from helpers import small_model
from solvers.pwls.common import WHITENING, stated_weights_and_estimates, tiny_data_term, tiny_images

import odl_spectral as osp
from odl_spectral._solvers.pwls import run
from odl_spectral._solvers.pwls.certainty import estimate_certainty, estimate_whitening, sample_equations
from odl_spectral._solvers.pwls.passes import RaySums
from odl_spectral._solvers.pwls.settings import Settings
from odl_spectral._statistics import noise


def test_the_whitening_inverts_the_mean_weight_of_an_equation():
    data_term = tiny_data_term()
    paths = data_term.acquisition.projector.forward(tiny_images())
    weights, _ = stated_weights_and_estimates(data_term.likelihood, paths[0])
    L = estimate_whitening(sample_equations(data_term, paths))
    assert np.linalg.inv(L @ L.T) == pytest.approx(weights.mean(axis=0) / 2, rel=1e-5)


def test_h_has_a_floor_and_the_variance_is_the_gradients_over_h_squared_and_the_cubed_smoothing():
    diagonal = np.array([[0.0, 1.0, 10.0, 10.0, 20.0, 900.0, 900.0]])
    sums = RaySums(gradient=None, hessian_diagonal=diagonal, gradient_variance=0.5 * diagonal)
    settings = Settings(support=diagonal < 100, tolerance=0, smoothing=2.0)

    certainty = estimate_certainty(sums, WHITENING, settings)

    h = np.array([[3, 3, 10, 10, 20, 900, 900]])  # the median inside the support is 10
    assert certainty.curvature == pytest.approx(h)
    assert certainty.variance == pytest.approx(0.5 * h / h**2 / 8)
    assert certainty.typical_noise == pytest.approx((0.5 / 10) ** 0.5)
    assert certainty.is_seen().tolist() == [[False, False, True, True, True, True, True]]


def test_h_stays_positive_where_most_pixels_are_not_seen():
    diagonal = np.array([[0.0, 0.0, 0.0, 50.0]])
    sums = RaySums(gradient=None, hessian_diagonal=diagonal, gradient_variance=diagonal.copy())
    certainty = estimate_certainty(sums, WHITENING, Settings(support=np.ones((1, 4), bool), tolerance=0))
    assert certainty.curvature.ravel() == pytest.approx([0.05, 0.05, 0.05, 50])


def test_noise_of_twice_the_estimated_variance_is_not_kept_as_edges(monkeypatch):
    disc = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 40, (1, 0))])
    scan = osp.simulate(small_model(64, 120), disc, photons=5e3)
    middle = osp.Ellipse((0, 0), 30, [1]).mask(scan.model.space)

    def noise_in_image():
        return osp.reconstruct(scan).basis[1].data[middle].std()

    as_estimated = noise_in_image()
    monkeypatch.setattr(noise, "_estimate_gain_and_read_variance", lambda *_: (0.5, 0.0))
    assert noise_in_image() < 1.2 * as_estimated
    monkeypatch.setattr(run, "estimate_excess_variance", lambda *_: 1.0)
    assert noise_in_image() > 1.5 * as_estimated
