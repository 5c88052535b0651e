"""What is said of a run's time, before it and while it works."""

import pytest
from helpers import small_scan

import odl_spectral as osp
from odl_spectral._pipeline import progress
from odl_spectral._pipeline.forecast import QUICK


@pytest.mark.parametrize(("jobs", "shown"), [(None, "about 01:10 left"), (3, "iteration 10, about 04:10 left")])
def test_the_time_left_shows_long_before_the_first_job_ends(jobs, shown, monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    with progress.progress_of(jobs, usual=45, cap=2000, is_shown=True) as bar:
        for iteration in range(1, 11):
            now += 2
            bar.end_iteration(iteration)
    assert shown in capsys.readouterr().err


@pytest.mark.parametrize(("pixels", "pattern"), [(24, "full"), (24, "switching"), (168, "full")])
def test_the_forecast_of_the_iterations_is_within_a_factor_of_two(pixels, pattern):
    scan = small_scan(1e6, pixels=pixels, views=pixels * 3 // 2, pattern=pattern)
    assert 0.5 < QUICK / osp.reconstruct(scan).iterations < 2
