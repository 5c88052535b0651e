"""Flat fields that change during a scan, or that have bad cells."""

import warnings

import numpy as np
import pytest
from helpers import small_scan, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")


def counts_file(tmp_path, beam, keys):
    scan = small_scan(1e9)
    np.save(tmp_path / "counts.npy", np.exp(-scan.data[0].data) * beam)
    return write_scan(tmp_path, '"low.npy"', f'"counts.npy"\nkind = "counts"\n{keys}', scan=scan), scan


def test_flats_from_before_and_after_are_interpolated_and_their_change_is_noticed(tmp_path):
    rng = np.random.default_rng(0)
    before, after = rng.normal(1e5, 2e3, (2, 48))
    np.save(tmp_path / "flats.npy", rng.poisson(np.repeat([before, after], 10, axis=0)))
    beam = before + np.linspace(0, 1, 36)[:, None] * (after - before)
    keys = 'air = {file = "flats.npy", frames = [0, 10]}\nair_after = {file = "flats.npy", frames = [10, 20]}'
    path, clean = counts_file(tmp_path, beam, keys)
    with warnings.catch_warnings(action="error"):
        assert np.abs(osp.load_scan(path).data[0].data - clean.data[0].data).max() < 4e-3
    result = osp.reconstruct(
        osp.load_scan(counts_file(tmp_path, beam, 'air = "flats.npy"')[0]), output=tmp_path / "r.h5"
    )
    assert result.findings[0].kind == "flat change" and "[10, 20]" in result.findings[0].text
    assert osp.load_result(tmp_path / "r.h5").findings == result.findings


def test_flats_that_image_keys_put_before_and_after_are_interpolated(tmp_path):
    path, clean = counts_file(tmp_path, np.linspace(1e5, 9e4, 36)[:, None], "")
    frames = [np.full((2, 48), 1e5), np.load(tmp_path / "counts.npy"), np.full((2, 48), 9e4)]
    np.save(tmp_path / "counts.npy", np.vstack(frames))
    keys = [1, 1, *[0] * 36, 1, 1]
    path.write_text(path.read_text().replace('"counts.npy"', f'{{file = "counts.npy", image_key = {keys}}}'))
    assert osp.load_scan(path).data[0].data == pytest.approx(clean.data[0].data, abs=1e-5)


def test_a_cell_whose_flat_field_is_only_dark_noise_is_left_out_and_check_lists_it(tmp_path, capsys):
    beam = np.where(np.arange(48) == 17, 0.5, 6e4)
    np.save(tmp_path / "air.npy", beam)
    path, _ = counts_file(tmp_path, beam, 'air = "air.npy"')
    assert not osp.load_scan(path).mask[0][:, 17].any()
    assert main(["check", str(path)]) == 0 and "[bad cell]" in capsys.readouterr().out
