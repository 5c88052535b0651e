"""The stopping rule of the primal-dual solvers, on images that are made up."""

import numpy as np
import pytest
from helpers import small_model

import odl_spectral as osp
from odl_spectral._solvers.stopping import StoppingRule

MATERIALS = small_model(4, 4).materials
IMAGES = np.array([[[1.0, 1.0], [2.0, 2.0]], [[1.0, 1.0], [1.0, 1.0]]])  # the water image has a total variation of 2
TOLERANCE = 1e-3


def is_met(images, constraints=(), tolerance=TOLERANCE, **options):
    rule = StoppingRule(MATERIALS, constraints, tolerance, IMAGES, **options)
    rule.check(20, images)
    return rule.met


def test_images_have_settled_when_they_change_by_less_than_the_tolerance():
    assert is_met((1 + 0.9 * TOLERANCE) * IMAGES)
    assert not is_met((1 + 1.1 * TOLERANCE) * IMAGES)
    assert not is_met(IMAGES, tolerance=0)


def test_a_bound_may_be_exceeded_by_ten_times_the_tolerance():
    assert is_met(IMAGES, [osp.Constraint(material="water", gamma=2 / (1 + 9 * TOLERANCE))])
    assert not is_met(IMAGES, [osp.Constraint(material="water", gamma=2 / (1 + 11 * TOLERANCE))])


def test_a_change_that_does_not_show_at_100_kev_counts_only_where_it_is_watched():
    water, bone = MATERIALS
    unseen = np.array([bone.attenuation(100.0), -water.attenuation(100.0)])
    images = IMAGES + unseen.reshape(2, 1, 1)
    assert is_met(images)
    assert not is_met(images, [osp.Constraint(material="bone")])
    assert not is_met(images, watch_all=True)


@pytest.mark.parametrize("may_cycle", [False, True])
def test_a_small_change_that_never_falls_is_accepted_only_if_the_run_may_cycle(may_cycle):
    rule = StoppingRule(MATERIALS, [], TOLERANCE, IMAGES, may_cycle=may_cycle)
    rule.check(80, (1 + 2 * TOLERANCE) * IMAGES)
    assert not rule.met
    rule.check(100, IMAGES)
    assert rule.met == may_cycle


@pytest.mark.parametrize(("iteration", "due"), [(20, 30), (80, 100), (400, 500)])
def test_the_window_is_the_last_fifth_of_the_run_and_at_least_ten_iterations(iteration, due):
    rule = StoppingRule(MATERIALS, [], TOLERANCE, IMAGES)
    rule.check(iteration, IMAGES)
    assert rule.due == due
