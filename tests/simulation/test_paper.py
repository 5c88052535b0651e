"""The paper's phantoms and scanners."""

import numpy as np
import pytest

import odl_spectral as osp


@pytest.mark.parametrize("name", ["disc", "de472"])
def test_a_phantom_lies_within_its_body_and_no_insert_overlaps_another(name):
    body, *inserts = osp.paper_phantom(name).ellipses
    space = osp.image_space((128, 128), 2.0)
    covered = np.sum([insert.mask(space) for insert in inserts], axis=0)
    assert body.radii == (110, 110)
    assert covered.max() == 1
    assert not covered[~body.mask(space)].any()


@pytest.mark.parametrize(("index", "element", "mg_per_ml"), [(6, "calcium", 600), (13, "iodine", 20)])
def test_an_insert_of_the_de472_attenuates_as_its_element(index, element, mg_per_ml):
    phantom = osp.paper_phantom("de472")
    mu = [material.attenuation(70) for material in phantom.materials]
    expected = osp.Material(element, density=mg_per_ml / 1000).attenuation(70)
    assert np.dot(phantom.ellipses[index].values, mu) == pytest.approx(expected, rel=0.05)


def test_a_coarser_scanner_keeps_the_field_of_view():
    model = osp.paper_model("small", coarsen=8)
    assert model.space.shape == (16, 16)
    assert model.space.partition.extent == pytest.approx([128 * 1.96] * 2)
    assert [sinogram.shape for sinogram in model.range] == [(20, 32)] * 2
    assert model.channels[0].geometry.det_partition.extent == pytest.approx(256 * 1.56)


def test_the_clinical_short_scan_covers_half_a_turn_and_the_papers_fan_angle():
    model = osp.paper_model("clinical", pattern="short", coarsen=8)
    covered = np.degrees(np.ptp(model.channels[0].geometry.angles))
    step = 360 / 150
    assert 180 + 49.2 <= covered < 180 + 49.2 + step
