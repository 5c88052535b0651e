"""A scan file's data may be in any format, and with their axes in any order."""

import contextlib

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import small_stack, write_scan
from hypothesis import given, settings
from hypothesis import strategies as st

import odl_spectral as osp

DATA = 'data = "low.npy"'


def save_v73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["Ct/sinogram"] = array.T
        file["Ct/sinogram"].attrs["MATLAB_class"] = "single"


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["entry/data"] = array


def save_folder(path, array):
    path.mkdir()
    for n, view in enumerate(array):
        tifffile.imwrite(path / f"view{n}.tif", np.atleast_2d(view))


#: How to save an array into a folder, by the value of `data` that then names it.
FORMATS = {
    '"t.npy"': lambda path, a: np.save(path / "t.npy", np.asfortranarray(np.moveaxis(a, 0, -1).astype(">f8"))),
    '"a.npz"': lambda path, a: np.savez(path / "a.npz", sinogram=a, kvp=80),
    '{file = "a.mat", variable = "Ct/sinogram"}': lambda path, a: scipy.io.savemat(
        path / "a.mat", {"Ct": {"sinogram": a, "b": [1, 2]}}
    ),
    '{file = "v73.mat", variable = "Ct.sinogram"}': lambda path, a: save_v73(path / "v73.mat", a),
    '"a.h5"': lambda path, a: save_hdf5(path / "a.h5", a),
    '"a.tif"': lambda path, a: tifffile.imwrite(path / "a.tif", a, photometric="minisblack"),
    '"z.tif"': lambda path, a: tifffile.imwrite(path / "z.tif", a, photometric="minisblack", compression="zlib"),
    '"views"': lambda path, a: save_folder(path / "views", a),
    '{file = "a.raw", dtype = ">f4", header = 3, shape = SHAPE}': lambda path, a: (path / "a.raw").write_bytes(
        b"abc" + a.astype(">f4").tobytes()
    ),
}


@pytest.fixture(scope="module")
def stack():
    return small_stack()


@pytest.mark.parametrize("entry", FORMATS)
@pytest.mark.parametrize("is_stack", [False, True])
def test_every_array_format_gives_the_same_data(load, tmp_path, simulated, stack, entry, is_stack):
    scan = stack if is_stack else simulated
    data = scan.data[0].data
    FORMATS[entry](tmp_path, data)
    entry = entry.replace("SHAPE", str(list(data.shape)))
    if entry == '"t.npy"' and is_stack:
        entry = '{file = "t.npy", axes = ["row", "bin", "view"]}'
    loaded = load(DATA, f"data = {entry}", scan=scan)
    if is_stack:
        assert np.array_equal(loaded.slice(2).data[0].data, data[:, 2])
    assert np.array_equal(loaded.data[0].data, data)


@pytest.mark.slow
@settings(max_examples=80)
@given(entry=st.sampled_from([entry for entry in FORMATS if "views" not in entry]), kept_share=st.floats(0, 0.95))
def test_a_truncated_array_gives_the_right_data_or_our_own_error(tmp_path_factory, simulated, entry, kept_share):
    folder = tmp_path_factory.mktemp("truncated")
    data = simulated.data[0].data
    FORMATS[entry](folder, data)
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[: int(kept_share * file.stat().st_size)])
    path = write_scan(folder, DATA, "data = " + entry.replace("SHAPE", "[36, 48]"), scan=simulated)
    with contextlib.suppress(osp.InputError):
        assert np.array_equal(osp.load_scan(path).data[0].data, data)


def test_axes_whose_order_is_in_doubt_must_be_named(load, tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((48, 3, 36)))
    with pytest.raises(osp.InputError, match="order of its axes in doubt"):
        load(DATA, 'data = "a.npy"')


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_other_column_is_taken_for_one_that_is_empty(load, tmp_path, separator):
    def write_table(heading, row):
        lines = [heading, *map(row.format, range(30, 66))]
        (tmp_path / "a.csv").write_text("\n".join(lines).replace(",", separator))
        return tmp_path / "a.csv"

    for heading, row in (("view,angle", "{},"), ("angle,view,note", ",{},ok")):
        with pytest.raises(osp.InputError, match="'angle' has no numbers"):
            load('"angles.txt"', f'"{write_table(heading, row).name}"')
    with pytest.raises(osp.InputError, match="'photons' has no numbers"):
        osp.load_spectrum(write_table("keV,error,photons", "{},3,"))
    assert osp.load_spectrum(write_table("keV,photons,comment", "{},3,")).photons.sum() == 3 * 36
