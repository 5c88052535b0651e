"""L, h and σ²."""

import numpy as np
import pytest
from solvers.pwls.common import WHITENING, stated_weights_and_estimates, tiny_data_term, tiny_images

from odl_spectral._solvers.pwls.certainty import estimate_certainty, estimate_whitening, sample_equations
from odl_spectral._solvers.pwls.passes import RaySums
from odl_spectral._solvers.pwls.settings import Settings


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
