"""The scanner fit's parts, against closed forms."""

import dataclasses

import cases
import numpy as np
import pytest
from helpers import small_model

import odl_spectral as osp
from odl_spectral._calibration.averages import Tiles
from odl_spectral._calibration.fit import Observations, fit_terms
from odl_spectral._calibration.pile_up import undo_pile_up
from odl_spectral._calibration.prior import Prior
from odl_spectral._calibration.slopes import reading_slopes, with_calibrations
from odl_spectral._calibration.terms import Terms
from odl_spectral._odl.model import forward_of

MODEL = forward_of(small_model())
TERMS = Terms(MODEL)
AIR_LEVEL = next(index for index, term in enumerate(TERMS) if term.kind == "air_level")


def fit_air_level(readings, error, neighbours=()):
    """Return the first channel's air level and its error, from direct readings of it."""
    slopes = np.zeros((len(readings), 1, len(TERMS)))
    slopes[..., AIR_LEVEL] = 1 / error

    def observe(values):
        return [Observations((values[AIR_LEVEL] - readings[:, None]) / error, slopes, neighbours)]

    fitted = fit_terms(TERMS, Prior(MODEL, TERMS), observe, np.zeros(len(TERMS)))
    return fitted.values[AIR_LEVEL], fitted.covariance[AIR_LEVEL, AIR_LEVEL] ** 0.5


@pytest.mark.parametrize("stated", [1e-3, 1e-5], ids=["as stated", "far more than stated"])
def test_the_error_of_a_mean_follows_the_real_scatter(stated):
    readings = np.random.default_rng(0).normal(0.01, 1e-3, 400)
    value, error = fit_air_level(readings, stated)
    assert error == pytest.approx(1e-3 / 20, rel=0.15)
    assert abs(value - readings.mean()) < error


def test_a_third_of_the_observations_may_be_of_something_else():
    readings = np.random.default_rng(0).normal(0.01, 1e-3, 300)
    readings[:100] += 0.05
    assert fit_air_level(readings, 1e-3)[0] == pytest.approx(0.01, abs=3e-4)


def test_smooth_errors_do_not_average_out_and_rough_ones_do():
    neighbours = Tiles(np.ones(400, bool), (400,)).neighbours
    smooth = 0.01 + 1.4e-3 * np.sin(np.arange(400) / 16)
    rough = np.random.default_rng(0).permutation(smooth)
    assert fit_air_level(smooth, 1e-4, neighbours)[1] > 3 * fit_air_level(smooth, 1e-4)[1]
    assert fit_air_level(rough, 1e-4, neighbours)[1] < 1.2 * fit_air_level(rough, 1e-4)[1]


def test_the_prior_lets_one_filter_harden_all_channels():
    covariance = np.linalg.inv(Prior(MODEL, TERMS).precision(np.zeros(len(TERMS))))
    low, high = (index for index, term in enumerate(TERMS) if term.kind == "aluminium")
    assert 1 < covariance[low, low] ** 0.5 < 2
    assert covariance[low, high] > 0.9 * covariance[low, low]


def test_tiles_are_weighted_means_and_know_their_neighbours():
    used = np.ones((4, 6), bool)
    used[2:, 3:] = False
    values = np.arange(24.0).reshape(4, 6)
    tiles = Tiles(used, (2, 2), weights=values + 1)
    assert tiles(values)[1] == pytest.approx(np.average(values[:2, 3:], weights=values[:2, 3:] + 1))
    assert [pairs.tolist() for pairs in tiles.neighbours] == [[[0], [2]], [[0], [1]]]


def readings_behind(spectrum, **terms):
    """Return the readings behind 60 mm of water and some bone, and the same in a second channel."""
    model = small_model(dtype="float64")
    calibration = osp.Calibration(energy=50.0, **terms)
    channel = osp.Channel(model.channels[0].geometry, spectrum, calibration=calibration)
    transmission = forward_of(osp.SpectralModel(model.space, model.materials, [channel])).transmissions[0]
    return transmission(np.array([[60.0, 60.0, 5.0], [0.0, 15.0, 0.0]]))


@pytest.mark.parametrize("mm", [2.0, -1.0])
def test_the_term_aluminium_is_a_filter_of_that_thickness(mm):
    stated, real = (osp.Spectrum.tube(80, filters={"Al": 2.5 + more}) for more in (0, mm))
    assert readings_behind(stated, aluminium=mm) == pytest.approx(readings_behind(real), rel=1e-4)


def test_the_term_voltage_shift_stands_for_about_so_many_kv():
    stated, real = (osp.Spectrum.tube(kvp, filters={"Al": 2.5}) for kvp in (80, 83))
    change = readings_behind(real) - readings_behind(stated)
    assert readings_behind(stated, voltage_shift=3.0) - readings_behind(stated) == pytest.approx(change, rel=0.3)


def test_the_slope_by_pile_up_is_that_of_undoing_more():
    plain = small_model(dtype="float64")
    channels = cases.counting(plain.channels[0].geometry, osp.Spectrum.tube(120, filters={"Al": 3}), (25, 60, 120))
    model = forward_of(osp.SpectralModel(plain.space, plain.materials, channels))
    calibration = osp.Calibration(energy=50.0, pile_up=0.3)
    paths = [np.array([[1.0, 20.0, 80.0], [0.0, 3.0, 0.0]])] * 2
    ideal = model.readings(paths)

    piled_up = model.with_readouts([dataclasses.replace(readout, pile_up=0.3) for readout in model.readouts])
    undone_further = undo_pile_up(model, piled_up.readings(paths), 0.3 + 1e-5)
    slopes = reading_slopes(with_calibrations(model, [calibration] * 2), paths, [["pile_up"]] * 2)
    for slope, before, after in zip(slopes, ideal, undone_further, strict=True):
        assert slope[0] == pytest.approx((before - after) / 1e-5, rel=1e-3)


@pytest.mark.parametrize(
    ("uncertainty", "words"),
    [
        ({"colour": [0.1]}, "'colour', which is no term"),
        ({"tilt": [0.1], "scatter": [0.1, 0.2]}, "all of one length"),
        ({"tilt": [np.nan]}, "the uncertainty of tilt"),
        ([0.1], "must map the names"),
    ],
)
def test_a_wrong_uncertainty_is_refused(uncertainty, words):
    with pytest.raises(osp.InputError, match=words):
        osp.Calibration(energy=50.0, uncertainty=uncertainty)
