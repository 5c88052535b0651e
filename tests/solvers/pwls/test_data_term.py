"""Each ray's W and p̂, against the method page's formulas in dense algebra."""

import dataclasses

import numpy as np
import pytest
from helpers import likelihood_for, small_model
from solvers.pwls.common import GAMMA, NOISE, stated_weights_and_estimates, tiny_images, tiny_likelihood

import odl_spectral as osp
from odl_spectral._solvers.pwls.data_term import DataTerm
from odl_spectral._solvers.pwls.factorisation import factorise_weights

ALL = slice(None)


@pytest.fixture
def likelihood():
    return tiny_likelihood()


@pytest.fixture
def paths(likelihood):
    return likelihood.model.acquisition.projector.forward(tiny_images())[0]


@pytest.mark.parametrize("point_is", ["the paths", "given", "nearer to water"])
def test_the_equations_are_those_of_the_stated_weight_and_estimate(likelihood, paths, point_is):
    point = 0.9 * paths if point_is == "given" else paths
    if point_is == "nearer to water":
        paths = paths * np.array([1, -4])[:, None, None]
        point = likelihood.move_towards_water(paths)
        assert np.abs(point - paths).max() > 1
    data_term = DataTerm(likelihood, NOISE, GAMMA, [point] if point_is == "given" else None)

    factors, residuals = data_term.linearise(0, ALL, paths)

    weights, estimates = stated_weights_and_estimates(likelihood, point)
    B = factors.reshape(2, 2, -1)
    assert np.einsum("ean,ebn->nab", B, B) == pytest.approx(weights, rel=1e-5)
    assert residuals.reshape(2, -1) == pytest.approx(np.einsum("ean,na->en", B, paths.reshape(2, -1).T - estimates))


def test_the_residuals_variances_are_those_of_the_noise_and_of_the_discretisation(likelihood, paths):
    data_term = DataTerm(likelihood, NOISE, GAMMA)
    covariance = np.linalg.inv(np.moveaxis(likelihood.score_and_information(0, paths, ALL)[1], -1, 0))
    for b in data_term.linearise(0, ALL, paths).factors.reshape(2, 2, -1):
        assert data_term.noise_variance(b) == pytest.approx(np.einsum("an,nab,bn->n", b, covariance, b), rel=1e-5)
        total = np.einsum("an,nab,bn->n", b, covariance + 3 * GAMMA, b)
        assert data_term.total_variance(b) == pytest.approx(total, rel=1e-5)
    assert data_term.noise_variance(np.zeros((2, 1))) == 0


def test_extrapolated_rays_get_their_share_of_the_weight(likelihood, paths):
    data_term = DataTerm(likelihood, NOISE, GAMMA)
    measured = data_term.linearise(0, ALL, paths)
    trust = np.linspace(0.01, 1, paths.shape[-1])
    data_term.acquisition.sets = (dataclasses.replace(data_term.acquisition.sets[0], trust=trust),)
    extrapolated = data_term.linearise(0, ALL, paths)
    assert extrapolated.factors**2 == pytest.approx(trust * measured.factors**2)
    assert extrapolated.residuals**2 == pytest.approx(trust * measured.residuals**2)


@pytest.mark.parametrize(("channels", "rank"), [(0, 3), (1, 1), (2, 2), (2, 3), (4, 3)])
def test_the_factorisation_needs_no_inverse_of_the_information(channels, rank):
    rng = np.random.default_rng(channels)
    jacobians = rng.standard_normal((50, channels, 3))
    information = jacobians.swapaxes(1, 2) @ jacobians
    score = np.einsum("nca,nc->an", jacobians, rng.standard_normal((50, channels)))
    G = np.eye(3) + 0.3 * rng.standard_normal((3, 3))

    B, d = factorise_weights(score.copy(), np.moveaxis(information, 0, -1).copy(), G, rank=rank, dtype=np.dtype(float))

    damping = np.linalg.inv(np.eye(3) + information @ G @ G.T)  # W = damping · F, and so W F⁻¹ s = damping · s
    assert np.einsum("ean,ebn->nab", B, B) == pytest.approx(damping @ information, abs=1e-7)
    assert np.einsum("ean,en->na", B, d) == pytest.approx(np.einsum("nab,bn->na", damping, score), abs=1e-7)


def scan_with_blurs(*widths):
    """Return a nearly noiseless scan of `tiny_images` by two detectors that blur by so many mm."""
    plain = small_model(8, dtype="float64")
    pairs = zip(plain.channels, widths, strict=True)
    channels = [osp.Channel(channel.geometry, channel.spectrum, osp.Detector(blur=width)) for channel, width in pairs]
    model = osp.SpectralModel(plain.space, plain.materials, channels)
    return osp.Scan(model, model(model.domain.element(tiny_images())), photons=[1e9, 1e9])


def test_under_a_blur_the_true_paths_leave_no_residual(paths):
    data_term = DataTerm(likelihood_for(scan_with_blurs(10.0, 10.0)), NOISE, GAMMA)
    at_truth = data_term.linearise(0, ALL, paths).residuals
    one_percent_off = data_term.linearise(0, ALL, 1.01 * paths).residuals
    assert np.abs(at_truth).max() < 0.5 * np.abs(one_percent_off).max()


def test_rays_that_two_detectors_share_take_the_wider_blur(paths):
    unequal = DataTerm(likelihood_for(scan_with_blurs(3.0, 10.0)), NOISE, GAMMA)
    wide = DataTerm(likelihood_for(scan_with_blurs(10.0, 10.0)), NOISE, GAMMA)
    assert unequal.blur(0, paths) == pytest.approx(wide.blur(0, paths))
