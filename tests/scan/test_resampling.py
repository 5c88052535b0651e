"""Selecting, binning and padding a scan on arrays, against scans that are described that way from the start."""

import dataclasses

import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, turn

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of, lazy_scan_of
from odl_spectral._scan.readings import Noise, Readings
from odl_spectral._scan.resampling import Binning, Padding, Selection

VIEWS = 12


def scan_with(angles, bins, bin_size, rows=None, offset=0.0, curved=False, bowtie=None, **rows_keys):
    """A noiseless scan of the disc. `bowtie` has each bin's mm of aluminium."""
    cells = {"bins": bins, "bin_size": bin_size, "offset": offset, "curved": curved} | FAN
    rays = osp.cone_geometry(angles, rows=rows, **cells, **rows_keys) if rows else osp.fan_geometry(angles, **cells)
    spectra = [spectrum if bowtie is None else spectrum.filtered("Al", bowtie) for spectrum in (LOW, HIGH)]
    space = osp.image_space((12, 12, 4) if rows else (12, 12), 8.0)
    model = osp.SpectralModel(space, ["water", "bone"], [osp.Channel(rays, spectrum) for spectrum in spectra])
    return osp.simulate(model, DISC.basis(space))


def assert_same_model(on_arrays, scan):
    """Both give the same readings of an object with no symmetry."""
    images = np.random.default_rng(0).random((2, *scan.model.space.shape), "float32")
    assert np.array(on_arrays.model(images)) == pytest.approx(scan.model(images).asarray(), abs=2e-5)


def test_selected_views_and_rows_are_those_of_a_smaller_scanner():
    whole = scan_with(turn(VIEWS), 20, 8.0, rows=8, row_size=5.0)
    smaller = scan_with(turn(VIEWS)[2::3], 20, 8.0, rows=3, row_size=5.0, row_offset=-7.5)
    selection = Selection(views=slice(2, None, 3), rows=slice(1, 4))
    for selected in (array_scan_of(whole).select(selection), lazy_scan_of(whole).select(selection)):
        assert_same_model(selected, smaller)
        assert selected.readings[1].data == pytest.approx(smaller.data[1].data, abs=2e-5)
        assert selected.readings[1].first_row == 1


@pytest.mark.parametrize("curved", [False, True])
def test_binned_cells_are_those_of_a_coarser_detector(curved):
    fine = scan_with(turn(VIEWS), 31, 5.0, rows=6, curved=curved, row_size=4.0)
    # The 31st bin is left over, which moves the middle by half of one.
    coarse = scan_with(turn(VIEWS), 10, 15.0, rows=3, offset=-2.5, curved=curved, row_size=8.0)
    assert_same_model(array_scan_of(fine).bin(Binning(bins=3, rows=2)), coarse)


@pytest.mark.parametrize("curved", [False, True])
def test_a_padded_detector_is_a_wider_one_whose_bowtie_goes_on(curved):
    bowtie = np.linspace(0, 9, 10)
    narrow = scan_with(turn(VIEWS), 10, 8.0, curved=curved, bowtie=bowtie)
    wide = scan_with(turn(VIEWS), 16, 8.0, offset=8.0, curved=curved, bowtie=np.pad(bowtie, (2, 4), mode="edge"))
    padded = array_scan_of(narrow).pad(Padding(before=2, after=4, trust=0.1))
    assert_same_model(padded, wide)
    ray_set = padded.model.acquisition.sets[0]
    assert ray_set.trust.tolist() == [0.1] * 2 + [1] * 10 + [0.1] * 4
    assert np.array_equal(padded.readings[0].data[ray_set.measured], narrow.data[0].data)


def test_added_bins_are_good_beside_a_bad_one_and_have_no_deficit():
    readings = Readings(np.ones((2, 3)), mask=np.array([False, True, True]), deficit=np.full((2, 3), 0.1))
    padded = Padding(before=1, after=1, trust=0.1).readings(readings)
    assert padded.good[0].tolist() == [True, False, True, True, True]
    assert padded.deficit[0].tolist() == [0, 0.1, 0.1, 0.1, 0]


def test_added_counts_are_those_of_the_good_cells():
    counts = np.array([[10.0, 30.0, 7.0, 50.0, 1.0, 2.0]])
    air = np.array([100.0, 300.0, 100.0, 200.0, 50.0, 50.0])
    good = np.array([True, True, False, True, False, False])
    readings = Readings(np.log(air / counts), photons=air, mask=good, dark_variance=3.0)
    binned = Binning(bins=2, adds_counts=True).readings(readings)
    assert binned.good.tolist() == [[True, True, False]]
    assert binned.transmission[0, :2] == pytest.approx([40 / 400, 50 / 200])
    assert binned.photons[0, :2] == pytest.approx([400, 200])
    assert binned.dark_variance == 6


def test_a_mean_has_the_noise_that_it_is_given_and_is_bad_if_any_part_is():
    rng = np.random.default_rng(0)
    noisy = rng.poisson(50, (400, 6, 8)) / 100 + rng.normal(0, 0.05, (400, 6, 8))
    binning = Binning(bins=2, rows=3)
    binned = binning.readings(Readings(noisy, mask=np.arange(8) != 2, is_log=False))
    noise = binning.noise(Noise(shot=np.full(8, 1 / 100), read=np.array(0.05**2)), rank=3)
    assert noise.shot * 0.5 + noise.read == pytest.approx(np.full(4, binned.transmission.var()), rel=0.1)
    assert binned.good[0, 0].tolist() == [True, False, True, True]


def test_each_cells_calibration_follows_its_cell():
    scan = scan_with(turn(VIEWS), 6, 20.0, rows=4)
    terms = np.random.default_rng(1).normal(0, 0.01, (3, 4, 6))
    calibration = osp.Calibration(energy=50, cells=tuple(terms))
    channel = dataclasses.replace(array_scan_of(scan).model.channels[0], calibration=calibration)
    selected = Selection(rows=slice(1, 3)).channel(channel, rank=3)
    assert np.array_equal(selected.calibration.cells, terms[:, 1:3])
    binned = Binning(bins=3, rows=2).channel(channel, rank=3)
    assert np.array(binned.calibration.cells) == pytest.approx(terms.reshape(3, 2, 2, 2, 3).mean(axis=(2, 4)))


@pytest.mark.parametrize(("views", "start"), [(slice(None, 6), "air"), (slice(3, None), "settled")])
def test_a_lag_starts_in_air_only_if_the_first_view_is_kept(views, start):
    model = scan_with(turn(VIEWS), 6, 20.0).model
    lagging = dataclasses.replace(model.channels[0], detector=osp.Detector(lag=[(0.1, 3)], lag_start="air"))
    scan = osp.simulate(osp.SpectralModel(model.space, model.materials, [lagging]), DISC)
    assert array_scan_of(scan).select(Selection(views)).model.readouts[0].lag_start == start


@pytest.mark.parametrize(("rows", "set_of"), [(slice(2, 5), (0, 0)), (slice(1, 4), (0, 1))])
def test_channels_share_their_rays_in_a_part_in_which_they_have_the_same_rows(rows, set_of):
    tall, short = (osp.cone_geometry(turn(VIEWS), **FAN, bins=20, bin_size=8, rows=count) for count in (7, 5))
    channels = [osp.Channel(tall, LOW), osp.Channel(short, HIGH)]
    model = osp.SpectralModel(osp.image_space((12, 12, 4), 8.0), ["water", "bone"], channels)
    scan = osp.simulate(model, DISC.basis(model.space))
    part = lazy_scan_of(scan).select([Selection(rows=rows), Selection(rows=slice(1, 4))])
    assert part.model.acquisition.set_of == set_of
    predicted = part.model(DISC.basis(model.space).asarray())
    assert np.array(predicted) == pytest.approx(np.array([own.data for own in part.readings]), abs=2e-5)
