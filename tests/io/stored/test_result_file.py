"""Results as HDF5 files."""

import os
import pickle

import h5py
import numpy as np
import pytest
from helpers import flat, small_scan, small_stack, write_scan

import odl_spectral as osp


@pytest.fixture(scope="module")
def result():
    return osp.reconstruct(small_scan(), "two-step")


def assert_same_run(copy, original):
    assert copy.constraints == original.constraints
    assert list(copy.history) == list(original.history)
    assert all(np.array_equal(copy.history[name], values) for name, values in original.history.items())


@pytest.mark.parametrize(
    ("build", "method"), [(small_scan, "ncpd"), (small_scan, "two-step"), (small_stack, "preconditioned")]
)
def test_a_result_comes_back_whole_from_a_file_and_a_pickle(tmp_path, build, method):
    scan = build()
    options = {} if method == "two-step" else {"iterations": 30, "tolerance": 0}
    result = osp.reconstruct(scan, method, **options)
    osp.save_result(result, tmp_path / "r.h5")
    for copy in (osp.load_result(tmp_path / "r.h5"), pickle.loads(pickle.dumps(result))):
        assert copy.basis in scan.model.domain
        assert copy.basis == result.basis
        for name in ("materials", "method", "iterations", "converged", "fit", "slices"):
            assert getattr(copy, name) == getattr(result, name)
        if result.slices:
            assert_same_run(copy.slice(1), result.slice(1))
        else:
            assert_same_run(copy, result)


def test_results_are_not_overwritten_and_foreign_files_are_refused(tmp_path, result):
    path = tmp_path / "r.h5"
    osp.save_result(result, path)
    with pytest.raises(osp.InputError, match="already exists"):
        osp.save_result(result, path)
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(osp.InputError, match="format 99.*upgrade"):
        osp.load_result(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(osp.InputError, match="damaged"):
        osp.load_result(path)


def test_a_failed_write_leaves_the_earlier_result_and_nothing_else(tmp_path, monkeypatch, result):
    osp.save_result(result, tmp_path / "r.h5")

    def disk_full(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(h5py.Group, "create_group", disk_full)
    with pytest.raises(osp.InputError, match="No space left"):
        osp.save_result(result, tmp_path / "r.h5", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]
    assert np.array_equal(flat(osp.load_result(tmp_path / "r.h5").basis), flat(result.basis))


def test_a_result_records_its_scan_file_options_and_warnings(tmp_path):
    path = write_scan(tmp_path)
    with pytest.warns(osp.SpectralWarning, match="cap of 25"):
        osp.reconstruct(osp.load_scan(path), iterations=25, tolerance=1e-9, smoothing=2, output=tmp_path / "r.h5")
    provenance = osp.load_result(tmp_path / "r.h5").provenance
    assert provenance.scan_file == path.read_text()
    assert provenance.options["smoothing"] == 2
    assert any("cap of 25" in warning for warning in provenance.warnings)


def test_images_that_stayed_on_disk_are_not_read_from_a_changed_file(tmp_path):
    osp.save_result(osp.reconstruct(small_stack(), "two-step"), tmp_path / "r.h5")
    loaded = osp.load_result(tmp_path / "r.h5")
    os.utime(tmp_path / "r.h5", (0, 0))
    with pytest.raises(osp.InputError, match="has changed"):
        loaded.slice(0)
