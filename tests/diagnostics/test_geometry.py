"""Finding the axis, objects wider than the scan, and naming what is wrong with a description."""

import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, ball_chords, design_rays, likelihood_for, turn, water_mu

import odl_spectral as osp
from odl_spectral._diagnostics.mistakes import find_likely_mistakes
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._preprocess.reach import measure_reach
from odl_spectral._statistics.cramer_rao import cramer_rao_bound

E = osp.Ellipse
BODY = osp.Phantom(
    ["water", "bone"], [E((3, -2), (40, 33), (1, 0)), E((16, 8), 8, (-0.6, 0.6)), E((-20, -9), 6, (-0.8, 0))]
)


def fan(angles, scale=1.0, **cells):
    cells = {"bins": 128, "bin_size": 1.25 * scale} | {key: scale * mm for key, mm in FAN.items()} | cells
    channels = [osp.Channel(osp.fan_geometry(angles, **cells), spectrum) for spectrum in (LOW, HIGH)]
    return osp.SpectralModel(osp.image_space((64, 64), 1.6 * scale), BODY.materials, channels)


def described_as(stated, real):
    return osp.Scan(stated, osp.simulate(real, BODY, photons=1e6).data.asarray(), photons=[1e6] * 2)


@pytest.mark.parametrize(
    ("degrees", "bins", "offset"), [(205, 128, 4.1), (360, 80, 35.3), (360, 80, -38.0)], ids=["short", "half", "other"]
)
def test_the_axis_of_short_scans_and_half_fans_is_found(degrees, bins, offset):
    angles = np.radians(np.arange(0, degrees, 1.5))
    scan = described_as(fan(angles, bins=bins), fan(angles, bins=bins, offset=offset))
    assert osp.estimate_offset(scan) == pytest.approx([offset] * 2, abs=0.3)


def test_the_axis_of_a_parallel_half_turn_is_found():
    models = [
        osp.SpectralModel(osp.image_space((64, 64), 1.6), BODY.materials, [osp.Channel(rays, s) for s in (LOW, HIGH)])
        for rays in (osp.parallel_geometry(turn(180) / 2, bins=128, bin_size=0.9, offset=mm) for mm in (0, -6.2))
    ]
    assert osp.estimate_offset(described_as(*models)) == pytest.approx([-6.2] * 2, abs=0.3)


def test_the_axis_lies_at_its_offset_along_the_detector():
    cells, angles = {"bins": 128, "bin_size": 1.5}, turn(7)
    point, direction = design_rays(angles, **cells, **FAN)
    point = point - 9.0 * np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    channel = osp.Channel(osp.fan_geometry(angles, **FAN, **cells, axis_offset=9.0), osp.Spectrum([70], [1]))
    model = osp.SpectralModel(osp.image_space((64, 64), 1.6), ["water"], [channel])
    data = osp.simulate(model, osp.Phantom(["water"], [E((5, 12), 30, [1])])).data[0].data
    assert data == pytest.approx(0.1 * water_mu(70) * ball_chords(point, direction, (5, 12), 30), abs=2e-3)


@pytest.mark.parametrize(
    ("stated", "words"),
    [({"angles": -turn(120)}, "direction of rotation"), ({"offset": 2.0}, "set offset = 0"), ({"scale": 0.1}, "cm")],
)
def test_a_mistake_in_the_description_is_named(stated, words):
    real = fan(turn(120))
    assert mistakes(described_as(real, real)) == []
    scan = described_as(fan(**{"angles": turn(120)} | stated), real)
    with pytest.warns(osp.SpectralWarning) as heard:
        osp.reconstruct(scan, "two-step")
    assert any(words in str(warning.message) for warning in heard)


def test_counts_above_thresholds_that_are_given_as_windows_are_named():
    rays, windows = fan(turn(120)).channels[0].geometry, [(45, 75), (75, 125)]
    channels = [osp.Channel(rays, HIGH, osp.Detector("counting", window=window)) for window in windows]
    scan = osp.simulate(osp.SpectralModel(fan(turn(3)).space, BODY.materials, channels), BODY, photons=1e5)
    low, high = (air * np.exp(-part.data) for air, part in zip(scan.photons, scan.data, strict=True))
    assert mistakes(scan) == []
    total = sum(scan.photons)
    wrong = osp.Scan(scan.model, [np.log(total / (low + high)), scan.data[1].data], photons=[total, scan.photons[1]])
    assert "window = [45, inf]" in " ".join(mistakes(wrong))


def test_an_object_wider_than_the_scanned_circle_is_right_inside_it():
    scan = osp.simulate(fan(turn(120), bins=72), BODY, photons=1e6)  # 60 of its 80 mm
    with pytest.warns(osp.SpectralWarning, match="less sure"):
        result = osp.reconstruct(scan)
    image = result.monochromatic(70, "HU")
    for centre in ((0, 0), (0, 20), (15, -15), (-15, 12)):
        assert abs(osp.region_statistics(image, E(centre, 4, [1]).mask(result.space)).mean) < 20


def mistakes(scan):
    reach = measure_reach(array_scan_of(scan))
    return [
        finding.text
        for finding in find_likely_mistakes(array_scan_of(scan), cramer_rao_bound(likelihood_for(scan)), reach)
    ]
