"""The two forms of readings, and readings in bands of rows."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odl_spectral as osp
from odl_spectral._scan.bands import map_bands, split_evenly
from odl_spectral._scan.readings import Readings, check_readings
from odl_spectral._scan.resampling import Selection


def test_readings_of_zero_or_less_survive_the_logarithm():
    measured = np.array([[0.5, 0.0, -0.02, 0.004]])
    logarithm = Readings(measured, is_log=False).as_log(floor=0.01)
    assert logarithm.data == pytest.approx(-np.log([[0.5, 0.01, 0.01, 0.01]]))
    assert logarithm.as_transmission().transmission == pytest.approx(measured)


@pytest.mark.parametrize(("counts", "expected"), [([0.5, 1, 7], [0, 1, 7]), ([0.5, 1.3, 7], [0.5, 1.3, 7])])
def test_half_a_count_is_zero_only_among_whole_counts(counts, expected):
    readings = Readings(np.log(100 / np.array([counts])), photons=np.array(100.0))
    assert 100 * readings.as_transmission().transmission[0] == pytest.approx(expected)


def test_infinity_is_no_counts_and_nan_is_left_out_while_the_users_array_stays():
    data = np.array([[np.inf, np.nan, 1.0]])
    with pytest.warns(osp.SpectralWarning, match="channel 2: 1 of 3 readings are not finite"):
        checked = check_readings(Readings(data, photons=np.array(100.0)), channel=1, dtype=float)
    assert checked.good.tolist() == [[True, False, True]]
    assert checked.as_transmission().transmission[0, [0, 2]] == pytest.approx([0, np.exp(-1)])
    assert np.isinf(data[0, 0]) and np.isnan(data[0, 1])


@given(st.integers(0, 9), st.integers(1, 30), st.integers(1, 30), st.integers(1, 4))
def test_bands_follow_each_other_in_whole_multiples_and_differ_by_one_at_most(first, groups, count, multiple):
    count = min(count, groups)
    span = range(first, first + groups * multiple + multiple - 1)
    bands = [range(band.start, band.stop) for band in split_evenly(span, count, multiple)]
    assert [row for band in bands for row in band] == list(span[: groups * multiple])
    assert len(bands) == count and {len(band) / multiple for band in bands} <= {groups // count, groups // count + 1}


def test_a_change_in_one_band_is_joined_with_the_rest_and_an_unchanged_channel_is_not_copied():
    original = Readings(np.random.default_rng(0).random((3, 6, 4)), photons=np.full(4, 9.0))

    def mask_the_middle_band(rows):
        band = Selection(rows=rows).readings(original)
        changed = dataclasses.replace(band, values=-band.data, mask=np.zeros((1, 2, 4), bool))
        return [changed if rows.start == 2 else None, None]

    changed, same = map_bands(mask_the_middle_band, split_evenly(range(6), 3), originals=[original, original])
    is_outer = np.array([True, True, False, False, True, True])[:, None]
    assert np.array_equal(changed.data, np.where(is_outer, original.data, -original.data))
    assert np.array_equal(changed.good[0], np.broadcast_to(is_outer, (6, 4)))
    assert changed.photons.size == 4 and same is original
