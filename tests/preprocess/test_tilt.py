"""A detector that is turned in its plane, against a pattern whose upright form is known."""

import numpy as np
import pytest

from odl_spectral import InputError
from odl_spectral._preprocess.tilt import Tilt, estimate_tilt
from odl_spectral._scan.readings import Readings

BINS = 1.5 * (np.arange(30) - 14.5)
ROWS = 2.0 * (np.arange(24) - 11.5)
ANGLE = 0.08


def pattern(u, z):
    return np.exp(-((u - 3) ** 2) / 40 - (z + 2) ** 2 / 50)


def stored_view():
    v = ROWS[:, None]
    return pattern(BINS * np.cos(ANGLE) - v * np.sin(ANGLE), BINS * np.sin(ANGLE) + v * np.cos(ANGLE))[None]


@pytest.mark.parametrize("rows", [range(24), range(10, 13)])
def test_any_band_of_rows_is_turned_upright(rows):
    tilt = Tilt(ANGLE, BINS, ROWS)
    upright = tilt.make_upright(Readings(stored_view()[:, tilt.needed_rows(rows)]), rows)
    expected = pattern(BINS, ROWS[rows][:, None])[None]
    assert upright.data[upright.good] == pytest.approx(expected[upright.good], abs=1e-3)


def test_corners_that_the_detector_did_not_cover_are_masked():
    good = Tilt(ANGLE, BINS, ROWS).make_upright(Readings(stored_view()), range(24)).good[0]
    assert not good[[0, 0, -1, -1], [0, -1, 0, -1]].any() and good[2:-2, 2:-2].all()


def test_the_tilt_is_found_from_the_rows_that_show_the_axis():
    def shift_of(angle, row):
        if row > 14:
            return 50.0, 1.0  # a row that shows no axis
        return 0.7 + ROWS[row] * np.tan(angle - ANGLE), 0.01

    assert estimate_tilt(ROWS, shift_of) == pytest.approx(ANGLE)
    with pytest.raises(InputError, match="three rows"):
        estimate_tilt(ROWS, lambda angle, row: (0.0, 1.0))
