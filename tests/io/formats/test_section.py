"""TOML files and their checked tables."""

import pytest

import odl_spectral as osp
from odl_spectral._io.formats.section import parse_array_file, read_toml, require_complete


@pytest.mark.parametrize(
    ("line", "advice"),
    [(r'data = "C:\scans\a.tif"', "single quotes"), ("beam = “fan”", "straight quotes"), ("a = 0,5", "decimal point")],
)
def test_a_syntax_error_repeats_its_line_and_gives_advice(tmp_path, line, advice):
    (tmp_path / "a.toml").write_text(f"format = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(osp.InputError, match=advice) as raised:
        read_toml(tmp_path / "a.toml")
    assert line in str(raised.value)


def test_a_path_written_on_windows_opens_elsewhere(tmp_path):
    assert parse_array_file(r"scans\a.tif", tmp_path).path == tmp_path / "scans" / "a.tif"


def test_values_left_to_fill_in_are_named_once_each():
    table = {"image": {"shape": ["TODO", "TODO"]}, "channel": [{"air": 5}, {"air": "TODO"}]}
    with pytest.raises(osp.InputError, match='"TODO": image.shape, channel 2.air$'):
        require_complete(table)
