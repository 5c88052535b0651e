"""Faults of a detector, put into counts, and the images against those of the clean scan."""

import functools
import warnings

import fault_cases
import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, likelihood_for, public_data, turn

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._preprocess.faults.correct import correct_faults

E = osp.Ellipse
BODY = osp.Phantom(["water", "bone"], [E((3, -2), (40, 33), (1, 0)), E((16, 8), 8, (-0.6, 0.6))])
AIR = 60000.0


@functools.cache
def model(rows=None):
    rays = osp.fan_geometry(turn(120), **FAN, bins=128, bin_size=1.25)
    space = osp.image_space((64, 64, rows) if rows else (64, 64), 1.6)
    return osp.SpectralModel(space, ["water", "bone"], [osp.Channel(rays, spectrum) for spectrum in (LOW, HIGH)])


def counts(phantom=BODY):
    """With the noise of sixteen times as many photons."""
    scan = osp.simulate(model(), phantom, photons=16 * AIR)
    return np.round(AIR * np.exp(-scan.data.asarray().astype(float)))


def solve(readings, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = osp.reconstruct(osp.Scan(model(), list(np.log(AIR / readings)), photons=[AIR] * 2), **options)
    return result, " ".join(str(warning.message) for warning in heard)


@functools.cache
def clean():
    return solve(counts())[0]


def worst_change(result):
    flat = BODY.ellipses[0].mask(result.space, margin=5) & ~BODY.ellipses[1].mask(result.space, margin=-5)
    return np.abs((result.monochromatic(70, "HU") - clean().monochromatic(70, "HU")).data[flat]).max()


def hot(readings):
    readings[0, :, 45] *= 1.2


def weak(readings):
    readings[1, :, 80] *= 0.9


def stuck(readings):
    readings[:, :, 50] = 9000


def gap(readings):
    readings[:, :, 40:42] = 65535


def zingers(readings):
    readings[0][np.random.default_rng(0).random(readings[0].shape) < 2e-3] *= 3


def drift(readings):
    readings[0] *= np.linspace(1, 0.96, len(readings[0]))[:, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [(hot, "hot"), (weak, "weak"), (stuck, "stuck"), (gap, "gaps"), (zingers, "zingers"), (drift, "tube")],
)
def test_a_fault_is_corrected_reported_and_stored(fault, words, tmp_path):
    readings = counts()
    fault(readings)
    result, heard = solve(readings)
    assert worst_change(solve(readings, corrections=False)[0]) > 2 * worst_change(result)
    assert worst_change(result) < 8 and words in heard
    osp.save_result(result, tmp_path / "r.h5")
    assert words in " ".join(osp.load_result(tmp_path / "r.h5").corrections)


@pytest.mark.slow
def test_the_rings_of_uneven_gains_fade():
    readings = counts() * np.random.default_rng(1).normal(1, 0.01, (2, 1, 128))
    result, heard = solve(readings)
    assert "gains" in heard and worst_change(result) < 0.15 * worst_change(solve(readings, corrections=False)[0])


@pytest.mark.parametrize(
    "ellipses",
    [BODY.ellipses, [E((0, 0), 40, (0, 1)), E((0, 0), 38, (0, -1))], [E((0, 0), 40, (1, 0)), E((0, 0), 2, (-1, 1))]],
    ids=["body", "tube", "rod"],
)
def test_a_clean_scan_is_left_as_it_is(ellipses):
    readings = counts(osp.Phantom(["water", "bone"], ellipses))
    on, _ = solve(readings, method="two-step", corrections=True)
    off, _ = solve(readings, method="two-step", corrections=False)
    assert not on.corrections and on.basis == off.basis


@pytest.mark.slow
def test_each_slice_of_a_stack_has_its_own_bad_cells():
    readings = np.stack([counts()] * 2, axis=2)
    readings[0, :, 1, 45] *= 1.3
    with pytest.warns(osp.SpectralWarning, match="slice 1: .*hot"):
        result = osp.reconstruct(osp.Scan(model(2), list(np.log(AIR / readings)), photons=[AIR] * 2))
    assert not result.slice(0).corrections and worst_change(result.slice(1)) < 8


@pytest.mark.slow
def test_a_hot_cell_of_a_cone_beam_is_left_out():
    rays = osp.cone_geometry(turn(60), **FAN, bins=48, bin_size=3.4, rows=18, row_size=3.4)
    cone = osp.SpectralModel(osp.image_space((24, 24, 8), 4.2), ["water"], [osp.Channel(rays, LOW)])
    x, y, z = cone.space.meshgrid
    data = osp.simulate(cone, [np.exp(-((((x - 4) ** 2 + y**2) / 900) ** 2) - z**2 / 200)], photons=1e6).data.asarray()
    healthy = osp.reconstruct(osp.Scan(cone, data.copy(), photons=[1e6]))
    data[0, :, 5, 15] -= 0.4
    with pytest.warns(osp.SpectralWarning, match="hot"):
        result = osp.reconstruct(osp.Scan(cone, data, photons=[1e6]))
    assert np.abs((result.basis - healthy.basis).asarray()).max() < 0.02


def kinds_in(scan):
    return {finding.kind for finding in correct_faults(array_scan_of(scan), likelihood_for(scan))[1]}


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 20, 40])
def test_objects_that_look_like_faults_are_left_alone(first):
    assert [seed for seed in range(first, first + 20) if kinds_in(fault_cases.Case(seed).scan())] == []


@pytest.mark.slow
@pytest.mark.parametrize("fault", fault_cases.FAULTS)
def test_a_fault_is_found_beside_such_objects(fault):
    kind = {"zingers": "zinger", "drift": "drift", "gains": "gains", "lost view": "lost view"}.get(fault, "bad cell")
    assert all(kind in kinds_in(fault_cases.Case(seed).scan(fault)) for seed in (1, 5, 12, 18))


@pytest.mark.parametrize("radius", [0.3, 1.0])
def test_a_steel_wire_on_the_axis_stays(radius):
    phantom = osp.Phantom(["water", "iron"], [E((3, -2), 38, (1, 0)), E((0, 0), radius, (-1, 1))])
    assert not kinds_in(osp.simulate(model(), phantom, photons=1e5))


@pytest.mark.slow
def test_a_cell_on_the_axis_is_corrected_if_one_channel_has_it_and_otherwise_only_suspected():
    readings = counts()
    readings[0, :, 64] *= 0.5
    assert solve(readings, method="two-step")[0].corrections
    readings[:, :, 64] = 1 + np.arange(120) % 2
    (finding, *_) = solve(readings, method="two-step")[0].findings
    assert (finding.kind, finding.is_corrected) == ("bad cell", False) and "mask" in finding.text


def test_bad_cells_are_found_before_they_are_binned():
    readings = counts()
    readings[:, :, [21, 50, 83]] = 9000
    result = solve(readings, bin=2)[0]
    clean = solve(counts(), bin=2)[0]
    assert {f.kind for f in result.findings} == {"bad cell"} and result.corrections
    assert np.abs((result.monochromatic(70, "HU") - clean.monochromatic(70, "HU")).data[10:22, 10:22]).mean() < 3


def test_counts_that_are_clipped_with_their_flat_field_are_named():
    clipped = np.minimum(np.random.default_rng(0).poisson(counts()), 0.9 * AIR)
    scan = osp.Scan(model(), list(np.log(0.9 * AIR / clipped)), photons=[0.9 * AIR] * 2)
    assert "saturated flat" in kinds_in(scan)
    noiseless = np.round(AIR * np.exp(-osp.simulate(model(), BODY).data.asarray()))
    assert not kinds_in(osp.Scan(model(), list(np.log(AIR / noiseless)), photons=[AIR] * 2))


def test_gains_that_a_calibration_explains_are_not_corrected_again():
    terms = np.random.default_rng(0).normal(0, [[0.03], [0], [0.02]], (3, 128))
    calibration = osp.Calibration(energy=60.0, cells=tuple(terms))
    channels = [osp.Channel(c.geometry, c.spectrum, calibration=calibration) for c in model().channels]
    scan = osp.simulate(osp.SpectralModel(model().space, ["water", "bone"], channels), BODY, photons=1e6)
    assert not kinds_in(scan) and "gains" in kinds_in(osp.Scan(model(), scan.data.asarray(), photons=scan.photons))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_the_wire_of_a_real_fuse_is_whole():
    scan = osp.load_scan(public_data("fuse") / "scan.toml")
    (channel,), _ = correct_faults(array_scan_of(scan), likelihood_for(scan))
    on_the_axis = channel.good[:, 160:190, 54:60].any(axis=0)  # where the wire crosses it
    assert on_the_axis.mean() > 0.98 and channel.good.mean() > 0.99  # half of the readings are saturated air

    def contrast(readings):
        profiles = readings.data[:, 160:190].mean(axis=0)
        return profiles[:, 54:60].max(axis=1) - np.median(profiles[:, 45:70], axis=1)

    assert (contrast(channel) > 0.85 * contrast(array_scan_of(scan).readings[0])).all()
