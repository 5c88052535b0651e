import cases
import numpy as np
import pytest
from helpers import DISC, likelihood_for, small_model, small_scan, small_stack, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main
from odl_spectral._model.information import precision
from odl_spectral._pipeline.measurement import measure_all

REGIONS = [osp.Ellipse((15, 8), 7, [1]), osp.Ellipse((-15, -10), 9, [1])]


@pytest.mark.parametrize("method", ["preconditioned", "two-step"])
def test_errors_cover_the_truth_and_are_near_the_real_scatter(method):
    model = small_model(40, 80)
    masks, found = [region.mask(model.space) for region in REGIONS], []
    for seed in range(20):
        scan = osp.simulate(model, DISC, photons=1e4, seed=seed)
        found.append(
            [
                [(m.value, m.error) for m in row.values()]
                for row in measure_all(scan, osp.reconstruct(scan, method), masks)
            ]
        )
    values, errors = np.moveaxis(found, -1, 0)
    assert np.mean(np.abs(values - [[400, 0.6 * 1920], [1000, 0]]) < 2 * errors) > 0.88
    assert np.median(errors.mean(axis=0) / values.std(axis=0, ddof=1)) < 2


def test_a_value_is_the_images_mean_and_slices_add_up_independently():
    stack = small_stack()
    result, mask = osp.reconstruct(stack), REGIONS[0].mask(stack.model.space)
    whole = osp.measure(stack, result, mask)["bone"]
    parts = [osp.measure(stack.slice(row), result.slice(row), mask[..., row])["bone"] for row in range(3)]
    assert whole.value == pytest.approx(result.concentration("bone").data[mask].mean(), rel=1e-5)
    assert whole.error == pytest.approx(np.linalg.norm([part.error for part in parts]) / 3)


def test_the_predicted_precision_is_the_scatter_of_an_unsmoothed_image():
    model = small_model(64, 120)
    mask, water = osp.Ellipse((0, 0), 5, [1]).mask(model.space), osp.Phantom(["water"], [osp.Ellipse((0, 0), 40, [1])])
    scans = [osp.simulate(model, water, photons=1e5, seed=seed) for seed in range(40)]
    means = [osp.reconstruct(scan, "two-step", cutoff=1).basis.asarray()[:, mask].mean(axis=1) for scan in scans]
    assert precision(likelihood_for(scans[0])).errors(10) == pytest.approx(np.std(means, axis=0, ddof=1), rel=0.3)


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
