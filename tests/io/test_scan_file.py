import contextlib
import pickle
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import (
    DISC,
    ENERGIES,
    FAN,
    HIGH,
    LOW,
    SCAN_FILE,
    flat,
    random_element,
    small_model,
    small_scan,
    small_stack,
    turn,
    write_scan,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import odl_spectral as osp

DATA = 'data = "low.npy"'


def assert_same_model(a, b):
    x = random_element(b.domain, low=0)
    assert flat(a([part.data for part in x])) == pytest.approx(flat(b(x)), rel=2e-5, abs=2e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_scan_file_gives_the_scripts_model_and_data(tmp_path, dtype):
    scan = osp.load_scan(write_scan(tmp_path), dtype=dtype)
    assert scan.data in scan.model.range and scan.data[0].dtype == dtype
    assert np.array_equal(flat(scan.data), flat(small_scan().data))
    assert_same_model(scan.model, small_model())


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


@pytest.mark.parametrize("entry", FORMATS)
@pytest.mark.parametrize("build", [small_scan, small_stack])
def test_every_array_format_gives_the_same_data(tmp_path, entry, build):
    scan = build()
    data = scan.data[0].data
    FORMATS[entry](tmp_path, data)
    entry = entry.replace("SHAPE", str(list(data.shape)))
    if entry == '"t.npy"' and scan.slices:
        entry = '{file = "t.npy", axes = ["row", "bin", "view"]}'
    loaded = osp.load_scan(write_scan(tmp_path, DATA, f"data = {entry}", scan=scan))
    if scan.slices:
        assert np.array_equal(loaded.slice(2).data[0].data, data[:, 2])
    assert np.array_equal(loaded.data[0].data, data)


@pytest.mark.parametrize("frames", [(), (5,), (36,)])
def test_counts_are_corrected_by_air_and_dark(tmp_path, frames):
    data, air, dark = small_scan().data[0].data, np.linspace(4e4, 5e4, 48), np.linspace(90, 110, 48)
    np.save(tmp_path / "counts.npy", dark + air * np.exp(-data.astype(float)))
    np.save(tmp_path / "air.npy", np.broadcast_to(air + dark, (*frames, 48)))
    np.savetxt(tmp_path / "dark.txt", dark)
    scan = osp.load_scan(
        write_scan(tmp_path, DATA, 'data = "counts.npy"\nkind = "counts"\nair = "air.npy"\ndark = "dark.txt"')
    )
    assert scan.data[0].data == pytest.approx(data, abs=1e-6) and scan.photons[0][0] == pytest.approx(air)


def test_bad_readings_are_masked_or_floored_and_counted(tmp_path):
    transmission = np.exp(-small_scan().data[0].data)
    least = transmission.min()
    transmission[:, 3], transmission[1, 20:22], transmission[2, 9:12] = 0, (0, -1), (np.nan, np.inf, -np.inf)
    np.save(tmp_path / "t.npy", transmission)
    with pytest.warns(osp.SpectralWarning) as caught:
        scan = osp.load_scan(write_scan(tmp_path, DATA, 'data = "t.npy"\nkind = "transmission"'))
    assert [str(w.message).split()[2] for w in caught] == ["3", "36", "2"]
    assert np.count_nonzero(~scan.mask[0]) == 39 and scan.data[0].data[1, 20] == pytest.approx(-np.log(least / 2))


def test_unsigned_counts_below_dark_do_not_wrap_around(tmp_path):
    counts = (100 + 1e4 * np.exp(-small_scan().data[0].data)).astype(np.uint16)
    counts[4, 24] = 90
    np.save(tmp_path / "c.npy", counts)
    with pytest.warns(osp.SpectralWarning, match="1 of 1728 readings are zero or negative"):
        scan = osp.load_scan(write_scan(tmp_path, DATA, 'data = "c.npy"\nkind = "counts"\nair = 10100\ndark = 100'))
    assert scan.data[0].data.argmax() == 4 * 48 + 24


def test_todays_scanners_can_be_described(tmp_path):
    bowtie, matrix = np.linspace(0, 9, 48), np.random.default_rng(0).random((5, ENERGIES.size))
    np.savetxt(tmp_path / "bowtie.txt", bowtie)
    np.save(tmp_path / "matrix.npy", matrix)
    np.save(tmp_path / "table.npy", HIGH.filtered("Cu", bowtie / 10).photons)
    (tmp_path / "mu.txt").write_text("0.01 5\n0.05 1\n0.05 4\n0.2 0.2\n")
    path = write_scan(
        tmp_path,
        '"bone"]', '{name = "x", table = "mu.txt", density = 0.5}]',
        'spectrum = "low.txt"', """spectrum = {kvp = 90, filters = {Al = "bowtie.txt", Cu = 0.1}}
            detector = {sensor = {material = "CsI", thickness = 1}, front = {material = "GOS", thickness = 0.1}}""",
        'spectrum = "high.txt"', """spectrum = {file = "table.npy", energies = {start = 30, step = 5}}
            window = [35, inf]
            geometry.source_to_axis = 280
            detector.response = "counting"
            detector.matrix = {file = "matrix.npy", detected = [20,40,60,80,99], incident = {start = 30, step = 5}}""",
    )  # fmt: skip
    cells = {"bins": 48, "bin_size": 85 / 24}
    counter = osp.Detector(
        "counting", window=(35, np.inf), matrix=osp.ResponseMatrix(matrix, [20, 40, 60, 80, 99], ENERGIES)
    )
    layer = osp.Detector(sensor=("CsI", 1), front=("GOS", 0.1))
    channels = [
        osp.Channel(
            osp.fan_geometry(turn(36), **FAN, **cells), osp.Spectrum.tube(90, filters={"Al": bowtie, "Cu": 0.1}), layer
        ),
        osp.Channel(
            osp.fan_geometry(turn(36), **FAN | {"source_to_axis": 280}, **cells),
            HIGH.filtered("Cu", bowtie / 10),
            counter,
        ),
    ]
    materials = ["water", osp.Material("x", table=([10, 50, 50, 200], [5, 1, 4, 0.2]), density=0.5)]
    model = osp.SpectralModel(small_model().space, materials, channels)
    assert_same_model(osp.load_scan(path).model, model)
    osp.save_scan(osp.load_scan(path), tmp_path / "again" / "scan.toml")
    assert_same_model(osp.load_scan(tmp_path / "again" / "scan.toml").model, model)


@pytest.mark.parametrize("beam", ["parallel", "curved", "cone", "stack"])
def test_a_saved_scan_loads_again_with_its_views_in_order(tmp_path, beam):
    angles, cells = [0.5, 4.0, 0.5, -1.0, 2.0], {"bins": 14, "bin_size": 9.0, "offset": -1.5}
    rays = {
        "parallel": lambda: osp.parallel_geometry(angles, **cells),
        "cone": lambda: osp.cone_geometry(angles, **FAN, **cells, rows=4, row_size=7.0, row_offset=2.0, curved=True),
    }.get(beam, lambda: osp.fan_geometry(angles, **FAN, **cells, curved=True))()
    space = osp.image_space(*(((10, 9, 3), (9.0, 9.0, 5.0)) if beam in ("cone", "stack") else ((10, 9), 9.0)))
    channels = [
        osp.Channel(rays, LOW, calibration=osp.Calibration(energy=54.5, scatter=0.02)),
        osp.Channel(rays, HIGH, osp.Detector("counting")),
    ]
    noisy = osp.simulate(
        osp.SpectralModel(space, ["water", osp.Material("KI", density=0.1)], channels), DISC, photons=1e4
    )
    scan = osp.Scan(noisy.model, noisy.data, photons=noisy.photons, mask=[np.arange(14) != 3, None])
    osp.save_scan(scan, tmp_path / "s.toml")
    loaded = pickle.loads(pickle.dumps(osp.load_scan(tmp_path / "s.toml")))
    assert_same_model(loaded.model, scan.model)
    assert np.array_equal(
        flat(loaded.data),
        flat(scan.data) * np.concatenate([np.resize(scan.mask[0], scan.data[0].size), np.ones(scan.data[1].size)]),
    )
    assert not loaded.mask[0][..., 3].any() and loaded.photons[1] == pytest.approx(1e4)
    with pytest.raises(osp.InputError, match="already exists"):
        osp.save_scan(scan, tmp_path / "s.toml")


def test_an_automatic_offset_is_the_simulated_one(tmp_path):
    path = write_scan(tmp_path, "bins = 48", 'bins = 48\noffset = "auto"', scan=small_scan(offset=5.0))
    low, high = (channel.geometry.det_params.mid_pt[0] for channel in osp.load_scan(path).model.channels)
    assert low == high == pytest.approx(5.0, abs=0.35)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bin_size", "binsize", r"\[detector\]: unknown key 'binsize'; did you mean 'bin_size'"),
        ('"bone"', '"bnoe"', "did you mean 'bone'"),
        ('response = "integrating"', "", "'response' is missing"),
        ("format = 1", "format = 2", "format 2.*upgrade"),
        ("format = 1", "", "'format' is missing"),
        ("bins = 48", "bins = 50", "low.npy is 36 x 48, but the scan file has 50 bins"),
        ('"angles.txt"', "[0, 90, 180]", "high.npy is 36 x 48, but the scan file has 3 angles"),
        ("= 450.0", "= 200.0", "source_to_detector .* less than source_to_axis"),
        ("= 300.0", "= 30.0", "source_to_axis = 30 mm puts the source inside the image"),
        ("step = 10.0", "step = 0.1745", "looks like radians"),
        ("[24, 24]", "[400000, 400000]", r"needs about [\d,.]+ GB"),
        ("[24, 24]", "[24, 0]", "shape must be a whole number"),
        ('"low.npy"', '"lwo.npy"', "no such file; did you mean 'low.npy'"),
        ('"low.npy"', '"counts.npy"', 'looks like counts.*kind = "counts"'),
        (DATA, 'data = "counts.npy"\nkind = "counts"', "needs air"),
        (DATA, DATA + "\nair = 5", 'only to kind = "counts"'),
        ('"low.txt"', "{kvp = 8000}", "kvp = 8000"),
        ('"low.txt"', "{kvp = 80, filters = {Al = -1}}", "thickness of Al"),
        ('"fan"', '"parallel"', "does not apply to a parallel beam"),
        ('"fan"', '"cone"', r"needs shape = \[x, y, z\]"),
        ("= 300.0", "= 300,0", "not valid TOML.*decimal point"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(tmp_path, old, new, message):
    np.save(tmp_path / "counts.npy", np.full((36, 48), 5e4))
    with pytest.raises(osp.InputError, match=f"scan.toml: .*{message}"):
        osp.load_scan(write_scan(tmp_path, old, new))


VALUES = [
    "0",
    "-1",
    "1.5",
    "1e300",
    "nan",
    "true",
    '""',
    '"x"',
    '"low.txt"',
    '"."',
    "[]",
    "[1]",
    "[[1]]",
    '["a", 2]',
    "{}",
    "{file = 1}",
    "{start = 0}",
    "{name = 3}",
    "2020-01-01",
]
EXTRA = ["kind", "window", "mask", "photons", "offset", "rows", "sensor", "matrix", "calibration", "detector", "shape"]


@settings(max_examples=400)
@given(
    line=st.sampled_from([n for n, line in enumerate(SCAN_FILE.splitlines()) if "=" in line]),
    value=st.sampled_from(VALUES),
    key=st.none() | st.sampled_from(EXTRA),
)
def test_any_wrong_value_gives_a_scan_or_our_own_error(tmp_path_factory, line, value, key):
    folder, lines = tmp_path_factory.getbasetemp(), SCAN_FILE.splitlines()
    if not (folder / "low.npy").exists():
        write_scan(folder)
    lines[line] = f"{lines[line]}\n{key} = {value}" if key else f"{lines[line].split('=')[0]}= {value}"
    (folder / "wrong.toml").write_text("\n".join(lines))
    with contextlib.suppress(osp.InputError), warnings.catch_warnings(action="ignore"):
        scan = osp.load_scan(folder / "wrong.toml")
        assert np.isfinite(flat(scan.model(scan.model.domain.one()))).all()


@settings(max_examples=80)
@given(entry=st.sampled_from([e for e in FORMATS if "views" not in e]), keep=st.floats(0, 0.95))
def test_a_truncated_array_gives_the_right_data_or_our_own_error(tmp_path_factory, entry, keep):
    folder, data = tmp_path_factory.mktemp("truncated"), small_scan().data[0].data
    FORMATS[entry](folder, data)
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[: int(keep * file.stat().st_size)])
    with contextlib.suppress(osp.InputError):
        scan = osp.load_scan(write_scan(folder, DATA, "data = " + entry.replace("SHAPE", "[36, 48]")))
        assert np.array_equal(scan.data[0].data, data)
