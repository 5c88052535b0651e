"""The score and the Fisher information against Gaussian formulas and repeated noise, and the paths through water."""

import numpy as np
import pytest
from helpers import ENERGIES

import odl_spectral as osp
from odl_spectral._physics.detectors import Readout
from odl_spectral._scan.readings import Readings
from odl_spectral._scan.scan import ArrayScan

ALL = slice(None)


def derivatives(known):
    """Return ∂T/∂p ``[ray, channel, material]`` by central differences."""
    steps = 1e-4 * np.eye(2)[..., None, None]
    changes = [known.transmissions(known.paths + step) - known.transmissions(known.paths - step) for step in steps]
    return np.reshape(changes, (2, 2, -1)).T / 2e-4


@pytest.mark.parametrize("inner_share", [None, 0.4])
def test_with_many_photons_the_score_and_the_information_are_those_of_gaussian_counts(known, inner_share):
    photons = 1e8
    read_noise = 3e3
    expected = known.transmissions()
    errors = np.random.default_rng(0).normal(0, 1e-4, expected.shape)
    likelihood = known.likelihood(expected + errors, photons, read_noise=read_noise, inner_share=inner_share)
    score, information = likelihood.score_and_information(0, known.paths, ALL)

    # The counts of separate photons are the channels' own, or those between the thresholds and above the upper one.
    separate = np.eye(2) if inner_share is None else np.array([[1, -1], [0, 1]])
    to_counts = separate * [photons, photons * (inner_share or 1)]
    variances = to_counts @ expected.reshape(2, -1) + read_noise**2 * (separate**2).sum(axis=1, keepdims=True)
    slopes = (to_counts @ derivatives(known)).T  # [material, channel, ray]
    assert information == pytest.approx(np.einsum("kcr,lcr->klr", slopes / variances, slopes), rel=1e-3)
    wanted_score = np.einsum("kcr,cr->kr", slopes / variances, to_counts @ errors.reshape(2, -1))
    assert score == pytest.approx(wanted_score, abs=0.002 * np.abs(wanted_score).max())


@pytest.mark.parametrize("read_noise", [0, 4])
def test_with_few_photons_the_score_has_no_bias_and_its_variance_is_the_information(known, read_noise):
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(100):
        counts = rng.poisson(40 * known.transmissions())
        likelihood = known.likelihood(rng.normal(counts, read_noise) / 40, 40, read_noise=read_noise)
        score, information = likelihood.score_and_information(0, known.paths, ALL)
        scores.append(score[0] / np.sqrt(information[0, 0]))
    assert np.mean(scores) == pytest.approx(0, abs=0.02)
    assert np.var(scores) == pytest.approx(1, abs=0.08)


def test_a_bad_reading_is_left_out_and_is_not_subtracted(known):
    good = np.arange(known.paths.shape[-1]) % 2 == 0
    spoilt = known.transmissions()
    spoilt[1][:, ~good] = 7
    nested = known.likelihood(spoilt, 1e6, masks=(None, good), inner_share=0.4)
    score, information = nested.score_and_information(0, known.paths, ALL)

    is_bad = np.broadcast_to(~good, spoilt[0].shape).ravel()
    of_first_channel = 1e6 * derivatives(known)[:, 0, 0] ** 2 / spoilt[0].ravel()
    assert information[0, 0, is_bad] == pytest.approx(of_first_channel[is_bad], rel=1e-3)
    assert np.abs(score[0] / np.sqrt(information[0, 0])).max() < 0.01


def test_readings_far_brighter_than_expected_ask_for_a_bounded_step(known):
    likelihood = known.likelihood(np.ones_like(known.transmissions()), 1e4)
    thick = np.zeros_like(known.paths)
    thick[0] = 600
    score, information = likelihood.score_and_information(0, thick, ALL)
    step_in_attenuation = score[0] / information[0, 0] * osp.Material("water").attenuation(80) / 10
    assert step_in_attenuation == pytest.approx(-4, rel=0.1)


@pytest.fixture(scope="module")
def blurred(known):
    """The likelihood of the known scan's noiseless readings, under a detector that blurs."""
    sharp = known.likelihood(known.transmissions(), 1e6)
    model = known.model.with_readouts([Readout(blur=6.0)] * 2)
    readings = [Readings(g) for g in model.readings([known.paths] * 2)]
    return sharp.for_scan(ArrayScan(model, readings, sharp.noises))


def test_the_prediction_includes_the_blur(known, blurred):
    assert blurred.predict(0, known.paths)[0] == pytest.approx(-np.log(blurred.readings[0].transmission), abs=1e-6)


def test_with_the_offset_to_the_true_paths_blurred_readings_have_the_score_of_sharp_ones(known, blurred):
    point = 0.8 * known.paths
    wanted, _ = known.likelihood(known.transmissions(), 1e6).score_and_information(0, point, ALL)
    with_blur, _ = blurred.score_and_information(0, point, ALL)
    without_blur, _ = blurred.score_and_information(0, point, ALL, offset=known.paths - point)
    assert np.linalg.norm(without_blur - wanted) < 0.05 * np.linalg.norm(with_blur - wanted)


def test_paths_move_towards_water_just_until_no_energy_is_amplified(known):
    likelihood = known.likelihood(known.transmissions(), 1e4)
    mu = np.array([material.attenuation(ENERGIES[:-1]) for material in known.model.materials]).T
    paths = np.array([[50.0, -20.0, 100.0, -5.0], [-12.0, 14.0, -3.0, -1.0]])  # water and bone, on four rays
    assert (mu @ paths).min(axis=0)[0] < 0 < (mu @ paths).min(axis=0)[2]

    moved = likelihood.move_towards_water(paths)
    assert (mu @ moved).min() > -1e-9
    assert (mu @ moved)[:, 0].min() == pytest.approx(0, abs=1e-9)
    assert likelihood.water_lengths(moved)[:3] == pytest.approx(likelihood.water_lengths(paths)[:3])
    assert moved[:, 2].tolist() == paths[:, 2].tolist()
    assert moved[:, 3].tolist() == [0, 0]


def test_the_prediction_at_unphysical_paths_is_the_tangent_at_the_moved_ones(known):
    likelihood = known.likelihood(known.transmissions(), 1e4)
    paths = np.ones_like(known.paths) * np.reshape([50.0, -12.0], (2, 1, 1))
    moved = likelihood.move_towards_water(paths)
    model = known.model.transmissions[0]
    tangent = model(moved) + (model(moved + 1e-5 * (paths - moved)) - model(moved)) / 1e-5
    assert likelihood.predict(0, paths)[0] == pytest.approx(tangent, rel=1e-5)


@pytest.mark.parametrize("fault", ["none", "starved", "masked"])
def test_the_paths_through_a_water_object_are_found_from_the_channels_that_see_it(known, fault):
    water = known.paths * np.reshape([1, 0], (2, 1, 1))
    transmissions = known.transmissions(water)
    mask = None
    if fault == "starved":
        transmissions[0] = 1 / 1e3
    elif fault == "masked":
        transmissions[0] = 0.9
        mask = np.zeros(water.shape[1:], bool)
    likelihood = known.likelihood(transmissions, 1e3, masks=(mask, None))
    assert likelihood.all_water_paths()[0] == pytest.approx(water, abs=0.02)


def test_the_likelihood_of_other_readings_keeps_the_noise_and_leaves_the_first_alone(known):
    first = known.likelihood(known.transmissions(), 1e4)
    in_air = [Readings(np.zeros(known.paths.shape[1:]))] * 2
    second = first.for_scan(ArrayScan(known.model, in_air, first.noises))
    assert second.noises is first.noises
    assert (second.readings[0].transmission == 1).all()
    assert first.readings[0].transmission.min() < 0.5
