import numpy as np
import pytest

import odl_spectral as osp


def test_short_scans_each_cover_half_a_turn_and_the_fan():
    first, second = np.degrees(osp.scan_angles("short", 360, fan_angle=np.radians(20), gap=np.radians(15)))
    assert [first[0], first[-1], second[0], second[-1]] == pytest.approx([0, 200, 215, 415])


def test_switching_channels_take_turns():
    assert np.degrees(osp.scan_angles("switching", 4)) == pytest.approx(np.array([[0, 180], [90, 270]]))


def test_in_a_full_scan_every_channel_has_every_view():
    assert np.degrees(osp.scan_angles("full", 4, channels=3)) == pytest.approx(np.tile([0, 90, 180, 270], (3, 1)))
