"""Calibrating on mixes and inserts, and the errors that `measure` then gives."""

import dataclasses
import functools

import numpy as np
import pytest
from helpers import FAN, public_data, turn
from real_scans import DENSE_BONE, SPECK, SURROUNDINGS, TUBES, load_quail, rim_over_centre
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._calibration.named.sketch import make_sketch
from odl_spectral._cli.main import main
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._statistics.likelihood import Likelihood

E = osp.Ellipse
MATERIALS = ["water", "bone"]
WATER = E((2, -1), (42, 36), (1, 0))
INSERT = E((17, 8), 10, (-0.4, 0.4))
BODY = osp.Phantom(MATERIALS, [WATER, INSERT])
TRUTH = 0.4 * 1920  # mg/ml of bone


def scanner(voltages=(80, 140), aluminium=3.0, angles=None, **detector):
    channels = [
        osp.Channel(
            osp.fan_geometry(own, **FAN, bins=96, bin_size=1.7, **detector),
            osp.Spectrum.tube(kvp, filters={"Al": aluminium}),
        )
        for kvp, own in zip(voltages, angles or [turn(96)] * 2, strict=True)
    ]
    return osp.SpectralModel(osp.image_space((64, 64), 1.6), MATERIALS, channels)


@functools.cache
def misstated_scan(phantom=BODY):
    real = osp.simulate(scanner((77, 143), 5.0), phantom, photons=1e6, rays_per_cell=3)
    return osp.Scan(scanner(), real.data.asarray(), photons=real.photons)


def with_calibrations(scan, calibrations):
    pairs = zip(scan.model.channels, calibrations, strict=True)
    channels = [dataclasses.replace(channel, calibration=calibration) for channel, calibration in pairs]
    return osp.Scan(osp.SpectralModel(scan.model.space, MATERIALS, channels), scan.data.asarray(), photons=scan.photons)


def bone_in_insert(fitted, scan=None):
    """Measure the insert of a scan, by default the misstated one, under the calibration of another."""
    scan = with_calibrations(scan or misstated_scan(), [channel.calibration for channel in fitted.model.channels])
    return osp.measure(scan, osp.reconstruct(scan), INSERT.mask(scan.model.space, margin=3))["bone"]


@functools.cache
def by_water_alone():
    return bone_in_insert(osp.calibrate(misstated_scan(), made_of=["water"]))


def test_after_one_name_the_truth_lies_within_errors_that_are_mostly_the_calibrations():
    bone = by_water_alone()
    assert abs(bone.value - TRUTH) < 2 * bone.error < 0.12 * TRUTH
    assert bone.error > 2 * bone.statistical


@pytest.mark.slow
def test_bones_too_thin_to_have_a_flat_part_narrow_the_errors():
    spots = [E((24 * np.cos(angle), 20 * np.sin(angle)), (1.0, 5.0), (-0.7, 0.7), angle=angle) for angle in turn(7)]
    bone = bone_in_insert(osp.calibrate(misstated_scan(osp.Phantom(MATERIALS, [WATER, *spots])), made_of=MATERIALS))
    assert abs(bone.value - TRUTH) < 2 * bone.error < 2 * 0.8 * by_water_alone().error


@pytest.mark.slow
def test_inserts_of_known_concentration_make_bone_right_to_two_per_cent():
    calcium = osp.Material("calcium 200", fractions={"H2O": 0.84, "Ca": 0.16}, density=1.25)
    dense = osp.Material("calcium 500", fractions={"H2O": 0.68, "Ca": 0.32}, density=1.55)
    inserts = [E((20, 0), 9, (-1, 1, 0)), E((-18, 8), 9, (-1, 0, 1))]
    phantom = osp.Phantom(["water", calcium, dense], [E((0, 0), 40, (1, 0, 0)), *inserts])
    bone = bone_in_insert(osp.calibrate(misstated_scan(phantom), made_of=["water", calcium, dense]))
    assert abs(bone.value - TRUTH) < 2 * bone.error < 0.025 * TRUTH


@pytest.mark.slow
def test_iodine_is_not_taken_for_the_bone_that_was_named():
    iodine = osp.Material("iodine", density=0.01)
    phantom = osp.Phantom(["water", iodine], [E((2, -1), (42, 36), (1, 0)), E((-15, 5), 10, (0, 1.5))])
    with pytest.warns(osp.SpectralWarning, match="no region of 'bone'"):
        fitted = osp.calibrate(misstated_scan(phantom), made_of=MATERIALS)
    bone = bone_in_insert(fitted)
    assert abs(bone.value - TRUTH) < 2 * bone.error


@pytest.mark.slow
def test_a_floor_is_found_as_a_floor():
    scan = osp.simulate(scanner(), BODY, photons=1e6, rays_per_cell=3)
    floored = osp.Scan(scan.model, -np.log((np.exp(-scan.data.asarray()) + 0.05) / 1.05))
    for channel in osp.calibrate(floored, made_of=MATERIALS).model.channels:
        assert channel.calibration.scatter == pytest.approx(0.05, abs=0.012)


def test_a_scan_of_air_has_no_bulk():
    with pytest.raises(osp.InputError, match="no flat region that could be 'water'"):
        osp.calibrate(osp.Scan(scanner(), scanner().range.zero()), made_of=["water"])


@pytest.mark.parametrize("pattern", ["switching", "short"])
def test_the_sketch_puts_channels_with_other_views_on_the_same_lines(pattern):
    model = scanner((80, 80), angles=list(osp.scan_angles(pattern, 240, fan_angle=0.4)), offset=0.6)
    low, high = make_sketch(Likelihood(array_scan_of(osp.simulate(model, BODY, rays_per_cell=3))).scan).data
    assert np.quantile(np.abs(low - high), 0.8) < 0.002 * low.max()


@pytest.mark.parametrize(
    ("term", "error"), [("aluminium", 0.2), ("voltage_shift", 0.5), ("scatter", 0.002), ("air_level", 0.003)]
)
def test_the_error_that_a_term_adds_is_what_that_much_of_it_does_to_the_value(term, error):
    scan = osp.simulate(scanner(), BODY, photons=1e7, rays_per_cell=3)

    def bone(amount):
        uncertain = osp.Calibration(energy=50.0, uncertainty={term: [error]}, **{term: amount})
        calibrated = with_calibrations(scan, [uncertain, osp.Calibration(energy=65.0, uncertainty={"tilt": [0.0]})])
        result = osp.reconstruct(calibrated, corrections=False)
        return osp.measure(calibrated, result, INSERT.mask(scan.model.space, margin=3))["bone"]

    before = bone(0.0)
    added = (before.error**2 - before.statistical**2) ** 0.5
    assert added == pytest.approx(abs(bone(error).value - before.value), rel=0.15)


def test_channels_that_were_fitted_alone_do_not_share_their_errors():
    scan = osp.simulate(scanner(), BODY, photons=1e7, rays_per_cell=3)

    def error(*rows):
        own = with_calibrations(scan, [osp.Calibration(energy=50.0, uncertainty={"aluminium": row}) for row in rows])
        return osp.measure(own, osp.reconstruct(own), INSERT.mask(scan.model.space, margin=3))["bone"].error

    alone = error([0.5], [0.5])
    assert alone == pytest.approx(error([0.5, 0.0], [0.0, 0.5]))
    assert alone > 2 * error([0.5, 0.0], [0.5, 0.0])


@pytest.mark.slow
def test_an_object_that_is_too_wide_to_calibrate_on_is_doubted():
    scan = osp.simulate(scanner(), osp.Phantom(MATERIALS, [E((0, 0), 70, (1, 0))]), photons=1e6)
    with pytest.warns(osp.SpectralWarning) as heard:
        osp.calibrate(scan, made_of=["water"])
    assert any("wider than the scanned circle" in str(warning.message) for warning in heard)


def measure_by_command(scan, folder, capsys):
    osp.save_scan(scan, folder / "scan.toml")
    osp.reconstruct(scan, output=folder / "result.h5")
    assert main(["measure", str(folder / "scan.toml"), str(folder / "result.h5"), "--circle", "17,8,7"]) == 0
    return capsys.readouterr().out


def test_the_command_says_what_a_millimetre_of_aluminium_would_do(tmp_path, capsys):
    real = osp.simulate(scanner(aluminium=4.0), BODY, photons=1e7, rays_per_cell=3)
    printed = measure_by_command(osp.Scan(scanner(), real.data.asarray(), photons=real.photons), tmp_path, capsys)
    value = float(printed.split("bone: ")[1].split()[0])
    shift = float(printed.split(" mg/ml of bone")[0].split()[-1])
    assert value + shift == pytest.approx(TRUTH, abs=0.2 * abs(shift))


def test_the_command_says_what_would_narrow_a_calibrations_errors(tmp_path, capsys):
    printed = measure_by_command(osp.calibrate(misstated_scan(), made_of=["water"]), tmp_path, capsys)
    assert "inserts of known concentration" in printed and "aluminium" not in printed


def test_a_measurement_of_two_numbers_is_all_statistical():
    assert osp.Measurement(4.9, 0.2).statistical == 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_the_real_quails_muscle_has_no_specks_and_its_bones_read_alike_from_other_voltages():
    folder = public_data("quail")
    result = osp.reconstruct(osp.calibrate(load_quail(folder, TUBES), made_of=["soft tissue"]))
    bone = result.concentration("bone").data
    is_soft = np.abs(ndimage.gaussian_filter(result.monochromatic(50, "HU").data, 1) - 50) < 150
    is_speck = np.abs(bone - ndimage.median_filter(bone, SURROUNDINGS)) > SPECK
    muscle = ndimage.binary_erosion(is_soft, iterations=SURROUNDINGS // 2)
    assert is_speck[muscle].mean() < 0.01
    as_named = 1000 * (osp.Material("soft tissue").attenuation(70) / osp.Material("water").attenuation(70) - 1)
    assert np.median(result.monochromatic(70, "HU").data[muscle]) == pytest.approx(as_named, abs=12)

    bones = ndimage.binary_dilation(bone > DENSE_BONE, iterations=2)
    scans = [osp.calibrate(load_quail(folder, pair), made_of=["soft tissue", "bone"]) for pair in ((50, 80), (80, 120))]
    soft, hard = (osp.measure(scan, osp.reconstruct(scan), bones)["bone"] for scan in scans)
    assert abs(soft.value - hard.value) < 2 * np.hypot(soft.error, hard.error) < 0.15 * hard.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_a_calibration_on_one_real_disc_makes_another_flat():
    assert np.abs(list(rim_over_centre(public_data("htc2022")).values())).max() < 0.015
