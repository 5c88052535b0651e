"""Constraints, and their bounds for other pixels and after a run."""

import math

import numpy as np
import pytest
from helpers import small_model

import odl_spectral as osp
from odl_spectral._solvers.constraints import fill_in_bounds, rescale_bound


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "either an energy or a material"),
        ({"energy": 70, "material": "bone"}, "either an energy or a material"),
        ({"energy": -70}, "energy must be positive"),
        ({"energy": 70, "gamma": 0}, "gamma must be positive"),
    ],
)
def test_a_bad_constraint_is_named(fields, message):
    with pytest.raises(osp.InputError, match=message):
        osp.Constraint(**fields)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_rescaled_bound_is_the_total_variation_of_the_same_edge_in_wider_pixels(ndim):
    fine = np.zeros((8,) * ndim)
    fine[4:] = 1
    coarse = fine[(slice(None, None, 2),) * ndim]
    bound = osp.Constraint(energy=70, gamma=osp.total_variation(fine))
    assert rescale_bound(bound, 2, ndim).gamma == osp.total_variation(coarse)


def test_only_open_bounds_are_filled_in_with_what_the_images_reached():
    images = np.random.default_rng(0).random((2, 300, 300))  # more than one block
    constraints = [osp.Constraint(material="bone", gamma=gamma) for gamma in (None, 5.0, math.inf)]
    bounds = [bound.gamma for bound in fill_in_bounds(small_model(4, 4).materials, constraints, images)]
    assert bounds == pytest.approx([osp.total_variation(images[1]), 5.0, math.inf])
