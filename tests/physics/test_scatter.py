"""Scatter that follows the object, against its formula and against finite differences."""

import numpy as np
import pytest
from scipy.stats import norm

import odl_spectral as osp
from odl_spectral._physics.scatter import build_scatter

BINS = np.arange(15) * 2.0
ROWS = np.arange(4) * 3.0
PROFILE = np.linspace(0.5, 2.0, len(BINS))
CALIBRATION = osp.Calibration(energy=60, object_scatter=[(0.05, 4.0), (0.02, 12.0)])


def test_each_ray_spreads_its_share_as_a_gaussian():
    depth = np.random.default_rng(0).uniform(1, 4, (3, len(BINS)))
    distances = np.subtract.outer(BINS, BINS)
    blur = np.zeros_like(distances)
    for share, width in CALIBRATION.object_scatter:
        blur += share * (norm.cdf(distances + 1, scale=width) - norm.cdf(distances - 1, scale=width))
    source = depth**2 / (depth + 0.05) * np.exp(-depth)
    signal = np.exp(-depth) + (PROFILE * source) @ blur / PROFILE

    scatter = build_scatter(CALIBRATION, {1: BINS}, PROFILE)
    assert scatter.linearise(depth).g == pytest.approx(-np.log(signal))


@pytest.mark.parametrize(("places", "shape"), [({1: BINS}, (3, 15)), ({2: BINS, 1: ROWS}, (3, 4, 15))])
def test_the_derivative_and_its_transpose_are_exact(places, shape):
    depth, change, values = np.random.default_rng(0).uniform(0.1, 3, (3, *shape))
    scatter = build_scatter(CALIBRATION, places, PROFILE)
    tangent = scatter.linearise(depth)

    ahead = scatter.linearise(depth + 1e-6 * change).g
    behind = scatter.linearise(depth - 1e-6 * change).g
    assert tangent(change) == pytest.approx((ahead - behind) / 2e-6, abs=1e-7)
    assert np.vdot(tangent(change), values) == pytest.approx(np.vdot(change, tangent.transpose(values)))
