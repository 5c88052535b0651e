"""The three tests for cells in air, on a shadow whose place is known."""

import numpy as np

from odl_spectral._statistics.air import cells_in_air, cells_in_air_at_any_gain, cells_in_air_at_any_level

ERRORS = np.full((12, 1, 40), 1e-3)


def shadow():
    """-ln transmission ``[block, row, bin]``, with an object on the bins from 10 to 29."""
    means = np.zeros((12, 1, 40))
    means[..., 10:30] = 1
    return means


def bins_of(mask):
    return np.flatnonzero(mask).tolist()


def test_cells_as_bright_as_the_flat_field_see_air_but_for_those_next_to_a_shadow():
    assert bins_of(cells_in_air(np.exp(-shadow()))) == [*range(9), *range(31, 40)]


def test_a_cell_with_a_wrong_gain_still_sees_air():
    means = shadow()
    means[..., 3] = 0.3
    assert bins_of(cells_in_air_at_any_gain(means)) == [*range(8), *range(32, 40)]


def test_ends_that_agree_see_air_whatever_their_level():
    means = shadow() + np.linspace(0.2, 0.4, 12)[:, None, None]
    assert bins_of(cells_in_air_at_any_level(means, ERRORS, gain_error=0.0)) == [*range(9), *range(31, 40)]


def test_the_darker_of_two_ends_is_no_air():
    means = shadow()
    means[..., :10] = 0.05
    assert bins_of(cells_in_air_at_any_level(means, ERRORS, gain_error=0.0)) == [*range(31, 40)]


def test_a_shadow_that_passes_in_one_block_ends_the_air():
    means = shadow()
    means[5, :, 7] = 0.05
    assert bins_of(cells_in_air_at_any_level(means, ERRORS, gain_error=0.0)) == [*range(6), *range(31, 40)]
