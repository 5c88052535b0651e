"""Pictures of results, and the planes and windows that they show."""

import matplotlib.image
import numpy as np
import pytest
from helpers import small_scan, small_stack

import odl_spectral as osp
from odl_spectral._io.exports import pictures
from odl_spectral._io.exports.panels import choose_hu_window, cut_planes


def object_in_air(bulk, detail, noise):
    """Return an image in HU of a square with a small detail at its centre."""
    image = np.full((100, 100), -1000.0)
    image[30:70, 30:70] = bulk
    image[48:52, 48:52] = detail
    return image + np.random.default_rng(0).normal(0, noise, image.shape)


def test_a_body_gets_a_soft_tissue_window():
    assert choose_hu_window(object_in_air(40, 1200, 10)) == pytest.approx((-110, 190), abs=10)


@pytest.mark.parametrize(("bulk", "detail", "noise"), [(3000, 90000, 300), (-900, 0, 3), (700, 1500, 20)])
def test_any_other_object_stands_out_from_air_and_is_not_white(bulk, detail, noise):
    black, white = choose_hu_window(np.full((9, 9), -1000.0), object_in_air(bulk, detail, noise))
    assert black == -1000
    assert 0.2 < (bulk - black) / (white - black) < 0.95


def test_a_stack_is_shown_as_three_planes_through_its_middle():
    result = osp.reconstruct(small_stack(), "two-step")
    water = result.basis[0].data
    axial, coronal, sagittal = cut_planes(result)
    assert np.array_equal(axial.basis[0], water[:, :, 1])
    assert np.array_equal(coronal.basis[0], water[:, 12, :])
    assert np.array_equal(sagittal.basis[0], water[12, :, :])
    assert axial.extent == pytest.approx((-50, 50, -50, 50))
    assert sagittal.extent == pytest.approx((-50, 50, -6.25, 6.25))


def test_pictures_replace_others_only_if_asked_and_leave_none_of_those_behind(tmp_path):
    result = osp.reconstruct(small_scan(), "two-step")
    (tmp_path / "convergence.png").write_text("of an earlier result")
    with pytest.raises(osp.InputError, match="already exists"):
        osp.save_pictures(result, tmp_path)
    paths = osp.save_pictures(result, tmp_path, overwrite=True)
    assert [path.name for path in paths] == ["basis.png", "monochromatic.png", "residual.png"]
    assert set(tmp_path.iterdir()) == set(paths)
    assert all(matplotlib.image.imread(path).std() > 0.05 for path in paths)


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_a_contact_sheet_gives_the_bound_as_the_user_did_and_has_one_window(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(pictures, "save_figure", lambda figure, *_: figures.append(figure))
    results = osp.sweep(small_scan(), [10.0, 30.0], iterations=2, bin=2)
    osp.save_contact_sheet(results, tmp_path / "sweep.png")
    first, second = figures[0].axes[:2]
    assert first.get_title() == "γ = 10 (not converged)"
    assert second.get_title() == "γ = 30 (not converged)"
    assert first.images[0].get_clim() == second.images[0].get_clim()
