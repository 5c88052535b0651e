"""Arrays in single files, as scanners and other programs write them."""

import dataclasses
import pickle
from contextlib import contextmanager

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import small_scan, write_scan

import odl_spectral as osp
from odl_spectral._io.formats.arrays import ArrayFile
from odl_spectral._io.formats.readers import registry
from odl_spectral._io.formats.readers.interface import Reader

DATA = 'data = "low.npy"'
SCAN = small_scan()
LOG = SCAN.data[0].data
COUNTS = np.round(30000 * np.exp(-LOG))
STACK = np.arange(5 * 6 * 7, dtype="u2").reshape(5, 6, 7)


def load_data(folder, line):
    """Return the log data of the first channel of a scan file in which `line` names them."""
    return osp.load_scan(write_scan(folder, DATA, line, scan=SCAN)).data[0].data


def as_counts(data):
    """Return the lines of a channel whose `data` are `COUNTS`."""
    return f'data = {data}\nkind = "counts"\nair = 30000'


class MadeUpReader(Reader):
    """A format that nobody has: a signature, the numbers of rows and columns as one byte each, and float32 values."""

    signatures = (b"MADEUP",)
    suffixes = (".mup",)

    @contextmanager
    def open(self):
        content = self.source.path.read_bytes()
        yield np.frombuffer(content, "<f4", offset=8).reshape(content[6], content[7])


def test_a_new_format_needs_one_class_and_one_entry_in_the_table(tmp_path, monkeypatch):
    for name in ("a.mup", "renamed.txt"):
        (tmp_path / name).write_bytes(b"MADEUP" + bytes(LOG.shape) + LOG.astype("<f4").tobytes())
    (tmp_path / "damaged.mup").write_bytes(b"1 2 3")
    with pytest.raises(osp.InputError, match="not a text file"):
        load_data(tmp_path, 'data = "a.mup"')

    monkeypatch.setattr(registry, "READERS", [MadeUpReader, *registry.READERS])
    assert np.array_equal(load_data(tmp_path, 'data = "a.mup"'), LOG)
    assert np.array_equal(load_data(tmp_path, 'data = "renamed.txt"'), LOG)
    assert np.array_equal(load_data(tmp_path, 'data = {file = "a.mup", frames = [4, 30]}'), LOG[4:30])
    with pytest.raises(osp.InputError, match=r"damaged.mup: it is not a \.mup file"):
        load_data(tmp_path, 'data = "damaged.mup"')
    with pytest.raises(osp.InputError, match="'variable' applies only to"):
        load_data(tmp_path, 'data = {file = "a.mup", variable = "x"}')


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["scan/counts"] = STACK
        file["scan/voltage"] = 80.0


def write_new_matlab(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["counts"] = STACK.T
        file["counts"].attrs["MATLAB_class"] = "uint16"


#: Functions that write `STACK`, by the file's name. Those that can hold a single number beside it do.
WRITERS = {
    "a.npy": lambda path: np.save(path, STACK),
    "a.npz": lambda path: np.savez(path, counts=STACK, voltage=80.0),
    "a.h5": write_hdf5,
    "old.mat": lambda path: scipy.io.savemat(path, {"scan": {"counts": STACK, "voltage": 80.0}}),
    "new.mat": write_new_matlab,
    "plain.tif": lambda path: tifffile.imwrite(path, STACK),
    "compressed.tif": lambda path: tifffile.imwrite(path, STACK, compression="lzw"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_known_by_its_content_and_gives_any_part_of_its_array(tmp_path, name):
    WRITERS[name](tmp_path / name)
    file = ArrayFile((tmp_path / name).rename(tmp_path / "renamed.dat"))
    assert file.stored_shape == STACK.shape
    for index in [(), (2,), (slice(1, 4), slice(2, 3)), (np.array([0, 3]), slice(None), slice(0, 7, 2))]:
        assert np.array_equal(file.read(index), STACK[index])
    assert np.array_equal(pickle.loads(pickle.dumps(file)).read(), STACK)


def test_one_of_several_arrays_must_be_named(tmp_path):
    np.savez(tmp_path / "a.npz", flat=STACK[0], counts=STACK)
    with pytest.raises(osp.InputError, match="holds 2 arrays.*: counts, flat"):
        ArrayFile(tmp_path / "a.npz").read()
    with pytest.raises(osp.InputError, match="did you mean 'counts'"):
        ArrayFile(tmp_path / "a.npz", variable="count").read()
    assert np.array_equal(ArrayFile(tmp_path / "a.npz", variable="flat").read(), STACK[0])


def test_raw_binary_must_have_the_size_of_its_layout(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"head" + STACK.astype(">u2").tobytes())
    file = ArrayFile(tmp_path / "a.raw", dtype=">u2", shape=STACK.shape)
    with pytest.raises(osp.InputError, match="it has 424 bytes.*needs 420"):
        file.read()
    assert np.array_equal(dataclasses.replace(file, header=4).read(), STACK)


def test_text_gives_all_its_columns_or_the_chosen_one(tmp_path):
    np.savetxt(tmp_path / "a.txt", STACK[0])
    assert np.array_equal(ArrayFile(tmp_path / "a.txt").read(), STACK[0])
    assert np.array_equal(ArrayFile(tmp_path / "a.txt", column=3).read(), STACK[0, :, 2])


def test_image_keys_are_found_beside_a_link_to_the_frames(tmp_path):
    write_hdf5(tmp_path / "frames.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["detector/data"] = h5py.ExternalLink("frames.h5", "scan/counts")
        file["detector/image_key"] = [2, 1, 0, 0, 0]
    file = ArrayFile(tmp_path / "a.h5", variable="detector/data")
    assert file.read_image_keys().tolist() == [2, 1, 0, 0, 0]
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(osp.InputError, match="is a link to frames.h5, which is missing"):
        file.read()


def test_signed_images_of_imagej_and_compressed_ones_give_their_values(tmp_path):
    text = "ImageJ=1.54f\ncf=0\nc0=-32768.0\nc1=1.0\n"
    tifffile.imwrite(tmp_path / "a.tif", (COUNTS + 32768).astype("u2"), description=text, metadata=None)
    tifffile.imwrite(tmp_path / "b.tif", COUNTS.astype("u2"), compression="lzw")
    for name in ('"a.tif"', '"b.tif"'):
        assert load_data(tmp_path, as_counts(name)) == pytest.approx(LOG, abs=1e-3)


def test_a_colour_image_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((36, 48, 3), "u1"))
    with pytest.raises(osp.InputError, match="colour"):
        load_data(tmp_path, 'data = "a.tif"')


def test_a_colour_picture_is_refused(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.full((36, 48, 3), (1, 2, 3), "u1")))
    with pytest.raises(osp.InputError, match="colour"):
        load_data(tmp_path, 'data = "a.png"')


def test_links_in_hdf5_files_are_followed(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["frames"] = LOG
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["outside"] = h5py.ExternalLink("raw.h5", "frames")
        file["entry/soft"] = h5py.SoftLink("/outside")
        file["angles"] = np.arange(36.0)
    for variable in (', variable = "outside"', ', variable = "entry/soft"'):
        assert np.array_equal(load_data(tmp_path, f'data = {{file = "a.h5"{variable}}}'), LOG)


def test_text_in_a_matlab_file_is_no_array(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, values, kind in (("sinogram", LOG.T, "single"), ("remark", np.full((60, 1), 97, "u2"), "char")):
            file[name] = values
            file[name].attrs["MATLAB_class"] = kind
    assert np.array_equal(load_data(tmp_path, 'data = "a.mat"'), LOG)


def test_axes_may_name_one_of_length_one_in_an_old_matlab_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"sinogram": LOG.T[:, None]})
    assert np.array_equal(load_data(tmp_path, 'data = {file = "a.mat", axes = ["bin", "row", "view"]}')[:, 0], LOG)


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
        load_data(tmp_path, f'data = "{name}"')
