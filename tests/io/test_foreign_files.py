"""Files as scanners and other programs write them."""

import shutil
import warnings

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import HIGH, small_scan, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main
from odl_spectral._io.formats.tables import read_slabs

DATA, ANGLES = 'data = "low.npy"', "angles = {start = 0.0, step = 10.0}"
LOG = small_scan().data[0].data
COUNTS = np.round(30000 * np.exp(-LOG))


def first(folder, line, *changes):
    return osp.load_scan(write_scan(folder, DATA, line, *changes)).data[0].data


def as_counts(data):
    return f'data = {data}\nkind = "counts"\nair = 30000'


def test_signed_images_of_imagej_and_compressed_ones_give_their_values(tmp_path):
    text = "ImageJ=1.54f\ncf=0\nc0=-32768.0\nc1=1.0\n"
    tifffile.imwrite(tmp_path / "a.tif", (COUNTS + 32768).astype("u2"), description=text, metadata=None)
    tifffile.imwrite(tmp_path / "b.tif", COUNTS.astype("u2"), compression="lzw")
    for name in ('"a.tif"', '"b.tif"'):
        assert first(tmp_path, as_counts(name)) == pytest.approx(LOG, abs=1e-3)


def test_a_colour_image_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((36, 48, 3), "u1"))
    with pytest.raises(osp.InputError, match="colour"):
        first(tmp_path, 'data = "a.tif"')


def frames(folder, name):
    (folder / "views").mkdir()
    for n, view in enumerate(LOG):
        tifffile.imwrite(folder / "views" / name(n), view[None])


def test_frames_are_ordered_by_their_decimal_numbers(tmp_path):
    frames(tmp_path, lambda n: f"proj_{n / 4:g}.tif")
    assert np.array_equal(first(tmp_path, 'data = "views"'), LOG)


def test_a_stray_or_a_missing_frame_is_named(tmp_path):
    frames(tmp_path, lambda n: f"proj_{n:03}.tif")
    shutil.copy(tmp_path / "views" / "proj_000.tif", tmp_path / "views" / "flat.tif")
    with pytest.raises(osp.InputError, match="flat.tif"):
        first(tmp_path, 'data = "views"')
    line = 'data = {file = "views", pattern = "proj_*.tif"}'
    assert np.array_equal(first(tmp_path, line), LOG)
    (tmp_path / "views" / "proj_017.tif").unlink()
    with pytest.raises(osp.InputError, match="missing after proj_016"):
        first(tmp_path, line)


def test_a_folder_of_raw_frames(tmp_path):
    (tmp_path / "views").mkdir()
    for n, view in enumerate(COUNTS):
        (tmp_path / "views" / f"{n}.raw").write_bytes(b"head" + view.astype(">u2").tobytes())
    line = as_counts('{file = "views", dtype = ">u2", shape = [48], header = 4}')
    assert first(tmp_path, line) == pytest.approx(LOG, abs=1e-3)


def test_links_in_hdf5_files_are_followed(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["frames"] = LOG
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["outside"], file["entry/soft"] = h5py.ExternalLink("raw.h5", "frames"), h5py.SoftLink("/outside")
        file["angles"] = np.arange(36.0)
    for variable in (', variable = "outside"', ', variable = "entry/soft"'):
        assert np.array_equal(first(tmp_path, f'data = {{file = "a.h5"{variable}}}'), LOG)


def test_views_and_rows_can_be_selected_and_bins_reversed(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([0 * LOG, LOG[:, ::-1], 2 * LOG], axis=1))
    line = 'data = {file = "a.npy", frames = [4, 30, 2], rows = 1}\ndetector.reverse = true'
    scan = osp.load_scan(write_scan(tmp_path, DATA, line))
    assert np.array_equal(scan.data[0].data, LOG[4:30:2])
    assert np.degrees(scan.model.channels[0].geometry.angles) == pytest.approx(np.arange(40, 300, 20))


def test_one_table_gives_a_channel_for_each_window(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([LOG, 0.9 * LOG, 0.8 * LOG], axis=2))
    line = 'data = {file = "a.npy", axes = ["view", "bin", "energy"]}\nwindows = [30, 45, 60, 80]'
    scan = osp.load_scan(write_scan(tmp_path, DATA, line, '"integrating"', '"Counting"', '"fan"', '"Fan"'))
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
    by_angle, by_bin = (
        osp.load_scan(write_scan(tmp_path, '"low.txt"', f'{{file = "low.txt", filters = {{Al = {mm}}}}}')).model
        for mm in ('{file = "by-angle.txt", fan_angle = "degrees", unit = "cm"}', '"by-bin.txt"')
    )
    assert by_angle.channels[0].spectrum.photons == pytest.approx(by_bin.channels[0].spectrum.photons, rel=1e-3)


def test_text_in_a_matlab_file_is_no_array(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, values, kind in (("sinogram", LOG.T, "single"), ("remark", np.full((60, 1), 97, "u2"), "char")):
            file[name] = values
            file[name].attrs["MATLAB_class"] = kind
    assert np.array_equal(first(tmp_path, 'data = "a.mat"'), LOG)


def test_axes_may_name_one_of_length_one_in_an_old_matlab_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"sinogram": LOG.T[:, None]})
    assert np.array_equal(first(tmp_path, 'data = {file = "a.mat", axes = ["bin", "row", "view"]}')[:, 0], LOG)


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


@pytest.mark.parametrize("colours", [1, 3, 4])
@pytest.mark.parametrize(("name", "bits"), [("png", 16), ("png", 8), ("jpg", 8)])
def test_pictures_are_read_with_a_word_on_what_eight_bits_cost(tmp_path, name, bits, colours):
    grey = np.round(np.exp(-LOG) * (air := 0.9 * 2**bits)).astype(f"u{bits // 8}")
    (tmp_path / "views").mkdir()
    for n, view in enumerate(grey):
        image = np.dstack([np.tile(view, (8, 1))] * min(colours, 4 if name == "png" else 3)).squeeze()
        content = imagecodecs.png_encode(image) if name == "png" else imagecodecs.jpeg8_encode(image, level=100)
        (tmp_path / "views" / f"view{n}.{name}").write_bytes(content)
    with warnings.catch_warnings(record=True, action="always") as heard:
        data = first(tmp_path, f'data = {{file = "views", rows = 2}}\nkind = "counts"\nair = {air}')
    assert air * np.exp(-data) == pytest.approx(grey, abs=1.01 if name == "jpg" else 0.05)
    said = " ".join(str(warning.message) for warning in heard)
    assert ("8 bits" in said, "compression" in said) == (bits == 8, name == "jpg")


def test_a_colour_picture_is_refused(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.full((36, 48, 3), (1, 2, 3), "u1")))
    with pytest.raises(osp.InputError, match="colour"):
        first(tmp_path, 'data = "a.png"')


@pytest.mark.parametrize(
    ("name", "start", "said"),
    [
        ("a.mha", b"ObjectType = Image\n", "MetaImage"),
        ("IM0001", bytes(128) + b"DICM", "DICOM"),
        ("a.txrm", b"\xd0\xcf\x11\xe0", "Xradia"),
        ("a.xyz", b"", "raw binary"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, start, said):
    (tmp_path / name).write_bytes(start + np.random.default_rng(0).bytes(4000))
    with pytest.raises(osp.InputError, match=said):
        first(tmp_path, f'data = "{name}"')


@pytest.mark.parametrize("reverse", ["false", "true"])
@pytest.mark.parametrize("chosen", [(6, 44, 1), (1, 40, 3)])
def test_selected_bins_keep_their_places_flat_field_and_bowtie(tmp_path, reverse, chosen):
    np.save(tmp_path / "air.npy", air := np.linspace(1e4, 2e4, 48))
    np.save(tmp_path / "a.npy", air * np.exp(-LOG))
    np.save(tmp_path / "bowtie.npy", np.linspace(0, 3, 48))
    changes = '"low.txt"', '{file = "low.txt", filters = {Al = "bowtie.npy"}}', "bins = 48", "bins = 48\noffset = 1.5"
    keys = f'kind = "counts"\nair = "air.npy"\ndetector.reverse = {reverse}'
    whole, part = (
        osp.load_scan(write_scan(tmp_path, DATA, f'data = {{file = "a.npy"{more}}}\n{keys}', *changes))
        for more in ("", f", bins = {list(chosen)}")
    )
    kept = np.arange(*chosen) if reverse == "false" else 47 - np.arange(*chosen)[::-1]
    image = whole.model.domain.one()
    assert part.data[0].data == pytest.approx(whole.data[0].data[:, kept], abs=1e-6)
    assert part.model(image)[0].data == pytest.approx(whole.model(image)[0].data[:, kept], abs=1e-4)


@pytest.mark.parametrize(("filters", "warns"), [("", True), (", filters = {}", True), (", filters = {Be = 1}", False)])
def test_a_tube_with_no_filter_is_doubted(tmp_path, filters, warns):
    with warnings.catch_warnings(record=True, action="always") as heard:
        osp.load_scan(write_scan(tmp_path, '"low.txt"', f"{{kvp = 80{filters}}}"))
    assert ["no filter" in str(warning.message) for warning in heard] == [True] * warns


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


@pytest.mark.parametrize(
    "text", ["water,Al\n0,0\n40,0\n0,4\n8.5,2", "water;Al\n0;0\n40;0\n0;4\n8,5;2", 'water,Al\n0,0\n40,0\n0,4\n"8,5",2']
)
def test_slabs_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert {name: list(mm) for name, mm in read_slabs(tmp_path / "a.csv").items()} == {
        "water": [0, 40, 0, 8.5],
        "Al": [0, 0, 4, 2],
    }
    (tmp_path / "a.csv").write_text(text.replace("Al", "Al" + text[5] + "Cu"))
    with pytest.raises(osp.InputError, match="no thickness of 'Cu'"):
        read_slabs(tmp_path / "a.csv")


@pytest.mark.parametrize("angles", ["{start = 0, step = 0}", str([0] * 36)])
def test_a_stage_at_rest_loads_for_slabs_but_gives_no_image(tmp_path, angles):
    scan = osp.load_scan(write_scan(tmp_path, ANGLES, f"angles = {angles}", '"angles.txt"', angles))
    with pytest.raises(osp.InputError, match="same angle"):
        osp.reconstruct(scan)
