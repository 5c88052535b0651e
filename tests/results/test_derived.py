"""The images that follow from basis images, on pixels whose content is known."""

import numpy as np
import pytest
from helpers import small_model, water_mu

import odl_spectral as osp


def result_with(materials, images):
    """Return a result that has these basis images [material, 2, 2], and no runs."""
    space = osp.image_space((2, 2), 1.0, dtype="float64")
    return osp.Result(space, materials, "ncpd", images=images, runs=(), residuals=())


@pytest.fixture(scope="module")
def result():
    """Return four pixels: air and water, and then bone and water with 8 mg/ml of iodine."""
    materials = [osp.Material("water"), osp.Material("bone"), osp.Material("iodine", density=0.01)]
    images = np.array([[0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0.8]]).reshape(3, 2, 2)
    return result_with(materials, images)


def test_monochromatic_images_are_in_per_cm_or_in_hu(result):
    assert result.monochromatic(70.0).data[0] == pytest.approx([0, water_mu(70)])
    assert result.monochromatic(100, "HU").data.ravel()[:3] == pytest.approx([-1000, 0, 1086], abs=3)


def test_iodine_has_its_concentration_and_vanishes_without_contrast(result):
    bone_hu, iodine_hu = result.monochromatic(70, "HU").data[1]
    assert result.concentration("iodine").data[1, 1] == pytest.approx(8)
    assert iodine_hu > 150
    assert result.virtual_non_contrast(70, "HU").data[1] == pytest.approx([bone_hu, 0])


def test_the_solvent_of_a_contrast_agent_stays_unless_the_material_is_named():
    solution = osp.Material("solution", fractions={"H2O": 0.98, "I": 0.02}, density=1.016)
    result = result_with([solution], np.ones((1, 2, 2)))
    assert result.virtual_non_contrast(70).data == pytest.approx(0.98 * 1.016 * water_mu(70))
    assert not result.virtual_non_contrast(70, without=["solution"]).data.any()


def test_a_table_on_a_regular_grid_is_known_as_a_contrast_agent_by_its_rise():
    energies = np.arange(10.0, 151.0)
    materials = []
    for name in ("water", "iodine"):
        table = (energies, osp.Material(name).attenuation(energies))
        materials.append(osp.Material(f"my {name}", table=table, density=1.0))
    result = result_with(materials, np.array([np.ones((2, 2)), np.full((2, 2), 0.002)]))
    assert result.virtual_non_contrast(70, "HU").data == pytest.approx(0, abs=0.01)


def test_atomic_number_and_electron_density_have_their_textbook_values(result):
    assert result.effective_atomic_number().data.ravel()[:3] == pytest.approx([0, 7.42, 13.2], abs=0.05)
    assert result.electron_density().data.ravel()[:3] == pytest.approx([0, 1, 1.92 * 0.51478 / 0.55508], abs=2e-3)


def test_region_statistics_count_only_the_pixels_of_the_region():
    found = osp.region_statistics(np.array([[1, 3], [9, 9]]), [[True, True], [False, False]])
    assert (found.mean, found.std, found.min, found.max, found.pixels) == (2, 1, 1, 3, 2)


def test_a_region_must_have_the_shape_of_the_image():
    with pytest.raises(osp.InputError, match="region is 1 x 2, but the image is 24 x 24"):
        osp.region_statistics(small_model().space.one(), [[1, 1]])
