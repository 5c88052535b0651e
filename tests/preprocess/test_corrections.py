"""Each correction on its own: a known fault is put into counts, and exactly that must be undone."""

import dataclasses
import functools

import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, turn

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._preprocess.faults import correct
from odl_spectral._statistics.likelihood import Likelihood

AIR = 1e6
VIEWS = 96
BINS = 96
BODY = osp.Phantom(["water", "bone"], [osp.Ellipse((3, -2), (38, 31), (1, 0)), osp.Ellipse((16, 8), 8, (-0.6, 0.6))])
RAYS = osp.fan_geometry(turn(VIEWS), **FAN, bins=BINS, bin_size=1.9)
FALLING = np.linspace(1, 0.96, VIEWS)[:, None]


@functools.cache
def model(channels=2):
    spectra = (LOW, HIGH)[:channels]
    materials = BODY.materials[:channels]
    return osp.SpectralModel(osp.image_space((48, 48), 2.1), materials, [osp.Channel(RAYS, one) for one in spectra])


def expected_counts(phantom=BODY):
    return AIR * np.exp(-osp.simulate(model(), phantom).data.asarray().astype(float))


def add_noise(expected):
    return np.random.default_rng(0).poisson(expected).astype(float)


def noisy_counts():
    return add_noise(expected_counts())


def scan_of(counts, flats=(AIR, AIR), scanner=None):
    flats = list(flats[: len(counts)])
    with np.errstate(divide="ignore"):
        data = [np.log(flat / own) for flat, own in zip(flats, counts, strict=True)]
    return array_scan_of(osp.Scan(scanner or model(len(counts)), data, photons=flats))


def run_corrections(scan, **options):
    """The readings, and each finding's kind with whether it is corrected."""
    readings, findings = correct.correct_faults(scan, Likelihood(scan), **options)
    return readings, [(finding.kind, finding.is_corrected) for finding in findings]


def left_out(readings):
    return np.array([~own.good for own in readings])


def test_clean_readings_are_returned_themselves():
    scan = scan_of(noisy_counts())
    readings, found = run_corrections(scan)
    assert not found and readings[0] is scan.readings[0]


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(
    ("kind", "where", "factor"),
    [
        ("bad cell", np.s_[0, :, 35], 1.2),
        ("bad cell", np.s_[0, :, 60:63], 0.7),
        ("lost view", np.s_[0, 17], 0.3),
        ("zinger", np.s_[0, [5, 40, 95], [45, 2, 52]], 3),
    ],
    ids=["hot cell", "three weak cells", "lost view", "zingers"],
)
def test_just_the_faulty_readings_are_left_out(kind, where, factor, channels):
    counts = noisy_counts()[:channels]
    counts[where] *= factor
    readings, found = run_corrections(scan_of(counts))
    faulty = np.zeros(counts.shape, bool)
    faulty[where] = True
    assert found == [(kind, True)] and np.array_equal(left_out(readings), faulty)


def test_a_cell_in_air_that_is_stuck_at_the_level_of_air_is_left_out():
    counts = noisy_counts()
    counts[0, :, 6] = AIR
    readings, found = run_corrections(scan_of(counts))
    assert found == [("bad cell", True)] and np.flatnonzero(~readings[0].good.any(axis=0)).tolist() == [6]


def test_a_cell_on_the_axis_is_left_out_only_if_another_channel_or_the_level_of_air_rules_out_an_object():
    def find(channels, factor):
        counts = noisy_counts()[:channels]
        counts[0, :, BINS // 2] *= factor
        return run_corrections(scan_of(counts))[1]

    assert find(channels=2, factor=0.5) == [("bad cell", True)]
    assert find(channels=1, factor=0.5) == []
    assert find(channels=1, factor=100) == [("bad cell", True)]
    assert find(channels=1, factor=0.01) == [("bad cell", False)]


def test_a_wire_may_show_far_more_in_the_softer_channel_but_not_in_the_harder_one():
    def find(soft, hard):
        counts = noisy_counts()
        counts[:, :, BINS // 2] *= np.exp([[-soft], [-hard]])
        return run_corrections(scan_of(counts))[1]

    assert find(soft=0.55, hard=0.1) == []
    assert find(soft=0.1, hard=0.55) == [("bad cell", True)]


def test_a_cell_with_hardly_any_photons_is_not_called_stuck():
    counts = noisy_counts()[:1]
    counts[0, :, BINS // 2] = 2
    assert run_corrections(scan_of(counts))[1] == [("bad cell", False)]


def test_the_dim_views_of_a_flickering_tube_are_not_lost():
    flicker = np.resize([1, 0.2, 0.6, 0.8, 0.45], (VIEWS, 1))
    assert run_corrections(scan_of(add_noise(expected_counts()[:1] * flicker)))[1] == [("drift", True)]


def test_a_bright_reading_that_every_channel_has_is_a_zinger_only_above_air():
    counts = noisy_counts()
    counts[:, 20, 45] *= 2
    counts[:, 50, 45] = 2 * AIR
    readings, _ = run_corrections(scan_of(counts))
    assert np.argwhere(~readings[0].good).tolist() == [[50, 45]]


def test_a_gap_between_modules_is_a_bad_cell_and_no_saturation():
    counts = noisy_counts()
    counts[:, :, 40:42] = 2**21 - 1
    readings, found = run_corrections(scan_of(counts))
    assert found == [("bad cell", True)] * 2 and np.array_equal(left_out(readings), counts > 2 * AIR)


def test_saturated_air_between_the_object_and_a_collimator_is_no_gap():
    beam = np.minimum(0.3 + 0.15 * np.minimum(np.arange(BINS), np.arange(BINS)[::-1]), 1)
    counts = np.minimum(add_noise(expected_counts()[:1] * beam), 0.95 * AIR)
    _, found = run_corrections(scan_of(counts, flats=[0.95 * AIR]))
    assert found == [("saturation", False), ("saturated flat", False)]


def test_saturated_readings_beside_a_sound_flat_field_are_left_out():
    counts = np.minimum(noisy_counts(), 0.9 * AIR)
    readings, found = run_corrections(scan_of(counts))
    assert found == [("saturation", True)] * 2 and np.array_equal(left_out(readings), counts == 0.9 * AIR)


def test_a_saturated_flat_field_is_restored_from_another_channel():
    true_counts = noisy_counts()
    counts = [np.minimum(true_counts[0], 0.9 * AIR), true_counts[1]]
    (restored, _), found = run_corrections(scan_of(counts, flats=(0.9 * AIR, AIR)))
    assert found == [("saturation", True), ("saturated flat", True)]
    assert np.array_equal(restored.good, counts[0] < 0.9 * AIR)
    assert restored.data[restored.good] == pytest.approx(np.log(AIR / true_counts[0])[restored.good], abs=5e-3)


def test_saturated_readings_count_as_air_beside_a_flat_field_that_stays_saturated():
    counts = np.minimum(noisy_counts()[:1], 0.9 * AIR)
    counts[0, :, 35] *= 0.7
    (readings,), found = run_corrections(scan_of(counts, flats=[0.9 * AIR]))
    assert found == [("saturation", False), ("bad cell", True), ("saturated flat", False)]
    assert np.flatnonzero(~readings.good.all(axis=0)).tolist() == [35]


def test_bad_flat_frames_are_taken_out_of_the_flat_field():
    counts = noisy_counts()[:1]
    scan = scan_of(counts, flats=[0.8 * AIR])
    scan = scan.with_readings([dataclasses.replace(scan.readings[0], flat_error=np.full((1, BINS), 0.8))])
    (readings,), found = run_corrections(scan)
    assert found == [("bad flat frame", True)]
    assert readings.data == pytest.approx(np.log(AIR / counts[0]), abs=1e-5) and readings.photons == pytest.approx(AIR)


@pytest.mark.parametrize(("keep_level", "level"), [(False, 1), (True, FALLING.mean())])
def test_drift_is_divided_out_view_by_view(keep_level, level):
    counts = add_noise(expected_counts()[:1] * FALLING)
    (readings,), found = run_corrections(scan_of(counts), keep_level=keep_level)
    assert found == [("drift", True)]
    assert readings.data == pytest.approx(np.log(AIR * FALLING / level / counts[0]), abs=1.5e-3)


@pytest.mark.parametrize("rise", [0.06, -0.03])
def test_a_dark_level_that_drifts_is_subtracted_and_not_taken_for_the_tube(rise):
    dark = np.round(AIR * rise * np.linspace(0, 1, VIEWS))[:, None]
    counts = add_noise(expected_counts()[:1])
    (readings,), found = run_corrections(scan_of(counts + dark))
    assert found == [("dark drift", True)]
    assert np.exp(-readings.data) == pytest.approx(counts[0] / AIR, abs=1.5e-3)


def test_a_sloping_shadow_at_the_ends_is_no_drift():
    sleeve = np.exp(-0.013 + 0.003 * np.abs(np.linspace(-1, 1, BINS)))
    assert run_corrections(scan_of(add_noise(expected_counts() * sleeve)))[1] == []


def test_drift_is_found_across_bad_cells_in_air():
    counts = add_noise(expected_counts()[:1] * FALLING)
    counts[0, :, [4, -5]] *= 1.3
    assert run_corrections(scan_of(counts))[1] == [("bad cell", True), ("drift", True)]


def test_negative_counts_keep_their_value_through_a_correction():
    counts = add_noise(expected_counts()[:1] * FALLING)
    scan = scan_of(counts)
    counts[0, 30, 45] = -3
    measured = dataclasses.replace(scan.readings[0], values=counts[0] / AIR, is_log=False)
    (readings,), found = run_corrections(scan.with_readings([measured.as_log(floor=0.5 / AIR)]))
    assert found == [("drift", True)]
    assert (readings.photons * readings.as_transmission().values)[30, 45] == pytest.approx(-3)


def test_the_spread_of_uneven_gains_is_at_least_halved():
    gains = np.random.default_rng(1).normal(1, 0.01, (2, 1, BINS))
    scan = scan_of(add_noise(expected_counts() * gains))
    readings, findings = correct.correct_faults(scan, Likelihood(scan))
    assert [finding.kind for finding in findings] == ["gains"] * 2
    for own, true_gains in zip(readings, gains, strict=True):
        assert np.std(own.photons / AIR - true_gains) < 0.005


def test_the_rough_shadow_of_centred_layers_is_not_taken_for_gains():
    radii = np.sort(np.random.default_rng(0).uniform(3, 55, 60))
    layers = [osp.Ellipse((0, 0), radius, (0, 0.3 * (-1) ** number)) for number, radius in enumerate(radii, start=1)]
    counts = add_noise(expected_counts(osp.Phantom(BODY.materials, layers)))
    assert run_corrections(scan_of(counts[:1]))[1] == []


def test_bands_of_rows_share_one_drift_and_name_cells_by_the_whole_detectors_rows(monkeypatch):
    rays = osp.cone_geometry(turn(VIEWS), **FAN, bins=BINS, bin_size=1.9, rows=6)
    cone = osp.SpectralModel(osp.image_space((16, 16, 2), 6.0), ["water"], [osp.Channel(rays, LOW)])
    counts = add_noise(np.repeat((expected_counts()[:1] * FALLING)[:, :, None], 6, axis=2))
    counts[0, :, 4, 35] *= 0.7
    scan = scan_of(counts, scanner=cone)
    monkeypatch.setattr(correct, "band_count", lambda readings, rows: 2)
    (readings,), findings = correct.correct_faults(scan, Likelihood(scan))
    assert [finding.kind for finding in findings] == ["drift", "bad cell"] and "bin 35 of row 4" in findings[1].text
    assert np.ptp(readings.photons, axis=1).max() == 0
    assert readings.photons[:, 0, :1] == pytest.approx(AIR * FALLING, rel=1.5e-3)
