"""The files of jobs that are under way."""

import json

import numpy as np
import pytest
from helpers import small_scan

import odl_spectral as osp
from odl_spectral._io.stored.checkpoint import Checkpoint, Fingerprint, read_volume_split


def make_fingerprint(norm=5.0, **fields):
    later_settings = json.dumps({"slabs": 3, "bands": True})
    return Fingerprint("[]", later_settings, np.array([[norm, 1.0]]), json.dumps(fields))


def test_a_state_comes_back_in_its_order_with_how_the_volume_was_split(tmp_path):
    checkpoint = Checkpoint(tmp_path, 0, make_fingerprint())
    assert checkpoint.load_state() == {}
    assert read_volume_split(tmp_path) is None
    checkpoint.save_state({"y": 2.0, "x": 1})
    assert list(Checkpoint(tmp_path, 0, make_fingerprint()).load_state().items()) == [("y", 2.0), ("x", 1)]
    assert read_volume_split(tmp_path) == (3, True)


def test_only_rounding_and_new_fields_may_differ_from_the_stored_job(tmp_path):
    Checkpoint(tmp_path, 0, make_fingerprint(gamma=8)).save_state({})
    assert not Checkpoint(tmp_path, 0, make_fingerprint(norm=5 + 1e-6, gamma=8, new=1)).finished
    with pytest.raises(osp.InputError, match="see gamma"):
        Checkpoint(tmp_path, 0, make_fingerprint(gamma=9))
    with pytest.raises(osp.InputError, match="see the data"):
        Checkpoint(tmp_path, 0, make_fingerprint(norm=5 + 1e-5, gamma=8))


def test_a_file_of_the_users_in_the_checkpoint_folder_stays(tmp_path):
    folder = tmp_path / "r.h5.checkpoint"
    folder.mkdir()
    for name in ("notes.txt", "7.h5", "mine.h5"):
        (folder / name).write_text("mine")
    osp.reconstruct(small_scan(), "two-step", output=tmp_path / "r.h5")
    assert sorted(path.name for path in folder.iterdir()) == ["7.h5", "mine.h5", "notes.txt"]
