"""Naming what is wrong with the description of a scan."""

import numpy as np
import pytest
from diagnostics.scans import BODY_WITH_HOLE, described_as, fan, kinds, scanner, solve, transmissions
from helpers import HIGH, likelihood_for, turn

import odl_spectral as osp
from odl_spectral._diagnostics.mistakes import find_likely_mistakes, seems_bin_by_view
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._preprocess.reach import measure_reach
from odl_spectral._statistics.cramer_rao import cramer_rao_bound


def mistakes(scan):
    arrays = array_scan_of(scan)
    findings = find_likely_mistakes(arrays, cramer_rao_bound(likelihood_for(scan)), measure_reach(arrays))
    return [finding.text for finding in findings]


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
    rays = fan(turn(120)).channels[0].geometry
    windows = [(45, 75), (75, 125)]
    channels = [osp.Channel(rays, HIGH, osp.Detector("counting", window=window)) for window in windows]
    scan = osp.simulate(
        osp.SpectralModel(fan(turn(3)).space, BODY_WITH_HOLE.materials, channels), BODY_WITH_HOLE, photons=1e5
    )
    low = scan.photons[0] * np.exp(-scan.data[0].data)
    high = scan.photons[1] * np.exp(-scan.data[1].data)
    assert mistakes(scan) == []
    total = sum(scan.photons)
    wrong = osp.Scan(scan.model, [np.log(total / (low + high)), scan.data[1].data], photons=[total, scan.photons[1]])
    assert "window = [45, inf]" in " ".join(mistakes(wrong))


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.parametrize(("arc", "is_enough"), [(90, False), (120, False), (200, True)])
def test_views_that_cannot_determine_the_image_are_named(arc, is_enough):
    model = scanner([np.radians(start + np.linspace(0, arc, 60, endpoint=False)) for start in (0, arc)])
    assert ("limited angles" in kinds(solve(transmissions(model), model, tolerance=0.05))) != is_enough


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.slow
def test_readings_that_level_off_are_named():
    assert "floor" in kinds(solve(np.maximum(transmissions(), np.exp(-1.5)), tolerance=0.05))


def test_a_floor_is_named_with_its_level():
    data = np.minimum(-np.log(transmissions()), 1.5)
    assert "level off at -ln transmission = 1.5" in " ".join(mistakes(osp.Scan(scanner(), list(data))))


def test_data_with_views_and_bins_swapped_are_recognised():
    data = -np.log(transmissions()[0])
    assert seems_bin_by_view(data.T) and not seems_bin_by_view(data)
