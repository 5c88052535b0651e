"""Spectra, detectors and calibrations, seen through the model of a slab of known thickness."""

import warnings

import numpy as np
import odl
import pytest
from helpers import ENERGIES, LOW, water_mu
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import odl_spectral as osp
from odl_spectral._physics.effective_spectrum import effective_spectrum
from odl_spectral._physics.transmission import Transmission

INTEGRATED = LOW.photons * ENERGIES  # the signal of an energy-integrating detector


def slab(spectrum, mm, detector=None, material="water", dtype="float64", calibration=None):
    """Return the model's g for the thicknesses [view, bin], with the identity as the projector."""
    mm = np.broadcast_to(mm, np.shape(mm) or (2, 2))
    space = osp.image_space(mm.shape, 1.0, dtype=dtype)
    channel = osp.Channel(odl.IdentityOperator(space), spectrum, detector or osp.Detector(), calibration=calibration)
    model = osp.SpectralModel(space, [material], [channel])
    return model([mm.copy()])[0].data


def beer_lambert(weights, mm, mu=None):
    """Return −ln Σ q exp(−μ mm), for weights on any scale and for μ in 1/cm, which is water's by default."""
    if mu is None:
        mu = water_mu(ENERGIES)
    exponents = -np.multiply.outer(mm, mu) / 10
    q = weights / weights.sum(axis=-1, keepdims=True)
    return -logsumexp(exponents, b=q, axis=-1)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-6), ("float64", 1e-13)])
@given(mm=st.floats(-1e5, 1e5))
def test_the_model_is_log_sum_exp_for_any_path(dtype, tolerance, mm):
    paths = mm * np.linspace(0, 1, 74).reshape(2, 37)
    expected = beer_lambert(INTEGRATED, paths)
    assert slab(LOW, paths, dtype=dtype) == pytest.approx(expected, rel=tolerance, abs=tolerance)


def test_the_slopes_are_the_mean_attenuation_behind_the_object():
    materials = [osp.Material("water"), osp.Material("bone")]
    mu = np.array([material.attenuation(ENERGIES) / 10 for material in materials])
    paths = np.random.default_rng(0).uniform(0, 50, (2, 37))
    behind = INTEGRATED * np.exp(-paths.T @ mu)

    transmission = Transmission(effective_spectrum(LOW, osp.Detector(), materials), materials, None, ())
    _, slopes = transmission.linearise(paths)
    assert slopes == pytest.approx(mu @ behind.T / behind.sum(axis=1))
    assert transmission.mean_attenuation == pytest.approx(mu @ INTEGRATED / INTEGRATED.sum())


def test_a_counting_window_includes_its_lower_threshold_only():
    detector = osp.Detector("counting", window=(40, 60))
    is_inside = (ENERGIES >= 40) & (ENERGIES < 60)
    assert slab(LOW, 100, detector) == pytest.approx(beer_lambert(LOW.photons * is_inside, 100))


def test_the_back_layer_of_a_dual_layer_detector_sees_what_the_front_one_passes():
    detector = osp.Detector(front=("CsI", 0.3), sensor=("CsI", 2))
    mu = osp.Material("CsI").attenuation(ENERGIES) / 10
    weights = INTEGRATED * np.exp(-0.3 * mu) * (1 - np.exp(-2 * mu))
    assert slab(LOW, 100, detector) == pytest.approx(beer_lambert(weights, 100))


@pytest.mark.parametrize(("response", "gains"), [("counting", [1, 1]), ("integrating", [40, 60])])
def test_a_response_matrix_spills_photons_into_other_windows(response, gains):
    values = np.random.default_rng(0).random((4, ENERGIES.size))
    matrix = osp.ResponseMatrix(values, np.array([20.0, 40, 60, 80]), ENERGIES)
    detector = osp.Detector(response, window=(30, 70), matrix=matrix)
    weights = LOW.photons * (gains @ values[1:3])
    assert slab(LOW, 100, detector) == pytest.approx(beer_lambert(weights, 100))


@pytest.mark.parametrize(("incident", "message"), [([50, 120], "also counts .* below"), ([30, 60], "reaches 75 keV")])
def test_a_response_matrix_must_cover_the_spectrum(incident, message):
    energies = np.linspace(*incident, 8)
    matrix = osp.ResponseMatrix(np.ones((2, 8)), np.array([20.0, 40.0]), energies)
    with pytest.raises(osp.InputError, match=message):
        slab(LOW, 100, osp.Detector(matrix=matrix))


def test_a_bowtie_gives_each_bin_its_own_spectrum():
    bowtie = np.linspace(0, 20, 37)
    mm = np.random.default_rng(0).uniform(0, 200, (5, 37))
    weights = INTEGRATED * np.exp(-np.outer(bowtie, osp.Material("Al").attenuation(ENERGIES)) / 10)
    assert slab(LOW.filtered("Al", bowtie), mm) == pytest.approx(beer_lambert(weights, mm))


def test_calibration_adds_scatter_and_the_air_level():
    primary = np.exp(-beer_lambert(INTEGRATED, 100))
    calibration = osp.Calibration(energy=50, scatter=0.04, air_level=0.01)
    assert slab(LOW, 100, calibration=calibration) == pytest.approx(0.01 - np.log((primary + 0.04) / 1.04))


@pytest.mark.parametrize("cells", [3.0, [0.1, 0.2, 0.3], np.zeros((4, 8))])
def test_cells_of_another_shape_are_refused(cells):
    with pytest.raises(osp.InputError, match="cells must be 3 or 5 x bins"):
        osp.Calibration(energy=50, cells=cells)


def test_each_cell_adds_its_own_hardening_tilt_and_air_level():
    cells = np.array([[0.0, 0.2], [0.1, -0.3], [0.01, 0.03]])
    calibration = osp.Calibration(energy=50, hardening=0.1, tilt=0.5, air_level=0.02, cells=cells)
    u = ENERGIES / 50
    factor = np.exp(-np.outer([0.1, 0.3], u**-3) + np.outer([0.6, 0.2], np.log(u)))
    expected = beer_lambert(INTEGRATED * factor, np.full((2, 2), 100)) + [0.03, 0.05]
    assert slab(LOW, 100, calibration=calibration) == pytest.approx(expected)


def test_shifted_thresholds_act_as_a_window_that_is_stated_there():
    spectrum = osp.Spectrum(ENERGIES, LOW.photons, widths=5)
    calibration = osp.Calibration(energy=50, low_shift=1.5, high_shift=-2.0)
    shifted = slab(spectrum, 100, osp.Detector("counting", window=(40, 60)), calibration=calibration)
    assert shifted == pytest.approx(slab(spectrum, 100, osp.Detector("counting", window=(41.5, 58))))


@pytest.mark.slow
def test_a_tube_spectrum_resolves_an_edge_and_thresholds_inside_its_bins():
    with warnings.catch_warnings():
        import spekpy

        energies, photons = spekpy.Spek(kvp=100, th=12, dk=0.02).filter("Al", 3).get_spectrum()
    gadolinium = osp.Material("Gd", density=0.01)
    is_inside = (energies >= 48.3) & (energies < 52.6)
    on_fine_bins = beer_lambert(photons * is_inside, 100, gadolinium.attenuation(energies))

    tube = osp.Spectrum.tube(100, filters={"Al": 3})
    detector = osp.Detector("counting", window=(48.3, 52.6))
    assert slab(tube, 100, detector, gadolinium) == pytest.approx(on_fine_bins, rel=4e-3)


def test_an_empty_window_and_a_spectrum_of_the_wrong_width_are_named():
    with pytest.raises(osp.InputError, match=r"nothing in the window \[100.0, 110.0\]"):
        slab(LOW, 1, osp.Detector(window=(100, 110)))
    with pytest.raises(osp.InputError, match="for 5 detector cells, but there are 2"):
        slab(LOW.filtered("Al", np.ones(5)), 1)
