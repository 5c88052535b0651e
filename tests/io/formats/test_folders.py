"""Folders with one file for each frame."""

import shutil
import warnings
from contextlib import contextmanager

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import small_scan, write_scan

import odl_spectral as osp
from odl_spectral._io.formats.arrays import ArrayFile
from odl_spectral._io.formats.readers import registry
from odl_spectral._io.formats.readers.interface import FrameReader

DATA = 'data = "low.npy"'
SCAN = small_scan()
LOG = SCAN.data[0].data
COUNTS = np.round(30000 * np.exp(-LOG))


def load_data(folder, line):
    """Return the log data of the first channel of a scan file in which `line` names them."""
    return osp.load_scan(write_scan(folder, DATA, line, scan=SCAN)).data[0].data


def as_counts(data):
    """Return the lines of a channel whose `data` are `COUNTS`."""
    return f'data = {data}\nkind = "counts"\nair = 30000'


def write_frames(folder, name):
    """Write each view of `LOG` into "views", as a TIFF file whose name is `name` of its index."""
    (folder / "views").mkdir()
    for n, view in enumerate(LOG):
        tifffile.imwrite(folder / "views" / name(n), view[None])


def test_frames_are_ordered_by_their_decimal_numbers(tmp_path):
    write_frames(tmp_path, lambda n: f"proj_{n / 4:g}.tif")
    assert np.array_equal(load_data(tmp_path, 'data = "views"'), LOG)


def test_a_stray_or_a_missing_frame_is_named(tmp_path):
    write_frames(tmp_path, lambda n: f"proj_{n:03}.tif")
    shutil.copy(tmp_path / "views" / "proj_000.tif", tmp_path / "views" / "flat.tif")
    with pytest.raises(osp.InputError, match="flat.tif"):
        load_data(tmp_path, 'data = "views"')
    line = 'data = {file = "views", pattern = "proj_*.tif"}'
    assert np.array_equal(load_data(tmp_path, line), LOG)
    (tmp_path / "views" / "proj_017.tif").unlink()
    with pytest.raises(osp.InputError, match="missing after proj_016"):
        load_data(tmp_path, line)


def test_a_folder_of_raw_frames(tmp_path):
    (tmp_path / "views").mkdir()
    for n, view in enumerate(COUNTS):
        (tmp_path / "views" / f"{n}.raw").write_bytes(b"head" + view.astype(">u2").tobytes())
    line = as_counts('{file = "views", dtype = ">u2", shape = [48], header = 4}')
    assert load_data(tmp_path, line) == pytest.approx(LOG, abs=1e-3)


@pytest.mark.parametrize(
    "stems",
    [["1.8", "1.9", "1.10", "1.11"], ["1.10", "1.25", "1.80"], ["at_-10", "at_-5", "at_0", "at_5"], ["p-9", "p-10"]],
    ids=["counter after a dot", "fractions", "negative angles", "hyphen"],
)
def test_numbers_in_names_are_read_as_people_mean_them(tmp_path, stems):
    for stem in stems:
        (tmp_path / f"{stem}.tif").touch()
    (tmp_path / "preview.png").touch()
    assert [path.stem for path in ArrayFile(tmp_path).folder.files] == stems


@pytest.mark.parametrize("colours", [1, 3, 4])
@pytest.mark.parametrize(("suffix", "bits"), [("png", 16), ("png", 8), ("jpg", 8)])
def test_pictures_are_read_with_a_word_on_what_eight_bits_cost(tmp_path, suffix, bits, colours):
    air = 0.9 * 2**bits
    grey = np.round(air * np.exp(-LOG)).astype(f"u{bits // 8}")
    (tmp_path / "views").mkdir()
    for n, view in enumerate(grey):
        planes = [np.tile(view, (8, 1))] * colours
        if suffix == "png":
            content = imagecodecs.png_encode(np.dstack(planes).squeeze())
        else:  # JPEG has no alpha channel
            content = imagecodecs.jpeg8_encode(np.dstack(planes[:3]).squeeze(), level=100)
        (tmp_path / "views" / f"view{n}.{suffix}").write_bytes(content)
    with warnings.catch_warnings(record=True, action="always") as heard:
        data = load_data(tmp_path, f'data = {{file = "views", rows = 2}}\nkind = "counts"\nair = {air}')
    assert air * np.exp(-data) == pytest.approx(grey, abs=1.01 if suffix == "jpg" else 0.05)
    said = " ".join(str(warning.message) for warning in heard)
    assert ("8 bits" in said) == (bits == 8)
    assert ("compression" in said) == (suffix == "jpg")


class MadeUpFrameReader(FrameReader):
    """A format that nobody has: one row of float32 values, known by its suffix."""

    suffixes = (".row",)

    @contextmanager
    def open(self):
        yield self.read_frame()

    def read_frame(self):
        return np.fromfile(self.source.path, "<f4")[None]


def test_a_new_format_of_frames_is_found_in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "views").mkdir()
    for n, view in enumerate(LOG):
        view.astype("<f4").tofile(tmp_path / "views" / f"{n}.row")
    with pytest.raises(osp.InputError, match="the folder holds no"):
        load_data(tmp_path, 'data = "views"')
    monkeypatch.setattr(registry, "READERS", [MadeUpFrameReader, *registry.READERS])
    assert np.array_equal(load_data(tmp_path, 'data = "views"'), LOG)
