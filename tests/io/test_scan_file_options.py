"""The keys of a scan file that adapt it to a scanner's own arrays and tables."""

import warnings

import numpy as np
import pytest
import scipy.io
from helpers import HIGH, small_scan, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main

DATA = 'data = "low.npy"'
SCAN = small_scan()
LOG = SCAN.data[0].data
ANGLES = "angles = {start = 0.0, step = 10.0}"


def test_views_and_rows_can_be_selected_and_bins_reversed(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([0 * LOG, LOG[:, ::-1], 2 * LOG], axis=1))
    line = 'data = {file = "a.npy", frames = [4, 30, 2], rows = 1}\ndetector.reverse = true'
    scan = osp.load_scan(write_scan(tmp_path, DATA, line))
    assert np.array_equal(scan.data[0].data, LOG[4:30:2])
    assert np.degrees(scan.model.channels[0].geometry.angles) == pytest.approx(np.arange(40, 300, 20))


def test_one_table_gives_a_channel_for_each_window(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([LOG, 0.9 * LOG, 0.8 * LOG], axis=2))
    line = 'data = {file = "a.npy", axes = ["view", "bin", "energy"]}\nwindows = [30, 45, 60, 80]'
    other_letter_case = '"integrating"', '"Counting"', '"fan"', '"Fan"'
    scan = osp.load_scan(write_scan(tmp_path, DATA, line, *other_letter_case))
    assert [channel.detector.window for channel in scan.model.channels] == [(30, 45), (45, 60), (60, 80), None]
    assert scan.data[2].data == pytest.approx(0.8 * LOG)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        (DATA, 'data = {file = "low.npy", variable = "x"}', "variable"),
        (DATA, 'data = {file = "low.npy", column = 2}', "column"),
        (DATA, 'data = {file = "low.npy", header = 8}', "header"),
        (DATA, DATA + "\nair = 5", "air"),
        ("bins = 48", "bins = 48\nrow_size = 2", "row_size"),
        ('"fan"', '"fan"\npitch = 3', "pitch"),
    ],
)
def test_a_key_that_would_be_ignored_is_refused(tmp_path, old, new, key):
    with pytest.raises(osp.InputError, match=key):
        osp.load_scan(write_scan(tmp_path, old, new))


def test_a_transposed_response_matrix_is_noticed_and_can_be_declared(tmp_path):
    size = len(HIGH.energies)
    response = 0.7 * np.eye(size) + 0.3 * np.triu(np.ones((size, size))) / np.arange(1, size + 1)
    scipy.io.savemat(tmp_path / "m.mat", {"right": response, "turned": response.T})

    def matrix(keys):
        lists = "detected = {start = 30, step = 5}, incident = {start = 30, step = 5}"
        path = write_scan(tmp_path, '"integrating"', f'"integrating"\nmatrix = {{file = "m.mat", {lists}, {keys}}}')
        return osp.load_scan(path).model.channels[0].detected_spectrum().photons

    with pytest.raises(osp.InputError, match="axes"):
        matrix('variable = "turned"')
    assert matrix('variable = "turned", axes = ["incident", "detected"]') == pytest.approx(matrix('variable = "right"'))


def test_a_bowtie_against_the_fan_angle(tmp_path):
    degrees = np.linspace(-12, 12, 241)
    np.savetxt(tmp_path / "by-angle.txt", np.c_[degrees, 0.1 + 0.01 * degrees**2])
    np.savetxt(tmp_path / "by-bin.txt", 1 + 0.1 * np.degrees(np.arctan((np.arange(48) - 23.5) * 85 / 24 / 450)) ** 2)

    def photons_behind(thickness):
        path = write_scan(tmp_path, '"low.txt"', f'{{file = "low.txt", filters = {{Al = {thickness}}}}}')
        return osp.load_scan(path).model.channels[0].spectrum.photons

    by_angle = photons_behind('{file = "by-angle.txt", fan_angle = "degrees", unit = "cm"}')
    assert by_angle == pytest.approx(photons_behind('"by-bin.txt"'), rel=1e-3)


def test_a_response_matrix_that_starts_too_high_is_refused():
    matrix = osp.ResponseMatrix(np.eye(8), detected=np.arange(25, 125, 13.0), incident=np.arange(85, 125, 5.0))
    with pytest.raises(osp.InputError, match="starts at an incident energy"):
        osp.Channel(
            osp.parallel_geometry([0], bins=2, bin_size=1), HIGH, osp.Detector(matrix=matrix)
        ).detected_spectrum()


@pytest.mark.parametrize("offset", ["0", '"auto"'])
def test_check_sees_data_that_are_stored_by_bin_and_view(tmp_path, capsys, offset):
    path = write_scan(tmp_path, "bins = 48", f"bins = 36\noffset = {offset}", '"angles.txt"', "{start = 0, step = 2}")
    for name in ("low.npy", "high.npy"):
        np.save(tmp_path / name, np.load(tmp_path / name).T)
    main(["check", str(path)])
    assert "[bin, view]" in capsys.readouterr().err


@pytest.mark.parametrize("reverse", ["false", "true"])
@pytest.mark.parametrize("chosen", [(6, 44, 1), (1, 40, 3)])
def test_selected_bins_keep_their_places_flat_field_and_bowtie(tmp_path, reverse, chosen):
    air = np.linspace(1e4, 2e4, 48)
    np.save(tmp_path / "air.npy", air)
    np.save(tmp_path / "a.npy", air * np.exp(-LOG))
    np.save(tmp_path / "bowtie.npy", np.linspace(0, 3, 48))
    changes = '"low.txt"', '{file = "low.txt", filters = {Al = "bowtie.npy"}}', "bins = 48", "bins = 48\noffset = 1.5"
    keys = f'kind = "counts"\nair = "air.npy"\ndetector.reverse = {reverse}'

    def load(data):
        return osp.load_scan(write_scan(tmp_path, DATA, f"data = {data}\n{keys}", *changes, scan=SCAN))

    whole = load('"a.npy"')
    part = load(f'{{file = "a.npy", bins = {list(chosen)}}}')
    kept = np.arange(*chosen) if reverse == "false" else 47 - np.arange(*chosen)[::-1]
    image = whole.model.domain.one()
    assert part.data[0].data == pytest.approx(whole.data[0].data[:, kept], abs=1e-6)
    assert part.model(image)[0].data == pytest.approx(whole.model(image)[0].data[:, kept], abs=1e-4)


@pytest.mark.parametrize(("filters", "warns"), [("", True), (", filters = {}", True), (", filters = {Be = 1}", False)])
def test_a_tube_with_no_filter_is_doubted(tmp_path, filters, warns):
    with warnings.catch_warnings(record=True, action="always") as heard:
        osp.load_scan(write_scan(tmp_path, '"low.txt"', f"{{kvp = 80{filters}}}"))
    assert len(heard) == (1 if warns else 0)
    assert all("no filter" in str(warning.message) for warning in heard)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_other_column_is_taken_for_one_that_is_empty(tmp_path, separator):
    def table(heading, row):
        (tmp_path / "a.csv").write_text("\n".join([heading, *map(row.format, range(30, 66))]).replace(",", separator))
        return tmp_path / "a.csv"

    for heading, row in (("view,angle", "{},"), ("angle,view,note", ",{},ok")):
        with pytest.raises(osp.InputError, match="'angle' has no numbers"):
            osp.load_scan(write_scan(tmp_path, '"angles.txt"', f'"{table(heading, row).name}"'))
    with pytest.raises(osp.InputError, match="'photons' has no numbers"):
        osp.load_spectrum(table("keV,error,photons", "{},3,"))
    assert osp.load_spectrum(table("keV,photons,comment", "{},3,")).photons.sum() == 3 * 36


@pytest.mark.parametrize("angles", ["{start = 0, step = 0}", str([0] * 36)])
def test_a_stage_at_rest_loads_for_slabs_but_gives_no_image(tmp_path, angles):
    scan = osp.load_scan(write_scan(tmp_path, ANGLES, f"angles = {angles}", '"angles.txt"', angles))
    with pytest.raises(osp.InputError, match="same angle"):
        osp.reconstruct(scan)
