"""What the frames of a flat or dark field say about each other."""

import numpy as np
import pytest

from odl_spectral._io.scan_file.flats import estimate_dark_variance, estimate_flat_error, find_flat_change


@pytest.fixture
def frames():
    return np.random.default_rng(0).poisson(1e4, (10, 2, 200)).astype(float)


def test_frames_that_differ_only_by_noise_have_no_error_and_no_change(frames):
    assert estimate_flat_error(frames) is None
    assert find_flat_change(frames) is None


def test_a_blank_frame_lowers_the_mean_by_its_share(frames):
    frames[3] = 0
    assert estimate_flat_error(frames) == pytest.approx(np.full((1, 2, 200), 0.9))


def test_a_zinger_raises_the_mean_of_its_cell_alone(frames):
    frames[3, 1, 7] += 2e4
    expected = np.ones((1, 2, 200))
    expected[0, 1, 7] = 1.2
    assert estimate_flat_error(frames) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("first_late", [2, 6, 8])
def test_a_change_is_found_at_its_frame(frames, first_late):
    frames[first_late:] *= 1.05
    assert f"frames = [{first_late}, 10]" in find_flat_change(frames).text


def test_the_dark_variance_leaves_out_a_flickering_cell():
    frames = np.random.default_rng(0).normal(100, 3, (50, 1, 400))
    frames[::2, 0, 5] += 1000
    assert estimate_dark_variance(frames) == pytest.approx(9, rel=0.05)
