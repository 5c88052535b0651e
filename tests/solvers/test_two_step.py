import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, small_scan, turn

import odl_spectral as osp

RNG = np.random.default_rng(0)
SHORT = np.radians(np.arange(100, 304))
CASES = {
    "flat": (turn(240), FAN),
    "curved": (turn(240), FAN | {"curved": True}),
    "parallel": (turn(240), {}),
    "parallel half turn": (turn(360)[:180], {}),
    "parallel three quarters": (turn(360)[:270], {}),
    "short flat": (SHORT, FAN),
    "short curved, backwards": (-SHORT, FAN | {"curved": True}),
    "longer than short": (turn(360)[:300], FAN),
    "uneven, shuffled and repeated": (np.repeat(RNG.permutation(turn(240) + RNG.uniform(0, 0.015, 240)), 2), FAN),
    "quarter offset": (turn(240), FAN | {"offset": 0.15}),
    "half fan": (turn(360), FAN | {"offset": 60.0}),
    "half parallel": (turn(360), {"offset": -65.0}),
}


def scan_of(first, second, options):
    build = osp.fan_geometry if "source_to_axis" in options else osp.parallel_geometry
    channels = [osp.Channel(build(a, bins=280, bin_size=0.6, **options), s) for a, s in ((first, LOW), (second, HIGH))]
    return osp.simulate(osp.SpectralModel(osp.image_space((128, 120), 0.8), ["water", "bone"], channels), DISC)


def worst_region(result):
    image, bone = (
        result.monochromatic(70, "HU"),
        osp.Material("bone").attenuation(70) / osp.Material("water").attenuation(70),
    )
    truths = {(15, 8): 600 * (bone - 1), (-25, 0): 0, (0, -28): 0, (-5, 28): 0, (-5, -5): 0}
    means = {at: osp.region_statistics(image, osp.Ellipse(at, 6, [1]).mask(image.space)).mean for at in truths}
    return max(abs(means[at] - truth) for at, truth in truths.items())


@pytest.mark.parametrize("case", CASES)
def test_region_means_have_no_offset(case):
    angles, options = CASES[case]
    assert worst_region(osp.reconstruct(scan_of(angles, angles, options), "two-step")) < 3


def test_channels_may_list_the_same_views_in_another_order_and_have_dead_bins():
    scan = scan_of(turn(240), RNG.permutation(turn(240)) + 2 * np.pi, FAN)
    mask = np.ones((240, 280), bool)
    mask[:, 150] = mask[7] = False
    spoilt = osp.Scan(scan.model, [scan.data[0].data * mask, scan.data[1]], mask=[mask, None])
    assert worst_region(osp.reconstruct(spoilt, "two-step")) < 3


def test_a_lower_cutoff_lowers_the_noise():
    scan = small_scan(1e4, pixels=48, views=90)
    sharp, smooth = (osp.reconstruct(scan, "two-step", cutoff=c).basis[0].data[10:20, 18:30].std() for c in (1.0, 0.3))
    assert smooth < sharp / 2


@pytest.mark.parametrize("pattern", ["switching", "short"])
def test_unshared_rays_name_the_method_that_works(pattern):
    with pytest.raises(osp.InputError, match='do not share rays; use method="preconditioned"'):
        osp.reconstruct(small_scan(pattern=pattern), "two-step")


def test_too_short_an_arc_is_refused():
    with pytest.raises(osp.InputError, match="cover 150°.*needs 201°"):
        osp.reconstruct(scan_of(SHORT[:150], SHORT[:150], FAN), "two-step")


def test_corners_that_not_every_view_sees_are_empty():
    model = osp.paper_model("small")
    result = osp.reconstruct(osp.simulate(model, osp.paper_phantom("disc")), "two-step")
    assert not result.basis.asarray()[:, :10, :10].any()
    assert max(fit.residual / fit.signal for fit in result.fit) < 0.015
