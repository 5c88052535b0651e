"""Finding the axis of rotation from the lines that are measured twice."""

import numpy as np
import pytest
from diagnostics.scans import BODY_WITH_HOLE, E, described_as, fan, kinds, scanner, solve, transmissions
from helpers import FAN, HIGH, LOW, ball_chords, design_rays, turn, water_mu

import odl_spectral as osp


@pytest.mark.parametrize(
    ("degrees", "bins", "offset"), [(205, 128, 4.1), (360, 80, 35.3), (360, 80, -38.0)], ids=["short", "half", "other"]
)
def test_the_axis_of_short_scans_and_half_fans_is_found(degrees, bins, offset):
    angles = np.radians(np.arange(0, degrees, 1.5))
    scan = described_as(fan(angles, bins=bins), fan(angles, bins=bins, offset=offset))
    assert osp.estimate_offset(scan) == pytest.approx([offset] * 2, abs=0.3)


def test_the_axis_of_a_parallel_half_turn_is_found():
    models = [
        osp.SpectralModel(
            osp.image_space((64, 64), 1.6), BODY_WITH_HOLE.materials, [osp.Channel(rays, s) for s in (LOW, HIGH)]
        )
        for rays in (osp.parallel_geometry(turn(180) / 2, bins=128, bin_size=0.9, offset=mm) for mm in (0, -6.2))
    ]
    assert osp.estimate_offset(described_as(*models)) == pytest.approx([-6.2] * 2, abs=0.3)


def test_the_axis_lies_at_its_offset_along_the_detector():
    cells = {"bins": 128, "bin_size": 1.5}
    angles = turn(7)
    point, direction = design_rays(angles, **cells, **FAN)
    point = point - 9.0 * np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    channel = osp.Channel(osp.fan_geometry(angles, **FAN, **cells, axis_offset=9.0), osp.Spectrum([70], [1]))
    model = osp.SpectralModel(osp.image_space((64, 64), 1.6), ["water"], [channel])
    data = osp.simulate(model, osp.Phantom(["water"], [E((5, 12), 30, [1])])).data[0].data
    assert data == pytest.approx(0.1 * water_mu(70) * ball_chords(point, direction, (5, 12), 30), abs=2e-3)


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.slow
def test_a_stack_whose_axis_leans_is_named():
    rows = np.stack([transmissions(scanner(offset=mm)) for mm in (-2.5, 0, 2.5)], axis=2)
    stack = osp.SpectralModel(osp.image_space((48, 48, 3), 2.1), ["water", "bone"], scanner().channels)
    found = kinds(solve(rows, stack))
    assert "tilt" in found and "offset" not in found
