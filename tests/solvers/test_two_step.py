"""The two-step method: which scans it takes, and how exact its region means are."""

import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, small_model, small_scan, turn

import odl_spectral as osp

RNG = np.random.default_rng(0)
SHORT = np.radians(np.arange(100, 304))
UNEVEN = np.repeat(RNG.permutation(turn(240) + RNG.uniform(0, 0.015, 240)), 2)
GEOMETRIES = {
    "flat": (turn(240), FAN),
    "curved": (turn(240), FAN | {"curved": True}),
    "parallel": (turn(240), {}),
    "parallel half turn": (turn(360)[:180], {}),
    "parallel three quarters": (turn(360)[:270], {}),
    "short flat": (SHORT, FAN),
    "short curved, backwards": (-SHORT, FAN | {"curved": True}),
    "longer than short": (turn(360)[:300], FAN),
    "uneven, shuffled and repeated": (UNEVEN, FAN),
    "quarter offset": (turn(240), FAN | {"offset": 0.15}),
    "half fan": (turn(360), FAN | {"offset": 60.0}),
    "half parallel": (turn(360), {"offset": -65.0}),
}
QUICK = ("parallel half turn", "short curved, backwards", "half fan")


def scan_of(low_angles, high_angles, options):
    """Return a noiseless scan of the disc. `options` are those of the geometry."""
    build = osp.fan_geometry if "source_to_axis" in options else osp.parallel_geometry
    channels = [
        osp.Channel(build(low_angles, bins=280, bin_size=0.6, **options), LOW),
        osp.Channel(build(high_angles, bins=280, bin_size=0.6, **options), HIGH),
    ]
    model = osp.SpectralModel(osp.image_space((128, 120), 0.8), ["water", "bone"], channels)
    return osp.simulate(model, DISC)


def worst_region_error(result):
    """Return the largest error in HU of the means over the disc's insert and four regions of its water."""
    image = result.monochromatic(70, "HU")
    bone_over_water = osp.Material("bone").attenuation(70) / osp.Material("water").attenuation(70)
    truths = {(15, 8): 600 * (bone_over_water - 1), (-25, 0): 0, (0, -28): 0, (-5, 28): 0, (-5, -5): 0}
    errors = []
    for centre, truth in truths.items():
        region = osp.Ellipse(centre, 6, [1]).mask(image.space)
        errors.append(abs(osp.region_statistics(image, region).mean - truth))
    return max(errors)


@pytest.mark.parametrize(
    "geometry", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in GEOMETRIES]
)
def test_region_means_have_no_offset(geometry):
    angles, options = GEOMETRIES[geometry]
    assert worst_region_error(osp.reconstruct(scan_of(angles, angles, options), "two-step")) < 3


@pytest.mark.parametrize("weights", [None, "uniform"], ids=["likelihood", "least squares"])
def test_channels_may_list_the_same_views_in_another_order_and_have_dead_bins(weights):
    shuffled = np.random.default_rng(1).permutation(turn(240)) + 2 * np.pi
    scan = scan_of(turn(240), shuffled, FAN)
    mask = np.ones((240, 280), bool)
    mask[:, 150] = False
    mask[7] = False
    spoilt = osp.Scan(scan.model, [scan.data[0].data * mask, scan.data[1]], mask=[mask, None])
    assert worst_region_error(osp.reconstruct(spoilt, "two-step", weights=weights)) < 3


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_few_counts_bias_least_squares_but_hardly_the_fit_under_the_noise_model():
    model = small_model(32, 720)
    scan = osp.simulate(model, osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 40, (1, 0.2))]), photons=300)
    inside = osp.Ellipse((0, 0), 30, [1]).mask(model.space)

    def bias_of_bone(weights):
        return abs(osp.reconstruct(scan, "two-step", weights=weights).basis[1].data[inside].mean() - 0.2)

    assert bias_of_bone(None) < 0.005 < 0.02 < bias_of_bone("uniform")


def test_a_lower_cutoff_lowers_the_noise():
    scan = small_scan(1e4, pixels=48, views=90)

    def noise_in_water(cutoff):
        return osp.reconstruct(scan, "two-step", cutoff=cutoff).basis[0].data[10:20, 18:30].std()

    assert noise_in_water(0.3) < noise_in_water(1.0) / 2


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
