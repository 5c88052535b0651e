"""Files that a release wrote must open in every later one. Never regenerate them: add a folder per format."""

import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from helpers import DISC, relative_error

import odl_spectral as osp
from odl_spectral._solvers.ncpd.iteration import NCPD
from odl_spectral._solvers.pdhg.iteration import PrimalDual
from odl_spectral._solvers.pwls.run import PWLS

STORED = Path(__file__).parent.parent / "stored" / "format1"


def test_a_stored_scan_and_its_calibration_open():
    scan = osp.load_scan(STORED / "scan.toml")
    assert scan.model.channels[0].calibration.scatter == 0.01
    assert relative_error(scan.model(osp.load_result(STORED / "result.h5").basis), scan.data) < 0.01


def test_a_stored_result_opens_whole():
    result = osp.load_result(STORED / "result.h5")
    assert (result.method, result.iterations, result.converged) == ("preconditioned", 60, False)
    assert [material.name for material in result.materials] == ["water", "bone"] and len(result.constraints) == 2
    assert result.history["iteration"].tolist() == [20, 30, 40, 50, 60] and result.fit[1].noise > 0
    assert result.monochromatic(70, "HU").data[2, 4] == pytest.approx(0, abs=30)


def resumed(folder, name, **options):
    shutil.copytree(STORED / name, folder / "r.h5.checkpoint")
    return osp.reconstruct(osp.load_scan(STORED / "scan.toml"), tolerance=0, output=folder / "r.h5", **options)


def test_a_stored_checkpoint_of_the_default_solver_continues_from_its_images(tmp_path):
    """Its images are turned over here, so that a run which ignored them would be seen to."""
    shutil.copytree(STORED / "interrupted", tmp_path / "r.h5.checkpoint")
    with h5py.File(tmp_path / "r.h5.checkpoint" / "0.h5", "r+") as file:
        file["state/array0"][...] = stored = file["state/array0"][...][:, ::-1]
    scan, first = osp.load_scan(STORED / "scan.toml"), []
    step = PWLS.step
    with mock.patch.object(PWLS, "step", lambda self: first.append(self.images.copy()) or step(self)):
        result = osp.reconstruct(scan, iterations=60, tolerance=0, output=tmp_path / "r.h5")
    assert np.array_equal(first[0], stored)
    assert relative_error(result.basis, osp.reconstruct(scan, iterations=60, tolerance=0).basis) < 5e-2


def test_a_stored_checkpoint_of_ncpd_resumes_where_it_stopped(tmp_path):
    options = {"method": "ncpd", "gamma": 8.0, "iterations": 40}
    with mock.patch.object(NCPD, "step", autospec=True, side_effect=NCPD.step) as step:
        result = resumed(tmp_path, "interrupted-ncpd", **options)
    unbroken = osp.reconstruct(osp.load_scan(STORED / "scan.toml"), tolerance=0, **options)
    assert step.call_count == 40 - 26 and relative_error(result.basis, unbroken.basis) < 1e-4
    assert result.history["cPD"] == pytest.approx(unbroken.history["cPD"], rel=1e-2, abs=1e-4)


def test_a_stored_checkpoint_keeps_its_finished_slice(tmp_path):
    with h5py.File(STORED / "finished" / "0.h5") as file:
        assert np.array_equal(resumed(tmp_path, "finished", iterations=25).basis.asarray(), file["result/basis"])


SECOND = STORED.parent / "format2"


def test_a_calibration_and_a_result_of_format_2_open_whole():
    first, _ = osp.load_calibration(SECOND / "calibration.toml")
    assert (first.object_scatter, first.low_shift, np.shape(first.cells)) == (((0.02, 30.0),), 0.5, (3, 4))
    result = osp.load_result(SECOND / "result.h5")
    assert result.provenance.scan_file.splitlines() == (STORED / "scan.toml").read_text().splitlines()
    assert result.provenance.options["smoothing"] == 2 and "cap of 45" in result.provenance.warnings[-1]
    assert result.monochromatic(70, "HU").data[2, 4] == pytest.approx(0, abs=30)


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("format2/interrupted", {"iterations": 45, "smoothing": 2}),
        ("format2/interrupted-pilot", {"iterations": 60}),
        ("format3/interrupted", {"iterations": 45, "smoothing": 2}),
    ],
)
def test_a_checkpoint_of_an_earlier_automatic_method_continues_from_its_images(tmp_path, folder, options):
    first, step = [], PWLS.step
    with mock.patch.object(PWLS, "step", lambda self: first.append(self.images.copy()) or step(self)):
        result = resumed(tmp_path, STORED.parent / folder, **options)
    with h5py.File(STORED.parent / folder / "0.h5") as file:
        stored = file["state/solver: images"][...]
    finer = stored.shape[1] // first[0].shape[1]
    assert first[0] == pytest.approx(
        stored.reshape(2, -1, finer, stored.shape[2] // finer, finer).mean(axis=(2, 4)), abs=1e-5
    )
    assert relative_error(result.basis, DISC.basis(result.space)) < 0.1


@pytest.mark.parametrize("folder", ["format2/interrupted-bound", "format3/interrupted-bound"])
def test_a_checkpoint_under_a_given_bound_resumes_where_it_stopped(tmp_path, folder):
    options = {"gamma": 8.0, "iterations": 45}
    with mock.patch.object(PrimalDual, "step", autospec=True, side_effect=PrimalDual.step) as step:
        result = resumed(tmp_path, STORED.parent / folder, **options)
    unbroken = osp.reconstruct(osp.load_scan(STORED / "scan.toml"), tolerance=0, **options)
    assert step.call_count == 45 - 26 and relative_error(result.basis, unbroken.basis) < 1e-3


def test_a_result_from_before_results_knew_their_scan_can_be_measured():
    scan, result = osp.load_scan(STORED / "scan.toml"), osp.load_result(SECOND / "result.h5")
    mask = np.zeros(result.space.shape, bool)
    mask[2:4, 3:6] = True
    water = osp.measure(scan, result, mask)["water"]
    assert abs(water.value - 1000) < 2 * water.error < 200


FOURTH = STORED.parent / "format4"


def test_a_result_and_a_calibration_of_format_3_open_whole():
    result, (first, _) = osp.load_result(FOURTH / "result.h5"), osp.load_calibration(FOURTH / "calibration.toml")
    assert [finding.kind for finding in result.findings] == ["not converged"] and result.history["epsilon"].size == 3
    assert result.fractions(["air", "water", "bone"])["water"].data[2, 4] == pytest.approx(1, abs=0.1)
    assert (first.blur, first.pile_up, first.deepest, np.shape(first.cells)) == (0.4, 0.1, 5.0, (5, 4))
    with pytest.raises(osp.InputError, match="not of this scan"):
        scan = osp.load_scan(STORED / "scan.toml")
        osp.measure(osp.Scan(scan.model, 1.1 * scan.data), result, result.basis[0].data > 0.5)


def test_a_checkpoint_of_format_4_resumes_at_its_last_round(tmp_path):
    seen, step = [], PWLS.step
    with mock.patch.object(PWLS, "step", lambda self: seen.append(self.images.copy()) or step(self)):
        result = resumed(tmp_path, FOURTH / "interrupted", iterations=20)
    with h5py.File(FOURTH / "interrupted" / "0.h5") as file:
        assert len(seen) == 20 - 10 and np.array_equal(seen[0], file["state/solver: images"])
    assert relative_error(result.basis, osp.load_result(FOURTH / "result.h5").basis) < 0.02


def test_a_checkpoint_of_format_5_resumes_and_knows_its_fields(tmp_path):
    scan, folder = osp.load_scan(STORED / "scan.toml"), STORED.parent / "format5" / "interrupted"
    with pytest.raises(osp.InputError, match="options: priors: smoothing"):
        resumed(tmp_path / "other", folder, iterations=20, smoothing=2)
    with mock.patch.object(PWLS, "step", autospec=True, side_effect=PWLS.step) as step:
        result = resumed(tmp_path, folder, iterations=20)
    unbroken = osp.reconstruct(scan, iterations=20, tolerance=0)
    assert step.call_count == 20 - 10 and relative_error(result.basis, unbroken.basis) < 0.02
