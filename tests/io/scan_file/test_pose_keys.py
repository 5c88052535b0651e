"""A stated pose, against a ball that really lies where the pose puts it."""

import numpy as np
import pytest
import tomli_w

import odl_spectral as osp

FAN = {"source_to_axis": 300.0, "source_to_detector": 450.0, "axis_offset": 2.0}
BEAMS = {
    "parallel": ({"beam": "parallel", "axis_offset": 2.0}, {}),
    "fan": ({"beam": "fan", **FAN}, {}),
    "curved": ({"beam": "fan", **FAN}, {"shape": "curved"}),
    "cone": ({"beam": "cone", **FAN}, {"row_offset": 1.0}),
    "helix": ({"beam": "cone", "pitch": 12.0, **FAN}, {"shape": "curved", "row_size": 3.0}),
}


def load(folder, beam, **pose):
    geometry, detector = BEAMS[beam]
    is_cone = geometry["beam"] == "cone"
    np.save(folder / "data.npy", np.ones((9, 11, 24) if is_cone else (9, 24)))
    tables = {
        "format": 1,
        "materials": ["water"],
        "geometry": geometry,
        "detector": {"bins": 24, "bin_size": 4.0, "offset": 1.0, "response": "counting", **detector},
        "image": {"shape": [16, 16, 4] if is_cone else [16, 16], "pixel_size": 4.0},
        "channel": [{"data": "data.npy", "angles": {"start": 0, "step": 40}, "spectrum": {"energy": 60}, **pose}],
    }
    (folder / "scan.toml").write_text(tomli_w.dumps(tables))
    return osp.load_scan(folder / "scan.toml")


def shadow(scan, centre, radius, density=1.0):
    ball = osp.Ellipse(centre[: scan.model.space.ndim], radius, [density])
    return osp.simulate(scan.model, osp.Phantom(["water"], [ball])).data[0].data


@pytest.mark.parametrize("beam", BEAMS)
def test_the_channel_sees_the_ball_in_its_pose_also_after_saving(tmp_path, beam):
    still = load(tmp_path, beam)
    expected = shadow(still, (3 - 1.1 * 4, -2 + 1.1 * 10, 1.5 + 1.1 * 2), 1.1 * 12, 1 / 1.1)
    posed = load(tmp_path, beam, shift=[3, -2, 1.5][: still.model.space.ndim], turn=90, scale=1.1)
    assert expected.max() > 0.4
    assert shadow(posed, (10, 4, 2), 12) == pytest.approx(expected, abs=1e-4)

    osp.save_scan(posed, tmp_path / "saved.toml")
    assert shadow(osp.load_scan(tmp_path / "saved.toml"), (10, 4, 2), 12) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("beam", "pose", "message"),
    [
        ("fan", {"shift": [1, 2, 3]}, r"shift must be \[x, y\] in mm"),
        ("cone", {"shift": [1, 2]}, r"shift must be \[x, y, z\] in mm"),
        ("fan", {"shift": 1}, "shift must be"),
        ("fan", {"shift": [1, "a"]}, "shift"),
        ("fan", {"turn": float("nan")}, "turn"),
        ("fan", {"scale": 0}, "scale"),
        ("fan", {"scale": 2}, "scale is a factor near 1"),
    ],
)
def test_a_pose_that_makes_no_sense_is_refused(tmp_path, beam, pose, message):
    with pytest.raises(osp.InputError, match=f"channel 1: .*{message}"):
        load(tmp_path, beam, **pose)
