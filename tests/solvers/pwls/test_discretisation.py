"""The estimate of ε and Γ, and the filter that ε gives."""

import numpy as np
import pytest
from helpers import DISC, likelihood_for, small_model
from scipy import ndimage
from solvers.pwls.common import GAMMA, NOISE, run_of, stated_weights_and_estimates, tiny_data_term, tiny_images

import odl_spectral as osp
from odl_spectral._solvers.pwls.data_term import DataTerm
from odl_spectral._solvers.pwls.discretisation import Discretisation, estimate_discretisation, undo_pixel_means


def test_the_pixels_error_is_found_in_thin_rays_and_not_in_consistent_data():
    model = small_model(48, 72)
    thin_rays = osp.simulate(model, DISC, photons=1e7)
    consistent = osp.simulate(model, DISC.basis(model.space), photons=1e7)
    assert run_of(thin_rays, 30).discretisation.epsilon > 0.1
    assert run_of(consistent, 30).discretisation.epsilon < 0.01


@pytest.mark.parametrize(("true", "expected"), [(0.03, 0.03), (0.08, 0.08), (0.2, 0.125)])
def test_an_error_of_the_stated_form_gives_its_epsilon_and_its_covariance(true, expected):
    model = small_model(dtype="float64")
    images = DISC.basis(model.space).asarray()
    laplacians = np.array([ndimage.laplace(image, mode="nearest") for image in images])
    likelihood = likelihood_for(osp.simulate(model, images + true * laplacians, photons=1e9))
    project = likelihood.model.acquisition.projector.forward

    found, _ = estimate_discretisation(DataTerm(likelihood, NOISE, GAMMA), images, project(images))

    assert found.epsilon == pytest.approx(expected, rel=0.03)
    errors = found.epsilon * project(laplacians)[0].reshape(2, -1)
    assert found.covariance == pytest.approx(np.einsum("an,bn->abn", errors, errors).mean(axis=-1))


def test_the_misfit_is_the_mean_data_term_over_the_size_of_the_weighted_data():
    data_term = tiny_data_term()
    paths = data_term.acquisition.projector.forward(tiny_images())
    weights, estimates = stated_weights_and_estimates(data_term.likelihood, paths[0])
    misses = paths[0].reshape(2, -1).T - estimates
    mean_term = np.einsum("na,nab,nb->n", misses, weights, misses).mean() / 2
    size = np.einsum("na,nab,nb->n", estimates, weights, estimates).mean() ** 0.5
    assert estimate_discretisation(data_term, tiny_images(), paths)[1] == pytest.approx(mean_term / size)


def test_at_an_eighth_a_pixel_mean_is_that_of_the_linear_interpolation():
    values = np.random.default_rng(0).random(6)
    places = np.arange(6)[:, None] + (np.arange(100) - 49.5) / 100
    means = Discretisation(1 / 8, np.eye(1)).pixel_means(values.reshape(1, 6, 1))
    assert means.ravel() == pytest.approx(np.interp(places, np.arange(6), values).mean(axis=1))


def test_pixel_means_can_be_undone():
    images = np.random.default_rng(0).random((2, 7, 6, 5))
    means = Discretisation(0.11, np.eye(2)).pixel_means(images)
    assert means.std() < 0.7 * images.std()
    assert undo_pixel_means(means, 0.11) == pytest.approx(images)
