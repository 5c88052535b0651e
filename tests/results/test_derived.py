import numpy as np
import pytest
from helpers import small_model, water_mu

import odl_spectral as osp


@pytest.fixture(scope="module")
def result():
    """Air, water, bone, and water with 8 mg/ml of iodine."""
    materials = [osp.Material("water"), osp.Material("bone"), osp.Material("iodine", density=0.01)]
    images = np.array([[0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0.8]]).reshape(3, 2, 2)
    return osp.Result(osp.image_space((2, 2), 1.0, dtype="float64"), materials, "ncpd", images, [], [])


def test_monochromatic_images_in_both_units(result):
    assert result.monochromatic(70.0).data[0] == pytest.approx([0, water_mu(70)])
    assert result.monochromatic(100, "HU").data.ravel()[:3] == pytest.approx([-1000, 0, 1086], abs=3)


def test_iodine_has_its_concentration_and_vanishes_without_contrast(result):
    assert result.concentration("iodine").data[1, 1] == pytest.approx(8)
    assert result.monochromatic(70, "HU").data[1, 1] > 150
    assert result.virtual_non_contrast(70, "HU").data[1] == pytest.approx(
        [result.monochromatic(70, "HU").data[1, 0], 0]
    )


def test_a_table_on_a_regular_grid_is_known_as_a_contrast_agent_by_its_rise():
    energies = np.arange(10.0, 151.0)
    water, iodine = (
        osp.Material(f"my {name}", table=(energies, osp.Material(name).attenuation(energies)), density=1.0)
        for name in ("water", "iodine")
    )
    images = np.array([np.ones((2, 2)), np.full((2, 2), 0.002)])
    result = osp.Result(osp.image_space((2, 2), 1.0, dtype="float64"), [water, iodine], "ncpd", images, [], [])
    assert result.virtual_non_contrast(70, "HU").data == pytest.approx(0, abs=0.01)


def test_atomic_number_and_electron_density_have_their_textbook_values(result):
    assert result.effective_atomic_number().data.ravel()[:3] == pytest.approx([0, 7.42, 13.2], abs=0.05)
    assert result.electron_density().data.ravel()[:3] == pytest.approx([0, 1, 1.92 * 0.51478 / 0.55508], abs=2e-3)


def test_region_statistics():
    found = osp.region_statistics(np.array([[1, 3], [9, 9]]), [[True, True], [False, False]])
    assert (found.mean, found.std, found.min, found.max, found.pixels) == (2, 1, 1, 3, 2)
    with pytest.raises(osp.InputError, match="region is 1 x 2, but the image is 24 x 24"):
        osp.region_statistics(small_model().space.one(), [[1, 1]])
