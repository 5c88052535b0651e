"""Files that a release wrote must open in every later one. Never regenerate them: add a folder per format."""

import shutil
from pathlib import Path

import pytest
from helpers import relative_error

import odl_spectral as osp

STORED = Path(__file__).parent / "stored" / "format1"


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


def test_a_stored_checkpoint_resumes(tmp_path):
    shutil.copytree(STORED / "interrupted", tmp_path / "r.h5.checkpoint")
    result = osp.reconstruct(osp.load_scan(STORED / "scan.toml"), iterations=60, tolerance=0, output=tmp_path / "r.h5")
    assert relative_error(result.basis, osp.load_result(STORED / "result.h5").basis) < 1e-2
