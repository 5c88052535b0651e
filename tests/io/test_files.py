"""Reading and writing files safely."""

import pytest

import odl_spectral as osp
from odl_spectral._io.files import check_exists, write_atomically


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(RuntimeError), write_atomically(path, overwrite=True) as temporary:
        temporary.write_text("half of the new")
        raise RuntimeError
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_missing_file_suggests_only_a_similar_name(tmp_path):
    (tmp_path / "angles.txt").touch()
    with pytest.raises(osp.InputError, match="no such file; did you mean 'angles.txt'"):
        check_exists(tmp_path / "angels.txt")
    with pytest.raises(osp.InputError, match="no such file$"):
        check_exists(tmp_path / "low.npy")
