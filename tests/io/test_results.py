import pickle

import h5py
import numpy as np
import pytest
import tifffile
from helpers import flat, small_scan, small_stack, write_scan

import odl_spectral as osp
from odl_spectral._physics.materials import checked_materials
from odl_spectral._results import derived
from odl_spectral._results.record import Record
from odl_spectral._results.result import result_of


@pytest.mark.parametrize(
    ("build", "method"), [(small_scan, "ncpd"), (small_scan, "two-step"), (small_stack, "preconditioned")]
)
def test_a_result_comes_back_whole_from_a_file_and_a_pickle(tmp_path, build, method):
    scan = build()
    result = osp.reconstruct(scan, method, **({} if method == "two-step" else {"iterations": 30, "tolerance": 0}))
    osp.save_result(result, tmp_path / "r.h5")
    for copy in (osp.load_result(tmp_path / "r.h5"), pickle.loads(pickle.dumps(result))):
        assert copy.basis in scan.model.domain and copy.basis == result.basis
        for name in ("materials", "method", "iterations", "converged", "fit", "slices"):
            assert getattr(copy, name) == getattr(result, name)
        ours, theirs = (r.slice(1) if r.slices else r for r in (copy, result))
        assert ours.constraints == theirs.constraints and list(ours.history) == list(theirs.history)
        assert all(np.array_equal(ours.history[name], values) for name, values in theirs.history.items())


def test_results_are_not_overwritten_and_foreign_files_are_refused(tmp_path):
    result, path = osp.reconstruct(small_scan(), "two-step"), tmp_path / "r.h5"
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


def test_a_failed_write_leaves_the_earlier_result_and_nothing_else(tmp_path, monkeypatch):
    result = osp.reconstruct(small_scan(), "two-step")
    osp.save_result(result, tmp_path / "r.h5")

    def disk_full(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(h5py.Group, "create_group", disk_full)
    with pytest.raises(osp.InputError, match="No space left"):
        osp.save_result(result, tmp_path / "r.h5", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]
    assert np.array_equal(flat(osp.load_result(tmp_path / "r.h5").basis), flat(result.basis))


@pytest.mark.parametrize("shape", [(5, 4), (5, 4, 3)])
def test_a_tiff_has_x_to_the_right_y_up_and_the_pixel_size(tmp_path, shape):
    image = osp.image_space(shape, (0.5, 0.25, 2.0)[: len(shape)], dtype="float64").element(
        lambda p: p[0] + 10 * p[1] + 100 * sum(p[2:])
    )
    osp.save_tiff(image, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        pages, metadata = file.asarray(), file.imagej_metadata
        assert file.pages[0].resolution == (2, 4) and metadata["unit"] == "mm"
    assert pages.dtype == np.float32 and pages.shape == shape[::-1]
    assert np.diff(pages, axis=-1) == pytest.approx(0.5) and np.diff(pages, axis=-2) == pytest.approx(-2.5)
    assert len(shape) == 2 or (metadata["spacing"] == 2 and np.diff(pages, axis=0) == pytest.approx(200))


def test_a_result_records_its_scan_file_options_and_warnings(tmp_path):
    path = write_scan(tmp_path)
    with pytest.warns(osp.SpectralWarning, match="cap of 25"):
        osp.reconstruct(osp.load_scan(path), iterations=25, tolerance=1e-9, smoothing=2, output=tmp_path / "r.h5")
    made = osp.load_result(tmp_path / "r.h5").provenance
    assert made.scan_file == path.read_text() and made.options["smoothing"] == 2
    assert any("cap of 25" in warning for warning in made.warnings)


def test_a_file_of_the_users_in_the_checkpoint_folder_stays(tmp_path):
    (folder := tmp_path / "r.h5.checkpoint").mkdir()
    for name in ("notes.txt", "7.h5", "mine.h5"):
        (folder / name).write_text("mine")
    osp.reconstruct(small_scan(), "two-step", output=tmp_path / "r.h5")
    assert sorted(path.name for path in folder.iterdir()) == ["7.h5", "mine.h5", "notes.txt"]


@pytest.mark.parametrize(
    ("second", "hu"), [(osp.Material("solution", fractions={"H2O": 0.99, "I": 0.01}, density=1.0), -10), ("air", None)]
)
def test_virtual_non_contrast_removes_only_the_agent(second, hu):
    space = small_scan().model.space
    record = Record(space, (osp.Material("water"), checked_materials([second])[0]), "", np.zeros((2, 24, 24)), (), ())
    record.images[1] = 1
    if hu is None:
        assert not derived.contrast_agents(record.materials)
    else:
        assert result_of(record).virtual_non_contrast(70, "HU").data == pytest.approx(hu, abs=10.5)
