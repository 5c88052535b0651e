"""The linearised data terms have the gradients of the real ones."""

import dataclasses

import cases
import numpy as np
import pytest
from helpers import DISC, HIGH, DenseModel, flat, likelihood_for, small_model, small_scan

import odl_spectral as osp
from odl_spectral._odl.model import forward_of
from odl_spectral._solvers.pdhg.linearisation.least_squares import WeightedLeastSquares
from odl_spectral._solvers.pdhg.linearisation.likelihood import LikelihoodTerm
from odl_spectral._solvers.pdhg.linearisation.schedule import Schedule


@pytest.fixture(scope="module")
def scan():
    return small_scan(pixels=8, views=24, dtype="float64")


def least_squares(scan, weights=None):
    return WeightedLeastSquares(forward_of(scan.model), [part.data for part in scan.data], weights)


def gradient_of_tangent(term, images):
    paths = term.project(images)
    term.reset_tangent(paths)
    return term.transpose(term.residuals(paths)).ravel()


def test_the_tangent_of_least_squares_has_their_gradient(scan):
    weights = np.random.default_rng(0).uniform(0.5, 2, (2, 24, 16))
    images = 0.9 * DISC.basis(scan.model.space).asarray()
    dense = DenseModel(scan.model)
    residual = dense.g(images.ravel()) - flat(scan.data)
    expected = dense.jacobian(images.ravel()).T @ (weights.ravel() * residual)
    assert gradient_of_tangent(least_squares(scan, list(weights)), images) == pytest.approx(expected, rel=1e-4)


def test_the_tangent_of_least_squares_has_the_residual_of_a_detector_that_blurs(scan):
    channels = [dataclasses.replace(channel, detector=osp.Detector(blur=8.0)) for channel in scan.model.channels]
    model = osp.SpectralModel(scan.model.space, scan.model.materials, channels)
    x = 0.9 * DISC.basis(model.space)
    term = least_squares(osp.Scan(model, scan.data))
    paths = term.project(x.asarray())
    term.reset_tangent(paths)
    assert np.ravel(term.residuals(paths)) == pytest.approx(flat(model(x)) - flat(scan.data), abs=1e-6)


def nested_thresholds_scan():
    base = small_model(16, 40, "float64")
    channels = cases.counting(base.channels[0].geometry, HIGH, (30, 70, 90, 121))
    model = osp.SpectralModel(base.space, base.materials, channels)
    return cases.above_thresholds(osp.simulate(model, DISC.basis(model.space), photons=1e5))


@pytest.mark.parametrize("is_nested", [False, True])
def test_the_tangent_of_the_likelihood_has_its_gradient(scan, is_nested):
    if is_nested:
        scan = nested_thresholds_scan()
    x = 0.9 * DISC.basis(scan.model.space)
    expected = flat(osp.NegativeLogLikelihood(scan).gradient(x))
    assert gradient_of_tangent(LikelihoodTerm(likelihood_for(scan)), x.asarray()) == pytest.approx(expected, rel=1e-4)


def test_the_safeguard_keeps_the_first_tangent_on_rays_with_very_negative_paths(scan):
    term = least_squares(scan)
    paths = [np.full_like(part, -40.0) for part in term.project(np.zeros((2, 8, 8)))]
    safeguarded = next(term.tangents(paths, is_safeguarded=True))
    exact = next(term.tangents(paths, is_safeguarded=False))
    assert safeguarded.slopes == pytest.approx(term.slopes[0])
    assert safeguarded.targets == pytest.approx(term.targets[0])
    assert np.all(exact.slopes > 1.25 * term.slopes[0])


def test_a_move_goes_its_share_of_the_way_but_at_most_that_share_of_the_slopes(scan):
    term = least_squares(scan)
    no_paths = term.project(np.zeros((2, 8, 8)))
    first = term.slopes[0].copy()
    in_air = next(term.tangents(no_paths, is_safeguarded=False)).slopes
    term.move_towards_tangent(no_paths, share=0.3, is_safeguarded=False)
    assert term.slopes[0] == pytest.approx(0.7 * first + 0.3 * in_air)

    term.slopes[0][...] = in_air / 10
    term.move_towards_tangent(no_paths, share=0.3, is_safeguarded=False)
    assert term.slopes[0] == pytest.approx(1.3 * in_air / 10)


@pytest.mark.parametrize(("factor", "share"), [(1.0, 0.5), (-0.5, 0.5), (-1.0, 0.25)])
def test_only_a_move_that_undoes_the_last_one_halves_the_share(scan, factor, share):
    move = np.ones((2, 8, 8))
    schedule = Schedule(scan.model.materials, like=move)
    schedule.damp_oscillation(move, growth=1.0)
    schedule.damp_oscillation(factor * move, growth=abs(factor))
    assert schedule.share == share
