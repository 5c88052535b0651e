"""A whole scan file gives the script's model, and any mistake in it gives a message of ours."""

import contextlib
import warnings

import numpy as np
import pytest
from helpers import ENERGIES, FAN, HIGH, SCAN_FILE, flat, random_element, small_model, small_stack, turn, write_scan
from hypothesis import given, settings
from hypothesis import strategies as st

import odl_spectral as osp

DATA = 'data = "low.npy"'
ANGLES = "angles = {start = 0.0, step = 10.0}"


def assert_same_model(loaded, expected):
    images = random_element(expected.domain, low=0)
    assert flat(loaded([part.data for part in images])) == pytest.approx(flat(expected(images)), rel=2e-5, abs=2e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_scan_file_gives_the_scripts_model_and_data(tmp_path, simulated, dtype):
    scan = osp.load_scan(write_scan(tmp_path, scan=simulated), dtype=dtype)
    assert scan.data in scan.model.range
    assert scan.data[0].dtype == dtype
    assert np.array_equal(flat(scan.data), flat(simulated.data))
    assert_same_model(scan.model, small_model())


def test_todays_scanners_can_be_described(load, tmp_path):
    bowtie = np.linspace(0, 9, 48)
    matrix = np.random.default_rng(0).random((5, ENERGIES.size))
    np.savetxt(tmp_path / "bowtie.txt", bowtie)
    np.save(tmp_path / "matrix.npy", matrix)
    np.save(tmp_path / "table.npy", HIGH.filtered("Cu", bowtie / 10).photons)
    (tmp_path / "mu.txt").write_text("0.01 5\n0.05 1\n0.05 4\n0.2 0.2\n")
    scan = load(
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
    back_layer = osp.Channel(
        osp.fan_geometry(turn(36), **FAN, **cells),
        osp.Spectrum.tube(90, filters={"Al": bowtie, "Cu": 0.1}),
        osp.Detector(sensor=("CsI", 1), front=("GOS", 0.1)),
    )
    counter = osp.Channel(
        osp.fan_geometry(turn(36), **FAN | {"source_to_axis": 280}, **cells),
        HIGH.filtered("Cu", bowtie / 10),
        osp.Detector(
            "counting", window=(35, np.inf), matrix=osp.ResponseMatrix(matrix, [20, 40, 60, 80, 99], ENERGIES)
        ),
    )
    materials = ["water", osp.Material("x", table=([10, 50, 50, 200], [5, 1, 4, 0.2]), density=0.5)]
    model = osp.SpectralModel(small_model().space, materials, [back_layer, counter])
    assert_same_model(scan.model, model)
    osp.save_scan(scan, tmp_path / "again" / "scan.toml")
    assert_same_model(osp.load_scan(tmp_path / "again" / "scan.toml").model, model)


def test_a_stack_has_slices_as_thick_as_its_pixels_around_the_given_centre(load):
    space = load("[image]", "[image]\ncentre = [3, -2]", scan=small_stack()).model.space
    assert space.shape == (24, 24, 3)
    assert space.cell_sides == pytest.approx([100 / 24] * 3)
    assert space.grid.mid_pt == pytest.approx([3, -2, 0])


@pytest.mark.parametrize("angles", ["{start = 0, step = 0}", str([0] * 36)])
def test_a_stage_at_rest_loads_for_slabs_but_gives_no_image(load, angles):
    scan = load(ANGLES, f"angles = {angles}", '"angles.txt"', angles)
    with pytest.raises(osp.InputError, match="same angle"):
        osp.reconstruct(scan)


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
def test_a_mistake_names_the_file_the_key_and_the_cause(load, tmp_path, old, new, message):
    np.save(tmp_path / "counts.npy", np.full((36, 48), 5e4))
    with pytest.raises(osp.InputError, match=f"scan.toml: .*{message}"):
        load(old, new)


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
def test_a_key_that_would_be_ignored_is_refused(load, old, new, key):
    with pytest.raises(osp.InputError, match=key):
        load(old, new)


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


@pytest.mark.slow
@settings(max_examples=400)
@given(
    line=st.sampled_from([number for number, line in enumerate(SCAN_FILE.splitlines()) if "=" in line]),
    value=st.sampled_from(VALUES),
    extra_key=st.none() | st.sampled_from(EXTRA),
)
def test_any_wrong_value_gives_a_scan_or_our_own_error(tmp_path_factory, line, value, extra_key):
    folder = tmp_path_factory.getbasetemp()
    if not (folder / "low.npy").exists():
        write_scan(folder)
    lines = SCAN_FILE.splitlines()
    if extra_key:
        lines[line] += f"\n{extra_key} = {value}"
    else:
        lines[line] = f"{lines[line].split('=')[0]}= {value}"
    (folder / "wrong.toml").write_text("\n".join(lines))
    with contextlib.suppress(osp.InputError), warnings.catch_warnings(action="ignore"):
        scan = osp.load_scan(folder / "wrong.toml")
        assert np.isfinite(flat(scan.model(scan.model.domain.one()))).all()
