"""The noise model against simulated detectors whose gain, read noise and blur between cells are known."""

import functools

import numpy as np
import pytest
from helpers import small_model
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._scan.readings import Readings
from odl_spectral._scan.resampling import Padding
from odl_spectral._statistics.cell_blur import estimate_blur_factor, estimate_row_factor
from odl_spectral._statistics.high_pass import high_pass, robust_variance, sample_rows
from odl_spectral._statistics.noise import estimate_noise

SHAPE = (240, 128)
EVERYWHERE = np.ones(SHAPE, bool)


@functools.cache
def clean_scan():
    """Return noiseless transmissions of a dense disc, which lets 4 % of the first channel's beam through."""
    disc = osp.Phantom(["water", "bone"], [osp.Ellipse((3, 0), 40, (1, 0.4))])
    return array_scan_of(osp.simulate(small_model(64, 240, "float64"), disc)).as_transmission()


def photon_counts(in_air):
    return np.random.default_rng(0).poisson(in_air * clean_scan().readings[0].transmission).astype(float)


def gaussian_noise(sigma, shape=SHAPE):
    return np.random.default_rng(1).normal(0, sigma, shape)


def noise_of(signal, in_air, **fields):
    """Return the noise of the first channel, if its detector gives this signal."""
    fields = {"photons": np.asarray(in_air, float)} | fields
    readings = Readings(signal / in_air, is_log=False, **fields)
    return estimate_noise(clean_scan().model, [readings, clean_scan().readings[1]])[0]


def test_whole_counts_have_exactly_poissons_variance():
    noise = noise_of(photon_counts(5000), 5000)
    assert noise.shot == 1 / 5000
    assert noise.read == 0


@pytest.mark.parametrize("gain", [0.2, 1.15, 7], ids=["small", "near 1", "large, with a whole signal"])
def test_the_gain_is_found_and_no_read_noise(gain):
    noise = noise_of(gain * photon_counts(5000), gain * 5000)
    assert noise.shot == pytest.approx(1 / 5000, rel=0.08)
    assert noise.read == 0


def test_the_number_of_photons_is_found_without_counts():
    noise = noise_of(photon_counts(5000), 5000, photons=None)
    assert noise.shot == pytest.approx(1 / 5000, rel=0.08)


def test_each_cell_has_the_noise_of_its_own_flat_field():
    in_air = np.linspace(2000, 8000, SHAPE[1])
    noise = noise_of(3.3 * photon_counts(in_air) + gaussian_noise(20), 3.3 * in_air, dark_variance=20.0**2)
    assert noise.shot == pytest.approx(1 / in_air, rel=0.08)
    assert noise.read == pytest.approx((20 / (3.3 * in_air)) ** 2)


def test_read_noise_is_found_in_the_darkest_readings():
    noise = noise_of(photon_counts(1000) + gaussian_noise(8), 1000)
    assert 1000 * np.sqrt(noise.read) == pytest.approx(8, rel=0.2)
    assert 1000 * noise.shot == pytest.approx(1, rel=0.35)  # some of the read noise is taken for quantum noise


def test_read_noise_from_dark_frames_is_not_taken_for_quantum_noise():
    noise = noise_of(photon_counts(1000) + gaussian_noise(15), 1000, dark_variance=15.0**2)
    assert 1000 * noise.shot == pytest.approx(1, rel=0.15)


def test_starved_readings_are_not_taken_for_read_noise():
    noise = noise_of(2.5 * photon_counts(30), 2.5 * 30)
    assert noise.shot == pytest.approx(1 / 30, rel=0.1)
    assert noise.read == 0


def test_a_rough_object_hardly_raises_the_gain_and_is_no_read_noise():
    is_shaded = clean_scan().readings[0].transmission < 0.9
    texture = 1 + gaussian_noise(0.03) * is_shaded
    noise = noise_of(2.5 * photon_counts(1e5) * texture, 2.5e5)
    assert 1 < 1e5 * noise.shot < 1.5
    assert noise.read == 0


def test_faint_texture_in_the_deepest_shadow_is_no_read_noise():
    transmission = clean_scan().readings[0].transmission
    is_darkest = transmission < np.quantile(transmission, 0.15)
    texture = 1 + gaussian_noise(0.05) * is_darkest
    assert noise_of(2.5 * photon_counts(1e5) * texture, 2.5e5).read == 0


def test_whole_numbers_below_zero_are_no_counts_of_photons():
    signal = photon_counts(600) + np.round(gaussian_noise(7))
    assert signal.min() < 0
    assert 600 * np.sqrt(noise_of(signal, 600).read) == pytest.approx(7, rel=0.2)


def test_a_detector_that_saturates_in_air_does_not_hide_the_noise():
    counts = np.minimum(photon_counts(5000), 3500)
    assert noise_of(2.5 * counts, 2.5 * 5000).shot == pytest.approx(1 / 5000, rel=0.08)


def test_masked_readings_do_not_count():
    good = np.random.default_rng(2).random(SHAPE) > 0.1
    noise = noise_of(np.where(good, 2.5 * photon_counts(5000), 0), 2.5 * 5000, mask=good)
    assert noise.shot == pytest.approx(1 / 5000, rel=0.15)


def test_extrapolated_readings_do_not_count():
    readings = Readings(-np.log(photon_counts(5000) / 5000))
    scan = clean_scan().with_readings([readings, readings]).pad(Padding(200, 200, trust=0.01)).as_transmission()
    transmission = scan.readings[0].transmission
    for added in (np.s_[:, :200], np.s_[:, -200:]):
        transmission[added] = 0.5 + gaussian_noise(1e-3, (SHAPE[0], 200))
    assert estimate_noise(scan.model, [scan.readings[0]] * 2)[0].shot == pytest.approx(1 / 5000, rel=0.08)


@pytest.mark.parametrize("is_empty", [False, True])
def test_noiseless_readings_get_a_little_noise(is_empty):
    transmission = np.ones(SHAPE) if is_empty else clean_scan().readings[0].transmission
    noise = noise_of(transmission, 1, photons=None)
    assert 1e-7 < np.sqrt(noise.shot) < 1e-3
    assert noise.read == 0


@pytest.mark.parametrize("sigma", [0.5, 0.8])
def test_a_blur_between_cells_does_not_hide_the_noise(sigma):
    signal = ndimage.gaussian_filter1d(photon_counts(5000), sigma, axis=1)
    assert high_pass(signal[:, None, :12]).var() < 5000 / 2  # what neighbouring cells in air show
    assert noise_of(signal, 5000).shot == pytest.approx(1 / 5000, rel=0.25)


def test_a_slight_correlation_between_cells_counts_in_full():
    signal = ndimage.correlate1d(photon_counts(5000), [0.08, 0.84, 0.08], axis=1)  # neighbours correlate by 0.19
    assert noise_of(signal, 5000).shot == pytest.approx(1 / 5000, rel=0.15)


@pytest.mark.parametrize(("share", "factor"), [(0, 1), (0.15, 1 / (0.7**2 + 2 * 0.15**2))])
def test_a_correlation_between_rows_raises_the_variance_to_that_of_the_low_frequencies(share, factor):
    sample = 1 + ndimage.correlate1d(gaussian_noise(0.01, (80, 24, 64)), [share, 1 - 2 * share, share], axis=1)
    found = estimate_row_factor(sample, np.ones(sample.shape, bool), brightness=np.ones_like(sample))
    assert found == pytest.approx(factor, rel=0.1 if share else 0)


def test_read_noise_is_found_where_no_reading_is_starved():
    transmission = np.tile(np.geomspace(0.1, 1, SHAPE[1]), (SHAPE[0], 1))
    noise = noise_of(np.random.default_rng(0).poisson(1e4 * transmission) + gaussian_noise(50), 1e4, photons=None)
    assert noise.shot == pytest.approx(1e-4, rel=0.15)
    assert noise.read == pytest.approx((50 / 1e4) ** 2, rel=0.15)


def blur_factor(transmission):
    sample = transmission[:, None]
    return estimate_blur_factor(sample, EVERYWHERE[:, None], brightness=np.ones_like(sample))


def test_white_noise_has_no_blur():
    assert blur_factor(1 + gaussian_noise(0.01)) == 1


def test_traces_that_grow_with_their_width_are_no_blur():
    traces = ndimage.gaussian_filter1d(gaussian_noise(0.3), 8, axis=1)
    assert blur_factor(1 + traces + gaussian_noise(0.003)[::-1]) == 1


def test_the_high_pass_keeps_the_variance_of_white_noise_and_removes_a_ramp():
    ramp = np.add.outer(np.arange(SHAPE[0]), np.arange(SHAPE[1]))
    inside = np.s_[2:-2, :, 1:-1]
    assert high_pass((100 * ramp + gaussian_noise(2))[:, None])[inside].var() == pytest.approx(4, rel=0.05)


def test_the_robust_variance_is_unbiased_and_ignores_edges():
    differences = gaussian_noise(2, 200_000)
    differences[::1000] = 100
    assert robust_variance(differences) == pytest.approx(4, rel=0.01)


def test_the_variance_of_a_few_photons_is_not_clipped():
    counts = np.random.default_rng(0).poisson(0.1, 50_000)
    assert robust_variance(counts - 0.1, signal=0.1) == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(("shape", "bin_axis"), [((300, 12, 100), -1), ((300, 100, 12), 1)])
def test_a_sample_has_all_views_and_bins_of_evenly_spread_rows(shape, bin_axis):
    rows = np.expand_dims(np.arange(12), (0, bin_axis))
    sample = sample_rows(rows, shape, bin_axis)
    assert sample.shape == (300, 4, 100)
    assert sample[0, :, 0].tolist() == [1, 4, 7, 10]
