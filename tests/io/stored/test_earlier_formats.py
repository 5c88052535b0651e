"""Files that a release wrote must open in every later one. Never regenerate them: add a folder per format."""

import contextlib
import shutil
from unittest import mock

import h5py
import numpy as np
import pytest
from helpers import DISC, ROOT, relative_error

import odl_spectral as osp
from odl_spectral._solvers.ncpd.iteration import NCPD
from odl_spectral._solvers.pdhg.iteration import PrimalDual
from odl_spectral._solvers.pwls.run import PWLS

STORED = ROOT / "tests" / "stored"


@pytest.fixture
def scan():
    """The scan of all stored results and checkpoints."""
    return osp.load_scan(STORED / "format1/scan.toml")


def resume(scan, checkpoint, folder, **options):
    """Continue a copy in `folder` of a stored checkpoint."""
    shutil.copytree(STORED / checkpoint, folder / "r.h5.checkpoint")
    return osp.reconstruct(scan, tolerance=0, output=folder / "r.h5", **options)


def read_stored(checkpoint, name):
    with h5py.File(STORED / checkpoint / "0.h5") as file:
        return file[name][...]


def counting_steps(solver):
    return mock.patch.object(solver, "step", autospec=True, side_effect=solver.step)


@contextlib.contextmanager
def images_before_each_step():
    """Yield a list that gets the default solver's images as they are before each of its steps."""
    seen = []
    step = PWLS.step

    def watched_step(solver):
        seen.append(solver.images.copy())
        step(solver)

    with mock.patch.object(PWLS, "step", watched_step):
        yield seen


def test_a_stored_scan_and_its_calibration_open(scan):
    assert scan.model.channels[0].calibration.scatter == 0.01
    assert relative_error(scan.model(osp.load_result(STORED / "format1/result.h5").basis), scan.data) < 0.01


def test_a_result_of_format_1_opens_whole():
    result = osp.load_result(STORED / "format1/result.h5")
    assert (result.method, result.iterations, result.converged) == ("preconditioned", 60, False)
    assert [material.name for material in result.materials] == ["water", "bone"]
    assert len(result.constraints) == 2
    assert result.history["iteration"].tolist() == [20, 30, 40, 50, 60]
    assert result.fit[1].noise > 0
    assert result.monochromatic(70, "HU").data[2, 4] == pytest.approx(0, abs=30)


def test_a_calibration_and_a_result_of_format_2_open_whole():
    first, _ = osp.load_calibration(STORED / "format2/calibration.toml")
    assert (first.object_scatter, first.low_shift, np.shape(first.cells)) == (((0.02, 30.0),), 0.5, (3, 4))
    result = osp.load_result(STORED / "format2/result.h5")
    assert result.provenance.scan_file.splitlines() == (STORED / "format1/scan.toml").read_text().splitlines()
    assert result.provenance.options["smoothing"] == 2
    assert "cap of 45" in result.provenance.warnings[-1]
    assert result.monochromatic(70, "HU").data[2, 4] == pytest.approx(0, abs=30)


def test_a_result_from_before_results_knew_their_scan_can_be_measured(scan):
    result = osp.load_result(STORED / "format2/result.h5")
    mask = np.zeros(result.space.shape, bool)
    mask[2:4, 3:6] = True
    with pytest.warns(osp.SpectralWarning, match="does not state its uncertainty"):
        water = osp.measure(scan, result, mask)["water"]
    assert abs(water.value - 1000) < 2 * water.error < 200


def test_a_calibration_and_a_result_of_format_3_open_whole(scan):
    """The folder is named after the format of its checkpoint."""
    first, _ = osp.load_calibration(STORED / "format4/calibration.toml")
    assert (first.blur, first.pile_up, first.deepest, np.shape(first.cells)) == (0.4, 0.1, 5.0, (5, 4))
    result = osp.load_result(STORED / "format4/result.h5")
    assert [finding.kind for finding in result.findings] == ["not converged"]
    assert result.history["epsilon"].size == 3
    assert result.fractions(["air", "water", "bone"])["water"].data[2, 4] == pytest.approx(1, abs=0.1)
    with pytest.raises(osp.InputError, match="not of this scan"):
        osp.measure(osp.Scan(scan.model, 1.1 * scan.data), result, result.basis[0].data > 0.5)


def test_a_calibration_of_format_4_opens_whole():
    first, second = osp.load_calibration(STORED / "format6/calibration.toml")
    assert (first.voltage_shift, first.aluminium, first.object_scatter) == (-1.5, 0.8, ((0.02, 30.0),))
    assert first.uncertainty == (("aluminium", (0.4, 0.0)), ("object_scatter at 30 mm", (0.001, 0.002)))
    assert second.uncertainty == (("aluminium", (0.3, 0.1)),)


def test_a_checkpoint_of_format_1_keeps_its_finished_slice(tmp_path, scan):
    result = resume(scan, "format1/finished", tmp_path, iterations=25)
    assert np.array_equal(result.basis.asarray(), read_stored("format1/finished", "result/basis"))


def test_a_checkpoint_of_the_first_default_solver_continues_from_its_images(tmp_path, scan):
    """Its images are turned over here, so that a run which ignored them would be seen to."""
    turned_over = read_stored("format1/interrupted", "state/array0")[:, ::-1]
    shutil.copytree(STORED / "format1/interrupted", tmp_path / "r.h5.checkpoint")
    with h5py.File(tmp_path / "r.h5.checkpoint" / "0.h5", "r+") as file:
        file["state/array0"][...] = turned_over
    with images_before_each_step() as seen:
        result = osp.reconstruct(scan, iterations=60, tolerance=0, output=tmp_path / "r.h5")
    assert np.array_equal(seen[0], turned_over)
    assert relative_error(result.basis, osp.reconstruct(scan, iterations=60, tolerance=0).basis) < 5e-2


def test_a_checkpoint_of_ncpd_resumes_where_it_stopped(tmp_path, scan):
    options = {"method": "ncpd", "gamma": 8.0, "iterations": 40}
    with counting_steps(NCPD) as step:
        result = resume(scan, "format1/interrupted-ncpd", tmp_path, **options)
    unbroken = osp.reconstruct(scan, tolerance=0, **options)
    assert step.call_count == 40 - 26
    assert relative_error(result.basis, unbroken.basis) < 1e-4
    assert result.history["cPD"] == pytest.approx(unbroken.history["cPD"], rel=1e-2, abs=1e-4)


@pytest.mark.parametrize(
    ("checkpoint", "options"),
    [
        ("format2/interrupted", {"iterations": 45, "smoothing": 2}),
        ("format2/interrupted-pilot", {"iterations": 60}),
        ("format3/interrupted", {"iterations": 45, "smoothing": 2}),
    ],
)
def test_a_checkpoint_of_an_earlier_automatic_method_continues_from_its_images(tmp_path, scan, checkpoint, options):
    with images_before_each_step() as seen:
        result = resume(scan, checkpoint, tmp_path, **options)
    stored = read_stored(checkpoint, "state/solver: images")
    finer = stored.shape[1] // seen[0].shape[1]
    on_todays_grid = stored.reshape(2, -1, finer, stored.shape[2] // finer, finer).mean(axis=(2, 4))
    assert seen[0] == pytest.approx(on_todays_grid, abs=1e-5)
    assert relative_error(result.basis, DISC.basis(result.space)) < 0.1


@pytest.mark.parametrize("checkpoint", ["format2/interrupted-bound", "format3/interrupted-bound"])
def test_a_checkpoint_under_a_given_bound_resumes_where_it_stopped(tmp_path, scan, checkpoint):
    options = {"gamma": 8.0, "iterations": 45}
    with counting_steps(PrimalDual) as step:
        result = resume(scan, checkpoint, tmp_path, **options)
    unbroken = osp.reconstruct(scan, tolerance=0, **options)
    assert step.call_count == 45 - 26
    assert relative_error(result.basis, unbroken.basis) < 1e-3


def test_a_checkpoint_of_format_4_resumes_at_its_last_round(tmp_path, scan):
    with images_before_each_step() as seen:
        result = resume(scan, "format4/interrupted", tmp_path, iterations=20)
    assert len(seen) == 20 - 10
    assert np.array_equal(seen[0], read_stored("format4/interrupted", "state/solver: images"))
    assert relative_error(result.basis, osp.load_result(STORED / "format4/result.h5").basis) < 0.02


def test_a_checkpoint_of_format_5_resumes_and_knows_its_fields(tmp_path, scan):
    with pytest.raises(osp.InputError, match="options: priors: smoothing"):
        resume(scan, "format5/interrupted", tmp_path / "other", iterations=20, smoothing=2)
    with counting_steps(PWLS) as step:
        result = resume(scan, "format5/interrupted", tmp_path, iterations=20)
    unbroken = osp.reconstruct(scan, iterations=20, tolerance=0)
    assert step.call_count == 20 - 10
    assert relative_error(result.basis, unbroken.basis) < 0.02
