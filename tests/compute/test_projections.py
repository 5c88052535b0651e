"""The thresholds of the ℓ₁ ball, against the equations that define them."""

import numpy as np
import pytest

from odl_spectral._compute.projections import l1_threshold, weighted_l1_threshold

MAGNITUDES = np.random.default_rng(0).uniform(0, 1, (5, 8))
WEIGHTS = np.random.default_rng(1).uniform(0.1, 3, (5, 8))


@pytest.mark.parametrize("guess", [0.0, 0.1, 0.9, 5.0])
def test_the_threshold_leaves_the_radius_from_any_guess(guess):
    threshold = l1_threshold(MAGNITUDES, 3.0, guess)
    assert np.maximum(MAGNITUDES - threshold, 0).sum() == pytest.approx(3.0)


def test_the_weighted_threshold_leaves_the_radius():
    threshold = weighted_l1_threshold(MAGNITUDES, WEIGHTS, 3.0)
    assert np.sum(WEIGHTS * np.maximum(MAGNITUDES - threshold, 0)) == pytest.approx(3.0)


def test_inside_the_ball_the_threshold_is_zero():
    assert l1_threshold(MAGNITUDES, 200.0, 0.5) == 0
    assert weighted_l1_threshold(MAGNITUDES, WEIGHTS, 200.0) == 0
