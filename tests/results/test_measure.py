from unittest import mock

import cases
import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, likelihood_for, small_model, small_scan, turn, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main
from odl_spectral._results.measure import measure_all
from odl_spectral._solvers.pwls.run import PWLS
from odl_spectral._statistics.cramer_rao import cramer_rao_bound

REGIONS = [osp.Ellipse((15, 8), 7, [1]), osp.Ellipse((-15, -10), 9, [1])]


def scores(scans, phantom, masks, **options):
    """Each measurement's distance from the truth over its error, ``[scan, mask, material]``."""
    found = []
    for scan in scans:
        truth = [
            1000 * m.density * x.data for m, x in zip(phantom.materials, phantom.basis(scan.model.space), strict=True)
        ]
        rows = [report.measurements for report in measure_all(scan, osp.reconstruct(scan, **options), masks)]
        found.append(
            [
                [(m.value - image[mask].mean()) / m.error for m, image in zip(row.values(), truth, strict=True)]
                for row, mask in zip(rows, masks, strict=True)
            ]
        )
    return np.array(found)


def is_honest(z):
    return np.mean(np.abs(z) < 2) >= 0.9 and 1 / 1.5 < np.sqrt(np.mean(z**2)) < 1.25


@pytest.mark.parametrize("options", [{}, {"method": "two-step"}, {"smoothing": 4}])
@pytest.mark.slow
def test_errors_cover_the_truth_and_are_near_the_real_error(options):
    model = small_model(40, 80)
    scans = (osp.simulate(model, DISC, photons=1e4, seed=seed, rays_per_cell=3) for seed in range(20))
    assert is_honest(scores(scans, DISC, [region.mask(model.space) for region in REGIONS], **options))


@pytest.mark.slow
def test_a_lesion_that_the_image_has_flattened_is_measured():
    model, lesion = small_model(48, 96), osp.Ellipse((-12, 10), 5, (-0.03, 0.02))
    phantom = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 40, (1, 0)), lesion])
    mask, shown, measured = lesion.mask(model.space), [], []
    truth = 1920 * phantom.basis(model.space)[1].data[mask].mean()
    for seed in range(10):
        scan = osp.simulate(model, phantom, photons=1e5, seed=seed, rays_per_cell=3)
        result = osp.reconstruct(scan, smoothing=4)
        shown.append(result.concentration("bone").data[mask].mean())
        measured.append(osp.measure(scan, result, mask)["bone"].value)
    assert np.mean(shown) < 0.7 * truth and np.mean(measured) == pytest.approx(truth, rel=0.2)


@pytest.mark.slow
def test_errors_are_honest_in_stacks_and_volumes():
    rays = osp.cone_geometry(turn(60), **FAN, bins=48, bin_size=3.5, rows=10)
    channels = [osp.Channel(rays, spectrum) for spectrum in (LOW, HIGH)]
    for model in (
        small_model(32, 60, slices=4),
        osp.SpectralModel(osp.image_space((32, 32, 4), 3.1), DISC.materials, channels),
    ):
        masks = [region.mask(model.space) & np.isin(range(4), rows) for region in REGIONS for rows in ([1], [2, 3])]
        scans = (osp.simulate(model, DISC, photons=2e4, seed=seed, rays_per_cell=2) for seed in range(6))
        assert is_honest(scores(scans, DISC, masks))


@pytest.mark.slow
def test_the_pixels_error_does_not_average_out_over_equal_slices():
    errors = []
    for slices in (None, 9):
        scan = osp.simulate(small_model(slices=slices), DISC, photons=1e9, rays_per_cell=3)
        errors.append(osp.measure(scan, osp.reconstruct(scan), REGIONS[0].mask(scan.model.space))["bone"].error)
    assert errors[1] > 0.6 * errors[0]


def test_a_converged_result_is_not_reconstructed_again(tmp_path):
    scan = small_scan()
    osp.reconstruct(scan, output=tmp_path / "r.h5")
    with mock.patch.object(PWLS, "step", side_effect=AssertionError):
        bone = osp.measure(scan, osp.load_result(tmp_path / "r.h5"), REGIONS[0].mask(scan.model.space))["bone"]
    assert bone.value == pytest.approx(0.6 * 1920, rel=0.03)


@pytest.mark.parametrize("slices", [None, 2])
def test_another_scan_on_the_same_grid_is_refused(tmp_path, slices):
    model = small_model(slices=slices)
    scan, mask = osp.simulate(model, DISC, photons=1e5), REGIONS[0].mask(model.space)
    result = osp.reconstruct(scan, output=tmp_path / "r.h5")
    softer = osp.SpectralModel(
        model.space,
        model.materials,
        [
            osp.Channel(model.channels[0].geometry, LOW),
            osp.Channel(model.channels[0].geometry, HIGH.filtered("Cu", 0.2)),
        ],
    )
    for other in (
        osp.simulate(model, DISC, photons=1e5, seed=1),
        osp.Scan(softer, [part.data for part in scan.data], photons=scan.photons),
    ):
        with pytest.raises(osp.InputError, match="not of this scan"):
            osp.measure(other, result, mask)
    osp.save_scan(scan, tmp_path / "s.toml")
    again, first = (
        osp.measure(own, result, mask)["bone"] for own in (osp.load_scan(tmp_path / "s.toml", "float64"), scan)
    )
    assert again.value == pytest.approx(first.value, rel=1e-3)


@pytest.mark.slow
def test_the_predicted_precision_is_the_scatter_of_an_unsmoothed_image():
    model = small_model(64, 120)
    mask, water = osp.Ellipse((0, 0), 5, [1]).mask(model.space), osp.Phantom(["water"], [osp.Ellipse((0, 0), 40, [1])])
    scans = [osp.simulate(model, water, photons=1e5, seed=seed) for seed in range(40)]
    means = [osp.reconstruct(scan, "two-step", cutoff=1).basis.asarray()[:, mask].mean(axis=1) for scan in scans]
    assert cramer_rao_bound(likelihood_for(scans[0])).errors(10) == pytest.approx(
        np.std(means, axis=0, ddof=1), rel=0.3
    )


@pytest.mark.slow
def test_a_material_that_the_data_cannot_determine_gets_a_warning_and_a_wide_error():
    rays = small_model(32, 60).channels[0].geometry
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 110, 140)]
    model = osp.SpectralModel(osp.image_space((32, 32), 3.1), ["water", "bone", cases.IODINE], channels)
    scan = osp.simulate(model, DISC, photons=3e3)
    with pytest.warns(osp.SpectralWarning, match="cannot determine.*'iodine'"):
        result = osp.reconstruct(scan)
    with pytest.warns(osp.SpectralWarning, match="cannot determine"):
        iodine = osp.measure(scan, result, REGIONS[0].mask(model.space))["iodine"]
    assert abs(iodine.value) < 2 * iodine.error and iodine.error > 10
    assert any("cannot determine" in message for message in result.provenance.warnings)


def test_the_command_prints_each_circle(tmp_path, capsys):
    path = write_scan(tmp_path)
    scan = osp.load_scan(path)
    result = osp.reconstruct(scan, output=tmp_path / "r.h5")
    assert main(["measure", str(path), str(tmp_path / "r.h5"), "--circle", "-15,-10,9", "--circle", "15,8,7"]) == 0
    lines, expected = (
        capsys.readouterr().out.splitlines(),
        osp.measure(scan, result, REGIONS[0].mask(result.space))["bone"],
    )
    assert lines[0].startswith("circle -15,-10,9") and lines[5].split()[::2] == ["bone:", "±", "mg/ml"]
    assert list(map(float, lines[5].split()[1::2])) == pytest.approx([expected.value, expected.error], rel=0.05)
    for circle, message in (("1,2", "give X,Y,R"), ("900,0,3", "no pixel")):
        assert (
            main(["measure", str(path), str(tmp_path / "r.h5"), "--circle", circle]) == 2
            and message in capsys.readouterr().err
        )


def test_a_wrong_mask_or_result_is_named():
    scan = small_scan()
    result = osp.reconstruct(scan, "two-step")
    for mask, message in (
        (np.ones((3, 3)), "24 x 24 booleans"),
        (np.zeros((24, 24)), "no pixels"),
        (np.ones((24, 24)), "outside the scanned"),
    ):
        with pytest.raises(osp.InputError, match=message):
            osp.measure(scan, result, mask)
    with pytest.raises(osp.InputError, match="not of this scan"):
        osp.measure(small_scan(pixels=20), result, np.ones((20, 20)))
