"""The views and rays from which a run takes its estimates."""

import numpy as np
import pytest
from solvers.pwls.common import tiny_images, tiny_likelihood

from odl_spectral._solvers.pwls import subset
from odl_spectral._solvers.pwls.subset import ViewSubset, select_rays


def test_a_large_scan_is_thinned_as_far_as_leaves_enough_views(monkeypatch):
    likelihood = tiny_likelihood()  # of 36 views
    assert ViewSubset(likelihood).likelihood is likelihood
    monkeypatch.setattr(subset, "_SUBSET_RAYS", 10)
    (all_paths,) = likelihood.model.acquisition.projector.forward(tiny_images())
    assert ViewSubset(likelihood).project(tiny_images())[0] == pytest.approx(all_paths[:, ::2])


def test_kept_paths_are_handed_out_once():
    views = ViewSubset(tiny_likelihood())
    paths = views.project(tiny_images())
    assert views.take_paths(tiny_images()) is paths
    assert views.take_paths(2 * tiny_images())[0] == pytest.approx(2 * paths[0])


def test_rays_are_selected_at_an_odd_stride(monkeypatch):
    monkeypatch.setattr(subset, "_SELECTED_RAYS", 36 * 16 // 4)
    values = np.arange(32.0).reshape(1, 2, 16)
    assert select_rays(values, tiny_likelihood().model.acquisition, 0).tolist() == [[0, 5, 10, 15, 20, 25, 30]]
