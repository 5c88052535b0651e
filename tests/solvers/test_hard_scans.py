"""Scans that are hard in some way, reconstructed with no options."""

import math

import numpy as np
import pytest
from helpers import DISC, HIGH, relative_error, small_model, small_scan

import odl_spectral as osp


def test_sparse_views_converge():
    scan = small_scan(1e6, pixels=48, views=30, pattern="switching")
    result = osp.reconstruct(scan)
    assert result.converged and relative_error(result.basis, DISC.basis(scan.model.space)) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_metal_leaves_the_rest_of_the_image_usable():
    model = small_model(64, 120)
    steel = osp.Phantom(
        ["water", "iron"], [osp.Ellipse((0, 0), 40, (1, 0)), *(osp.Ellipse((x, 0), 4, (-1, 1)) for x in (-15, 15))]
    )
    result = osp.reconstruct(osp.simulate(model, steel, photons=1e6))
    water = osp.region_statistics(result.monochromatic(100, "HU"), osp.Ellipse((0, 22), 10, [1]).mask(model.space))
    assert result.converged and abs(water.mean) < 30 and water.std < 40


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["full", "short"])
def test_with_no_options_water_is_flat_at_every_energy(pattern):
    model = osp.paper_model("large", pattern=pattern, gap=np.radians(15), coarsen=2)
    phantom = osp.paper_phantom("disc")
    result = osp.reconstruct(osp.simulate(model, phantom))
    water = phantom.ellipses[0].mask(model.space, margin=5)
    for insert in phantom.ellipses[1:]:
        water &= ~insert.mask(model.space, margin=-5)
    for energy in (50, 70, 140):
        found = osp.region_statistics(result.monochromatic(energy, "HU"), water)
        assert abs(found.mean) < 5 and found.std < 5


@pytest.mark.slow
def test_five_windows_find_gadolinium_and_do_not_take_bone_for_it():
    tube = osp.Spectrum.tube(120, filters={"Al": 6})
    rays = osp.paper_model("small").channels[0].geometry
    windows = (25, 42), (42, 51), (51, 62), (62, 80), (80, 121)
    materials = ["water", "bone", osp.Material("gd", formula="Gd", density=0.01)]
    mixes = (0, 0, 1.0), (0, 0, 0.5), (0, 0, 0.2), (-1, 1, 0), (-0.5, 0.5, 0), (-0.3, 0.3, 0.5)
    inserts = [osp.Ellipse((60 * math.cos(n), 60 * math.sin(n)), 15, mix) for n, mix in enumerate(mixes)]
    channels = [osp.Channel(rays, tube, osp.Detector("counting", window=window)) for window in windows]
    model = osp.SpectralModel(osp.image_space((128, 128), 1.96), materials, channels)
    phantom = osp.Phantom(materials, [osp.Ellipse((0, 0), 100, (1, 0, 0)), *inserts])
    gadolinium = osp.reconstruct(osp.simulate(model, phantom, photons=1e6)).concentration("gd")
    found = [osp.region_statistics(gadolinium, insert.mask(model.space, margin=4)).mean for insert in inserts]
    assert found == pytest.approx([10 * mix[2] for mix in mixes], abs=0.3)


@pytest.mark.slow
def test_a_second_detector_narrower_than_the_object_still_gives_a_fit():
    base = osp.paper_model("small", coarsen=2)
    disc = osp.paper_phantom("disc")
    narrow = osp.fan_geometry(
        base.channels[0].geometry.angles + 1.6, source_to_axis=1000, source_to_detector=1500, bins=76, bin_size=3.12
    )
    model = osp.SpectralModel(base.space, base.materials, [base.channels[0], osp.Channel(narrow, HIGH)])
    result = osp.reconstruct(osp.simulate(model, disc, photons=1e6))
    assert result.converged and result.iterations < 500 and max(fit.residual for fit in result.fit) < 0.06
    for at in ((0, 0), (0, 95)):
        water = osp.region_statistics(result.monochromatic(70, "HU"), osp.Ellipse(at, 8, [1]).mask(model.space))
        assert abs(water.mean) < 15
