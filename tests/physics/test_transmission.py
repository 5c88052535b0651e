"""Spectra and detectors, seen through the model of a slab of known thickness."""

import subprocess
import sys
import warnings

import numpy as np
import odl
import pytest
import spekpy
from helpers import ENERGIES, LOW, water_mu
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import odl_spectral as osp


def slab(spectrum, mm, detector=None, material="water", dtype="float64", calibration=None):
    """g for thicknesses [view, bin]: the projector is the identity."""
    mm = np.broadcast_to(mm, np.shape(mm) or (2, 2))
    space = osp.image_space(mm.shape, 1.0, dtype=dtype)
    channel = osp.Channel(odl.IdentityOperator(space), spectrum, detector or osp.Detector(), calibration=calibration)
    return osp.SpectralModel(space, [material], [channel])([mm.copy()])[0].data


def expected(weights, mm, mu=None):
    exponents = -np.multiply.outer(mm, water_mu(ENERGIES) if mu is None else mu) / 10
    return -logsumexp(exponents, b=weights / weights.sum(axis=-1, keepdims=True), axis=-1)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-6), ("float64", 1e-13)])
@given(mm=st.floats(-1e5, 1e5))
def test_the_model_is_log_sum_exp_for_any_path(dtype, tolerance, mm):
    paths = mm * np.linspace(0, 1, 74).reshape(2, 37)
    assert slab(LOW, paths, dtype=dtype) == pytest.approx(expected(LOW.photons * ENERGIES, paths), tolerance, tolerance)


def test_a_counting_window_includes_its_lower_threshold_only():
    inside = (ENERGIES >= 40) & (ENERGIES < 60)
    assert slab(LOW, 100, osp.Detector("counting", window=(40, 60))) == pytest.approx(
        expected(LOW.photons * inside, 100)
    )


def test_the_back_layer_of_a_dual_layer_detector_sees_what_the_front_one_passes():
    mu = osp.Material("CsI").attenuation(ENERGIES) / 10
    weights = LOW.photons * ENERGIES * np.exp(-0.3 * mu) * (1 - np.exp(-2 * mu))
    assert slab(LOW, 100, osp.Detector(front=("CsI", 0.3), sensor=("CsI", 2))) == pytest.approx(expected(weights, 100))


@pytest.mark.parametrize("response", ["counting", "integrating"])
def test_a_response_matrix_spills_photons_into_other_windows(response):
    values, recorded = np.random.default_rng(0).random((4, ENERGIES.size)), np.array([20.0, 40, 60, 80])
    detector = osp.Detector(response, window=(30, 70), matrix=osp.ResponseMatrix(values, recorded, ENERGIES))
    gains = [40, 60] if response == "integrating" else [1, 1]
    assert slab(LOW, 100, detector) == pytest.approx(expected(LOW.photons * (gains @ values[1:3]), 100))


def test_a_bowtie_gives_each_bin_its_own_spectrum():
    thickness, mm = np.linspace(0, 20, 37), np.random.default_rng(0).uniform(0, 200, (5, 37))
    weights = LOW.photons * ENERGIES * np.exp(-np.outer(thickness, osp.Material("Al").attenuation(ENERGIES)) / 10)
    assert slab(LOW.filtered("Al", thickness), mm) == pytest.approx(expected(weights, mm))


def test_calibration_adds_scatter_and_the_air_level():
    primary = np.exp(-expected(LOW.photons * ENERGIES, 100))
    calibration = osp.Calibration(energy=50, scatter=0.04, air_level=0.01)
    assert slab(LOW, 100, calibration=calibration) == pytest.approx(0.01 - np.log((primary + 0.04) / 1.04))


def test_a_tube_spectrum_resolves_an_edge_and_thresholds_inside_its_bins():
    gadolinium, detector = osp.Material("Gd", density=0.01), osp.Detector("counting", window=(48.3, 52.6))
    with warnings.catch_warnings():
        energies, photons = spekpy.Spek(kvp=100, th=12, dk=0.02).filter("Al", 3).get_spectrum()
    fine = expected(photons * ((energies >= 48.3) & (energies < 52.6)), 100, gadolinium.attenuation(energies))
    assert slab(osp.Spectrum.tube(100, filters={"Al": 3}), 100, detector, gadolinium) == pytest.approx(fine, rel=4e-3)


def test_spekpy_and_xraydb_leave_the_warning_filters_alone():
    """In a new process, since each changes them only when it is first imported or used."""
    code = """
import warnings, odl, odl.applications.tomo, h5py, numba, scipy.signal, scipy.io, sqlalchemy, tifffile, tqdm.auto
warnings.simplefilter("error", BytesWarning)
before = list(warnings.filters)
import odl_spectral
odl_spectral.Spectrum.tube(33, anode="Mo", filters={"Al": 1})
assert warnings.filters == before, (warnings.filters, before)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_empty_window_and_a_spectrum_of_the_wrong_width_are_named():
    with pytest.raises(osp.InputError, match=r"nothing in the window \[100.0, 110.0\]"):
        slab(LOW, 1, osp.Detector(window=(100, 110)))
    with pytest.raises(osp.InputError, match="for 5 detector cells, but there are 2"):
        slab(LOW.filtered("Al", np.ones(5)), 1)
