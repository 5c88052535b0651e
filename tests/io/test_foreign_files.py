"""Files as scanners and other programs write them."""

import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import HIGH, public_data, small_scan, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main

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


def filled_in(folder, source, *changes):
    assert main(["init", str(source), "-o", str(folder / "scan.toml")]) == 0
    text = (folder / "scan.toml").read_text("utf-8")
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "scan.toml").write_text(text, "utf-8")
    return folder / "scan.toml"


def test_init_takes_flats_darks_and_units_from_an_nxtomo_file(tmp_path):
    keys = np.r_[2, 2, 1, 1, 1, np.zeros(36, int), 1]
    images = np.where(keys == 1, 30100, 100)[:, None] * np.ones(48)
    images[keys == 0] = COUNTS + 100
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/instrument/detector/data"], file["entry/instrument/detector/image_key"] = images[:, None], keys
        for name, value, unit in (
            ("sample/rotation_angle", np.r_[np.zeros(5), np.radians(np.arange(36) * 10), 0], "rad"),
            ("instrument/detector/x_pixel_size", 2500, "um"),
            ("beam/incident_energy", 60000, "eV"),
        ):
            file[f"entry/{name}"] = value
            file[f"entry/{name}"].attrs["units"] = unit
    scan = osp.load_scan(filled_in(tmp_path, tmp_path / "a.nxs"))
    (channel,) = scan.model.channels
    assert scan.data[0].data == pytest.approx(LOG, abs=1e-3) and channel.spectrum.energies.tolist() == [60]
    assert scan.model.space.cell_sides[0] == 2.5 and channel.geometry.angles[3] == pytest.approx(np.pi / 6)


def test_check_lists_what_init_could_not_know(tmp_path, capsys):
    np.save(tmp_path / "a.npy", LOG)
    assert main(["check", str(filled_in(tmp_path, tmp_path / "a.npy"))]) == 2
    error = capsys.readouterr().err
    assert all(key in error for key in ("beam", "bin_size", "pixel_size", "angles", "spectrum"))


def test_the_tooth_needs_only_its_energy_and_pixel_size(tmp_path):
    changes = 'energy = "TODO"', "energy = 25", 'size = "TODO"', "size = 0.005"
    scan = osp.load_scan(filled_in(tmp_path, public_data("beamline") / "tooth.h5", *changes))
    offset = scan.model.channels[0].geometry.det_partition.mid_pt[0]
    assert 319.5 - offset / 0.005 == pytest.approx(295.5, abs=1)


def test_a_nikon_description_gives_its_cone_beam(tmp_path):
    source = public_data("nikon") / "Pepper_CT_parameters.xtekct"
    stated = dict(line.strip().split("=", 1) for line in source.read_text("latin-1").splitlines() if "=" in line)
    text = filled_in(tmp_path, source).read_text("utf-8")
    assert 'beam = "cone"' in text and f"source_to_axis = {float(stated['SrcToObject'])}" in text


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
