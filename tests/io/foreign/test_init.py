"""What `init` takes from scanners' own files, against scans that are simulated in their conventions."""

import dataclasses
import json
import tomllib

import h5py
import numpy as np
import pytest
import tifffile
from helpers import ball_chords, public_data, small_scan, water_mu
from scipy import ndimage
from scipy.spatial.transform import Rotation

import odl_spectral as osp
from odl_spectral._cli.main import main
from odl_spectral._io.foreign import describe
from odl_spectral._io.foreign.description import Description
from odl_spectral._io.foreign.template import draft_scan_file

LOG = small_scan().data[0].data
COUNTS = np.round(30000 * np.exp(-LOG))
#: No turn maps these balls onto their mirror image.
BALL_CENTRES = np.array([(0, 0, 0), (24, 0, 0), (0, 24, 0), (0, 0, 20)])
BALL_VALUES = (0.5, 1.0, 1.5, 2.0)


def run_init(folder, source, *changes):
    """Run `init` on `source`, make the `changes`, which are pairs of old and new text, and return the scan file."""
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
        file["entry/instrument/detector/data"] = images[:, None]
        file["entry/instrument/detector/image_key"] = keys
        for name, value, unit in (
            ("sample/rotation_angle", np.r_[np.zeros(5), np.radians(np.arange(36) * 10), 0], "rad"),
            ("instrument/detector/x_pixel_size", 2500, "um"),
            ("beam/incident_energy", 60000, "eV"),
        ):
            file[f"entry/{name}"] = value
            file[f"entry/{name}"].attrs["units"] = unit
    scan = osp.load_scan(run_init(tmp_path, tmp_path / "a.nxs"))
    (channel,) = scan.model.channels
    assert scan.data[0].data == pytest.approx(LOG, abs=1e-3) and channel.spectrum.energies.tolist() == [60]
    assert scan.model.space.cell_sides[0] == 2.5 and channel.geometry.angles[3] == pytest.approx(np.pi / 6)


def test_init_takes_axes_flats_darks_and_units_from_a_dxchange_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = COUNTS[None] + 100
        file["exchange/data"].attrs["axes"] = "y:theta:x"
        file["exchange/data_white"] = np.full((2, 1, 48), 30100)
        file["exchange/data_dark"] = np.full((2, 1, 48), 100)
        for name, value, unit in (
            ("exchange/theta", np.arange(36) * 10.0, "degrees"),
            ("measurement/instrument/detector/actual_pixel_size_x", 2500, "microns"),
            ("measurement/instrument/monochromator/energy", 60, "keV"),
        ):
            file[name] = value
            file[name].attrs["units"] = unit
    scan = osp.load_scan(run_init(tmp_path, tmp_path / "a.h5"))
    assert scan.data[0].data.squeeze() == pytest.approx(LOG, abs=1e-3)
    assert scan.model.channels[0].spectrum.energies.tolist() == [60]
    assert scan.model.space.cell_sides[0] == 2.5


def describe_made_up_scanner(path):
    """Describe the files of a scanner that nobody has, which are JSON."""
    if path.suffix != ".madeup":
        return None
    stated = json.loads(path.read_text())
    return Description(
        channel={
            "data": path.parent / stated["sinogram"],
            "kind": "log",
            "angles": {"start": 0, "step": stated["step"]},
            "spectrum": {"energy": stated["keV"]},
        },
        geometry={"beam": "parallel"},
        detector={"bins": 48, "bin_size": stated["pitch"], "offset": 0, "response": "counting"},
        image={"shape": [24, 24], "pixel_size": 2 * stated["pitch"]},
    )


def test_a_new_scanner_needs_one_function_and_one_entry_in_the_table(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", LOG)
    source = tmp_path / "a.madeup"
    source.write_text(json.dumps({"sinogram": "a.npy", "step": 10, "keV": 60, "pitch": 2.5}))
    with pytest.raises(osp.InputError):
        describe.describe_file(source)

    monkeypatch.setattr(describe, "DESCRIBERS", [*describe.DESCRIBERS, describe_made_up_scanner])
    scan = osp.load_scan(run_init(tmp_path, source))
    assert np.array_equal(scan.data[0].data, LOG)
    assert scan.model.channels[0].spectrum.energies.tolist() == [60]
    assert scan.model.space.cell_sides[0] == 5


def test_check_lists_what_init_could_not_know(tmp_path, capsys):
    np.save(tmp_path / "a.npy", LOG)
    assert main(["check", str(run_init(tmp_path, tmp_path / "a.npy"))]) == 2
    error = capsys.readouterr().err
    assert all(key in error for key in ("beam", "bin_size", "pixel_size", "angles", "spectrum"))


def test_the_tooth_needs_only_its_energy_and_pixel_size(tmp_path):
    changes = 'energy = "TODO"', "energy = 25", 'size = "TODO"', "size = 0.005"
    scan = osp.load_scan(run_init(tmp_path, public_data("beamline") / "tooth.h5", *changes))
    offset = scan.model.channels[0].geometry.det_partition.mid_pt[0]
    assert 319.5 - offset / 0.005 == pytest.approx(295.5, abs=1)


def project_balls(source, cells, turns):
    """Return counts ``[view, row, column]``. Each of the `turns` takes a point of the laboratory into the object."""
    views = []
    for into in turns:
        sources = np.broadcast_to(source, cells.shape).astype(float)
        start = into(sources.reshape(-1, 3)).reshape(cells.shape)
        end = into(cells.reshape(-1, 3)).reshape(cells.shape)
        balls = zip(BALL_CENTRES, BALL_VALUES, strict=True)
        lengths = sum(value * ball_chords(start, end - start, centre, 8) for centre, value in balls)
        views.append(30000 * np.exp(-0.1 * water_mu(60) * lengths))
    return np.array(views)


def locate_balls(path):
    """Return where the balls are in the result, told apart by their values."""
    result = osp.reconstruct(osp.load_scan(path), "two-step", corrections=False)
    image = result.basis[0].data
    labels, _ = ndimage.label(image > 0.25)
    largest = 1 + np.argsort(np.bincount(labels.ravel())[1:])[-4:]
    order = largest[np.argsort(ndimage.maximum(image, labels, largest))]
    assert ndimage.maximum(image, labels, order) == pytest.approx(BALL_VALUES, rel=0.12)
    indices = np.array(ndimage.center_of_mass(image, labels, order))
    return result.space.min_pt + (indices + 0.5) * result.space.cell_sides


NIKON = {"SrcToObject": 150, "SrcToDetector": 300, "WhiteLevel": 30000, "InitialAngle": 25, "AngularStep": 4}
NIKON |= {"DetectorPixelsX": 56, "DetectorPixelsY": 48, "DetectorPixelSizeX": 3.5, "DetectorPixelSizeY": 3.6}
NIKON |= {f"Voxel{what}{axis}": value for axis in "XYZ" for what, value in (("s", 36), ("Size", 2.0))}


def write_nikon(folder, **keys):
    (folder / "part.xtekct").write_text("[XTekCT]\n" + "".join(f"{k}={v}\n" for k, v in (NIKON | keys).items()))
    return folder / "part.xtekct"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.parametrize(
    ("keys", "beside", "roll"),
    [
        ({}, 0, 0),
        ({"ObjectOffsetX": 4, "ObjectRoll": 5, "DetectorOffsetX": -6, "DetectorOffsetY": 8}, 4, 5),
        ({"CentreOfRotationTop": -14.04, "CentreOfRotationBottom": -1.96}, -4, 4),
    ],
)
def test_a_nikon_scan_comes_out_turned_over_and_not_mirrored(tmp_path, keys, beside, roll):
    """The geometry is CIL's: the beam along y, z up, the first pixel at the top right, and the object turning."""
    x, z = np.meshgrid((27.5 - np.arange(56)) * 3.5, (23.5 - np.arange(48)) * 3.6)
    cells = np.stack([x - keys.get("DetectorOffsetX", 0), 150 + 0 * x, z + keys.get("DetectorOffsetY", 0)], -1)
    poses = [Rotation.from_euler("zy", [180 - 25 - 4 * n, roll], degrees=True) for n in range(90)]
    turns = [lambda points, pose=pose: pose.inv().apply(points + [beside, 0, 0]) for pose in poses]
    for n, view in enumerate(project_balls(np.array([0, -150, 0]), cells, turns)):
        tifffile.imwrite(tmp_path / f"part_{n + 1:04}.tif", view.astype("u2"))
    path = run_init(tmp_path, write_nikon(tmp_path, **keys), 'kvp = "TODO", filters = "TODO"', "energy = 60")
    assert locate_balls(path) == pytest.approx(BALL_CENTRES * [1, -1, -1], abs=0.5)


@pytest.mark.parametrize(
    ("keys", "axis_offset", "tilt"),
    [
        ({"ObjectOffsetX": 4, "ObjectRoll": 5}, 4, 5),
        ({"CentreOfRotationTop": -14.04, "CentreOfRotationBottom": -1.96}, -4, 4),
    ],
)
def test_nikon_keys_become_ours_with_the_signs_that_a_reconstruction_confirms(tmp_path, keys, axis_offset, tilt):
    source = write_nikon(tmp_path, DetectorOffsetX=-6, DetectorOffsetY=8, **keys)
    stated = tomllib.loads(run_init(tmp_path, source).read_text("utf-8"))
    assert stated["geometry"] == pytest.approx(
        {"beam": "cone", "source_to_axis": 150, "source_to_detector": 300, "axis_offset": axis_offset}
    )
    detector = stated["detector"]
    assert (detector["bins"], detector["rows"], detector["bin_size"], detector["row_size"]) == (56, 48, 3.5, 3.6)
    assert (detector["offset"], detector["row_offset"]) == (-6, -8)
    assert detector["tilt"] == pytest.approx(tilt, abs=0.01)
    assert stated["channel"][0]["angles"] == {"start": -25, "step": -4}


def test_nikon_keys_that_move_the_geometry_and_are_not_used_are_named(tmp_path, capsys):
    text = run_init(tmp_path, write_nikon(tmp_path, ObjectTilt=1.5, OffsetZ=2, OffsetX=0.0, NewSkew=3)).read_text()
    for said in (text, capsys.readouterr().err):
        assert all(key in said for key in ("ObjectTilt = 1.5", "OffsetZ = 2", "NewSkew")) and "OffsetX" not in said


def test_real_nikon_descriptions(tmp_path, capsys):
    folder = public_data("nikon")
    stated = tomllib.loads(run_init(tmp_path, folder / "radiogram.xtekct").read_text("utf-8"))
    assert stated["channel"][0]["angles"] == pytest.approx({"start": -3.365, "step": -360 / 3142})
    assert stated["channel"][0]["spectrum"] == {"kvp": 160, "filters": {"Copper": 0.25}}
    assert stated["image"]["pixel_size"][0] == pytest.approx(0.2 * 76.751 / 1127.464, rel=1e-4)
    assert stated["detector"]["offset"] == "auto" and not capsys.readouterr().err
    (tmp_path / "scan.toml").unlink()
    run_init(tmp_path, folder / "Pepper_CT_parameters.xtekct")
    assert "OffsetX = -4.0122" in capsys.readouterr().err


def write_nxtomo(folder, **more):
    """Write a scan of the balls in McStas's axes, with the beam along z and y up, and with `more` entries.

    Seen from the source, the first pixel is at the top left.
    """
    x, y = np.meshgrid((23.5 - np.arange(48)) * 2.0, (11.5 - np.arange(24)) * 3.0)
    cells = np.stack([x, y, 0 * x], -1)
    angles = np.arange(60) * 3.0
    turns = [Rotation.from_euler("y", angle, degrees=True).inv().apply for angle in angles]
    frames = np.concatenate([np.full((1, 24, 48), 30000), project_balls(cells - [0, 0, 1], cells, turns)])
    entries = {
        "instrument/detector/data": (frames, ""),
        "instrument/detector/image_key": (np.r_[1, np.zeros(60, int)], ""),
        "instrument/detector/x_pixel_size": (0.59, "m"),
        "instrument/detector/y_pixel_size": (0.59, "m"),
        "instrument/beam/incident_energy": (60, "keV"),
        "sample/rotation_angle": (np.r_[0, angles], "degree"),
        "sample/x_pixel_size": (2000, "um"),
        "sample/y_pixel_size": (3000, "um"),
        "sample/x_translation": (np.r_[50, np.zeros(60)], "mm"),  # out of the beam for the flat field
    }
    with h5py.File(folder / "a.nxs", "w") as file:
        for name, (value, unit) in (entries | more).items():
            file[f"entry/{name}"] = value
            file[f"entry/{name}"].attrs["units"] = unit
    return folder / "a.nxs"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_an_nxtomo_scan_has_the_samples_pixels_and_keeps_its_handedness(tmp_path, capsys):
    centre, *others = locate_balls(run_init(tmp_path, write_nxtomo(tmp_path)))
    turn = (others - centre) / [[24], [24], [20]]
    assert turn @ turn.T == pytest.approx(np.eye(3), abs=0.05) and np.linalg.det(turn) > 0
    assert not capsys.readouterr().err


def test_the_samples_pixel_sizes_come_before_the_detectors(tmp_path, capsys):
    stated = tomllib.loads(run_init(tmp_path, write_nxtomo(tmp_path)).read_text("utf-8"))
    assert stated["detector"]["bin_size"] == 2
    assert stated["image"]["pixel_size"] == [2, 2, 3]
    assert not capsys.readouterr().err


def test_the_esrfs_frames_for_alignment_are_no_views_and_its_gravity_turns_nothing(tmp_path, capsys):
    more = {"image_key_control": (np.r_[1, np.zeros(58, int), -1, -1], ""), "transformations/gravity": (9.8, "m/s2")}
    source = write_nxtomo(tmp_path, **{f"instrument/detector/{name}": value for name, value in more.items()})
    path = run_init(tmp_path, source, 'offset = "auto"', "offset = 0")
    assert osp.load_scan(path).data[0].shape[0] == 58 and not capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sample/y_translation", np.arange(61.0)),
        ("instrument/detector/y_flipped", True),
        ("instrument/detector/transformations/rx", 180),
        ("instrument/source/distance", -0.1),
    ],
)
def test_nxtomo_entries_that_move_the_geometry_are_named(tmp_path, capsys, name, value):
    assert name in run_init(tmp_path, write_nxtomo(tmp_path, **{name: (value, "")})).read_text("utf-8")
    assert name in capsys.readouterr().err


@pytest.mark.parametrize("values", [LOG, COUNTS, COUNTS / 30000, np.stack([LOG] * 3, axis=1)])
def test_init_sees_which_axis_holds_the_views(tmp_path, values):
    for name, array in (("a", values), ("b", values.T)):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "a.npy", array)
        stated = tomllib.loads(run_init(tmp_path / name, tmp_path / name / "a.npy").read_text("utf-8"))
        data = stated["channel"][0]["data"]
        assert stated["detector"]["bins"] == 48 and (data == "a.npy" if name == "a" else data["axes"][0] == "bin")


def test_a_line_break_in_an_unused_entry_stays_inside_its_comment(tmp_path):
    description = dataclasses.replace(describe.describe_file(write_nikon(tmp_path)), unused=["stage = x\ny\rz"])
    text = draft_scan_file([description], tmp_path)
    assert "# Not used: stage = x y z\n" in text and tomllib.loads(text)["format"] == 1
