"""The stopping rule, on made-up sequences."""

import numpy as np
import pytest
from helpers import likelihood_for, small_scan
from solvers.pwls.common import tiny_likelihood

from odl_spectral._solvers.pwls.discretisation import Discretisation
from odl_spectral._solvers.pwls.settings import Settings
from odl_spectral._solvers.pwls.stopping import StoppingRule, estimate_remaining_change

EXACT = Discretisation(0.0, np.zeros((2, 2)))
EVERYWHERE = np.ones((8, 8), bool)
WATER = np.array([np.ones((8, 8)), np.zeros((8, 8))])


def rounds_until_met(likelihood, tolerance):
    """Return after which round the rule stops images whose distance from water halves in each, or None."""
    rule = StoppingRule(likelihood, Settings(support=EVERYWHERE, tolerance=tolerance))
    for n in range(1, 70):
        rule.check((1 - 0.5**n) * WATER, (1 - 0.5 ** (n - 1)) * WATER, EXACT, EVERYWHERE)
        if rule.is_met:
            return n
    return None


@pytest.mark.parametrize(("rate", "assumed"), [(0.5, 0.5), (0.4, 0.4), (0.01, 0.3), (0.9, 0.7), (2.0, 0.7)])
def test_the_remaining_change_is_the_rest_of_a_geometric_series(rate, assumed):
    changes = np.array([1e-6, 0.01])
    rest = sum(0.01 * assumed**n for n in range(1, 200))
    assert estimate_remaining_change(changes, changes / rate, True) == pytest.approx(rest)


def test_with_no_earlier_change_the_slowest_rate_is_assumed():
    assert estimate_remaining_change(np.array([0.03]), np.zeros(1), True) == pytest.approx(0.07)


def test_it_stops_as_soon_as_the_true_distance_is_within_the_tolerance():
    assert rounds_until_met(tiny_likelihood(), 1e-3) == 10  # 2⁻¹⁰ < 1e-3 < 2⁻⁹


def test_it_goes_on_for_longer_where_the_spectra_do_not_share_rays():
    likelihood = likelihood_for(small_scan(pixels=8, pattern="switching"))
    assert rounds_until_met(likelihood, 1e-3) == 12  # 2⁻¹² · 0.7 / 0.3 < 1e-3 < 2⁻¹¹ · 0.7 / 0.3


def test_a_tolerance_of_zero_is_not_met_even_by_images_that_stand_still():
    assert rounds_until_met(tiny_likelihood(), 0) is None


def test_it_watches_two_monoenergetic_images_and_a_tenth_of_each_materials_share():
    likelihood = tiny_likelihood()
    water, bone = likelihood.model.materials
    energies = np.array([0.75, 1.5]) * np.mean([spectrum.mean_energy for spectrum in likelihood.model.spectra])
    bone_in_water = likelihood.mean_attenuations[:, 1].mean() / likelihood.mean_attenuations[:, 0].mean()
    rule = StoppingRule(likelihood, Settings(support=EVERYWHERE, tolerance=1e-3))

    rule.check(2 * WATER, 2 * WATER + 0.02 * WATER[::-1], EXACT, EVERYWHERE)

    monoenergetic = 0.01 * bone.attenuation(energies) / water.attenuation(energies)
    assert rule.changes == pytest.approx([*monoenergetic, 0, 0.001 * bone_in_water])


@pytest.mark.parametrize(
    ("voxel", "counts"),
    [((3, 3, 0), True), ((0, 3, 0), False), ((3, 0, 0), False), ((3, 3, 1), False)],
    ids=["inside", "outside the window", "outside the support", "seen by few rays"],
)
def test_only_seen_voxels_of_the_window_and_the_support_count(voxel, counts):
    _, y, z = np.indices((8, 8, 2))
    rule = StoppingRule(tiny_likelihood(), Settings(support=y > 0, tolerance=1e-3, window=np.s_[1:, :, :]))
    images = np.ones((2, 8, 8, 2))
    previous = images.copy()
    previous[:, *voxel] = 0
    rule.check(images, previous, EXACT, is_seen=z == 0)
    assert rule.changes[0] == pytest.approx(1 / 7 if counts else 0)


def test_the_change_is_that_of_the_result_in_which_ripples_are_damped():
    rule = StoppingRule(tiny_likelihood(), Settings(support=EVERYWHERE, tolerance=1e-3, window=np.s_[1:-1, :]))
    stripes = 0.01 * (-1) ** np.arange(8)[:, None]
    rule.check(WATER, WATER * (1 + stripes), Discretisation(0.1, np.zeros((2, 2))), EVERYWHERE)
    assert rule.changes[0] == pytest.approx(0.01 * (1 - 4 * 0.1))
