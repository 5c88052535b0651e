"""A saved scan loads again as the same scan."""

import pickle
import tomllib

import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, flat, random_element, turn

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._physics.detectors import EFFECT_KEYS

CELLS = {"bins": 14, "bin_size": 9.0, "offset": -1.5}
PLANE = osp.image_space((10, 9), 9.0)
VOLUME = osp.image_space((10, 9, 3), (9.0, 9.0, 5.0))


def assert_same_model(loaded, expected):
    images = random_element(expected.domain, low=0)
    assert flat(loaded([part.data for part in images])) == pytest.approx(flat(expected(images)), rel=2e-5, abs=2e-5)


def save_and_load(folder, channels, space=PLANE):
    """Return the model of these channels, and the one that comes back from its scan file."""
    model = osp.SpectralModel(space, ["water"], channels)
    osp.save_scan(osp.Scan(model, model.range.zero()), folder / "s.toml")
    return model, osp.load_scan(folder / "s.toml").model


def make_geometry(beam):
    angles = [0.5, 4.0, 0.5, -1.0, 2.0]
    if beam == "parallel":
        return osp.parallel_geometry(angles, **CELLS)
    if beam == "cone":
        return osp.cone_geometry(angles, **FAN, **CELLS, rows=4, row_size=7.0, row_offset=2.0, curved=True)
    return osp.fan_geometry(angles, **FAN, **CELLS, curved=True)


@pytest.mark.parametrize(("beam", "space"), [("parallel", PLANE), ("fan", PLANE), ("cone", VOLUME), ("fan", VOLUME)])
def test_a_saved_scan_loads_again_with_its_views_in_order(tmp_path, beam, space):
    rays = make_geometry(beam)
    channels = [
        osp.Channel(rays, LOW, calibration=osp.Calibration(energy=54.5, scatter=0.02)),
        osp.Channel(rays, HIGH, osp.Detector("counting")),
    ]
    model = osp.SpectralModel(space, ["water", osp.Material("KI", density=0.1)], channels)
    noisy = osp.simulate(model, DISC, photons=1e4)
    good_bins = np.arange(14) != 3
    scan = osp.Scan(model, noisy.data, photons=noisy.photons, mask=[good_bins, None])
    osp.save_scan(scan, tmp_path / "s.toml")

    loaded = pickle.loads(pickle.dumps(osp.load_scan(tmp_path / "s.toml")))
    assert_same_model(loaded.model, model)
    assert np.array_equal(loaded.data[0].data, scan.data[0].data * good_bins)
    assert np.array_equal(loaded.data[1].data, scan.data[1].data)
    assert not loaded.mask[0][..., 3].any()
    assert loaded.photons[1] == pytest.approx(1e4)
    with pytest.raises(osp.InputError, match="already exists"):
        osp.save_scan(scan, tmp_path / "s.toml")


@pytest.mark.parametrize("direction", [1, -1])
def test_a_helix_is_saved_with_its_pitch(tmp_path, direction):
    degrees = np.arange(0, 720, 60)
    heights = 8 * (degrees - degrees.mean()) / 360
    rays = osp.cone_geometry(direction * np.radians(degrees), **FAN, **CELLS, rows=4, heights=heights)
    model, loaded = save_and_load(tmp_path, [osp.Channel(rays, LOW)], VOLUME)
    assert tomllib.loads((tmp_path / "s.toml").read_text())["geometry"]["pitch"] == direction * 8
    assert_same_model(loaded, model)


def test_rays_that_a_scan_file_cannot_describe_leave_no_file(tmp_path):
    raised = osp.cone_geometry(turn(6), **FAN, **CELLS, rows=4, heights=3.0)
    with pytest.raises(osp.InputError, match="channel 2: a scan file can only describe"):
        save_and_load(tmp_path, [osp.Channel(make_geometry("cone"), LOW), osp.Channel(raised, HIGH)], VOLUME)
    assert not list(tmp_path.iterdir())


def test_each_channel_keeps_its_own_effects(tmp_path):
    real = osp.Detector("counting", blur=2.0, pile_up=0.1, lag=[(0.05, 3)], lag_start="air")
    ideal = osp.Detector("counting")
    rays = make_geometry("fan")
    _, loaded = save_and_load(tmp_path, [osp.Channel(rays, LOW, real), osp.Channel(rays, HIGH, ideal)])
    for key in EFFECT_KEYS:
        assert [getattr(channel.detector, key) for channel in loaded.channels] == [
            getattr(real, key),
            getattr(ideal, key),
        ]


def test_windows_that_share_their_dead_time_keep_the_whole_spectrum(tmp_path):
    detectors = [
        osp.Detector("counting", window=window, sensor=("CdTe", 1.6), pile_up=0.2) for window in ((30, 72), (72, 120))
    ]
    rays = make_geometry("fan")
    model, loaded = save_and_load(tmp_path, [osp.Channel(rays, HIGH, detector) for detector in detectors])
    assert [channel.detector.window for channel in loaded.channels] == [(30, 72), (72, 120)]
    assert_same_model(loaded, model)


@pytest.mark.filterwarnings("ignore:.*zero or negative")
def test_readings_of_no_counts_stay_so(tmp_path):
    model = osp.SpectralModel(PLANE, ["water"], [osp.Channel(make_geometry("fan"), LOW)])
    data = np.ones((5, 14))
    data[2, 7] = np.inf
    osp.save_scan(osp.Scan(model, [data], photons=[10.0]), tmp_path / "s.toml")
    (readings,) = array_scan_of(osp.load_scan(tmp_path / "s.toml")).readings
    assert readings.as_transmission().transmission == pytest.approx(np.exp(-data), abs=1e-7)


@pytest.mark.parametrize("second", ["fan", "parallel"])
def test_a_channel_does_not_get_the_first_ones_axis_offset(tmp_path, second):
    beside = osp.fan_geometry(turn(5), **FAN, **CELLS, axis_offset=4.0)
    model, loaded = save_and_load(tmp_path, [osp.Channel(beside, LOW), osp.Channel(make_geometry(second), HIGH)])
    assert_same_model(loaded, model)


def test_a_circle_does_not_get_the_pitch_of_a_helix(tmp_path):
    angles = turn(5)
    helix = osp.cone_geometry(angles, **FAN, **CELLS, rows=4, heights=2 * (angles - angles.mean()))
    circle = osp.cone_geometry(angles, **FAN, **CELLS, rows=4)
    model, loaded = save_and_load(tmp_path, [osp.Channel(helix, LOW), osp.Channel(circle, HIGH)], VOLUME)
    assert_same_model(loaded, model)
