"""The data term's gradient and Hessian, against dense matrices."""

import numpy as np
import pytest
from helpers import FAN, LOW, likelihood_for, small_model, small_scan, turn
from solvers.pwls.common import (
    GAMMA,
    NOISE,
    WHITENING,
    matrix_of,
    projector_matrix,
    stated_weights_and_estimates,
    tiny_data_term,
    tiny_images,
)

import odl_spectral as osp
from odl_spectral._solvers.pwls.data_term import DataTerm
from odl_spectral._solvers.pwls.passes import linearise_locally, split_sums


def dense_hessian(A, weights):
    """Return Aᵀ Lᵀ W L A, for `weights` W ``[ray, material, material]``."""
    whitened = WHITENING.T @ weights @ WHITENING
    return np.block([[A.T @ (whitened[:, a, b, None] * A) for b in range(2)] for a in range(2)])


def test_the_sums_and_the_hessian_are_those_of_the_stated_data_term():
    data_term = tiny_data_term()
    A = projector_matrix(data_term.acquisition)
    (paths,) = data_term.acquisition.projector.forward(tiny_images())
    weights, estimates = stated_weights_and_estimates(data_term.likelihood, paths)
    expected_hessian = dense_hessian(A, weights)
    expected_gradient = A.T @ np.einsum("nab,nb->na", weights, paths.reshape(2, -1).T - estimates) @ WHITENING
    gradient_covariance = dense_hessian(A, weights @ (np.linalg.inv(weights) - NOISE) @ weights)

    hessian, stacked = linearise_locally(data_term, WHITENING, tiny_images())

    sums = split_sums(stacked)
    assert sums.gradient.reshape(2, -1) == pytest.approx(expected_gradient.T, rel=1e-5)
    assert matrix_of(hessian, (2, 8, 8)) == pytest.approx(expected_hessian, abs=1e-4 * expected_hessian.max())
    for found, matrix in [(sums.hessian_diagonal, expected_hessian), (sums.gradient_variance, gradient_covariance)]:
        diagonal = np.diag(matrix).reshape(2, 8, 8).mean(axis=0)
        assert found[1:-1, 1:-1] == pytest.approx(diagonal[1:-1, 1:-1], rel=0.1)


def test_under_a_blur_the_projector_is_followed_by_it():
    plain = small_model(8, dtype="float64")
    channels = [osp.Channel(c.geometry, c.spectrum, osp.Detector(blur=10.0)) for c in plain.channels]
    model = osp.SpectralModel(plain.space, plain.materials, channels)
    scan = osp.Scan(model, small_scan(pixels=8, dtype="float64").data, photons=[1e5, 1e5])
    data_term = DataTerm(likelihood_for(scan), NOISE, GAMMA)
    (paths,) = data_term.acquisition.projector.forward(tiny_images())
    A = projector_matrix(data_term.acquisition)
    KA = data_term.blur(0, A.T.reshape(64, *paths.shape[1:])).reshape(64, -1).T
    assert np.linalg.norm(KA - A) > 0.2 * np.linalg.norm(A)
    factors, residuals = data_term.linearise(0, slice(None), paths)
    B = factors.reshape(2, 2, -1)

    hessian, stacked = linearise_locally(data_term, WHITENING, tiny_images())

    expected_gradient = KA.T @ np.einsum("ean,en->na", B, residuals.reshape(2, -1)) @ WHITENING
    expected_hessian = dense_hessian(KA, np.einsum("ean,ebn->nab", B, B))
    assert split_sums(stacked).gradient.reshape(2, -1) == pytest.approx(expected_gradient.T)
    assert matrix_of(hessian, (2, 8, 8)) == pytest.approx(expected_hessian, abs=1e-4 * expected_hessian.max())


def test_in_a_volume_too_the_diagonal_is_the_hessians():
    rays = osp.cone_geometry(turn(20), **FAN, bins=16, bin_size=10.0, rows=16)
    model = osp.SpectralModel(osp.image_space((8, 8, 5), 12.5), ["water"], [osp.Channel(rays, LOW)])
    images = np.full((1, 8, 8, 5), 0.1, np.float32)
    data_term = DataTerm(likelihood_for(osp.simulate(model, images, photons=1e5)), np.eye(1), np.zeros((1, 1)))
    hessian, stacked = linearise_locally(data_term, np.eye(1), images)
    unit = np.zeros_like(images)
    unit[0, 2, 5, 2] = 1
    assert split_sums(stacked).hessian_diagonal[2, 5, 2] == pytest.approx(hessian(unit)[0, 2, 5, 2], rel=0.15)
