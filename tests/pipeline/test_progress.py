"""What is said of a run's time, before it and while it works."""

import time

import numba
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


def test_a_log_file_gets_a_few_lines(capsys):
    with progress.progress_of(None, usual=45, cap=2000, is_shown=True) as bar:
        for iteration in range(1, 6):
            numba.njit(lambda: 1)()
            time.sleep(0.11)
            bar.end_iteration(iteration)
    said = capsys.readouterr().err
    assert said.count("compiling") == 1 and said.count("reconstructing") <= 3


@pytest.mark.parametrize(("pixels", "pattern"), [(24, "full"), (24, "switching"), (168, "full")])
def test_the_forecast_of_the_iterations_is_within_a_factor_of_two(pixels, pattern):
    scan = small_scan(1e6, pixels=pixels, views=pixels * 3 // 2, pattern=pattern)
    assert 0.5 < QUICK / osp.reconstruct(scan).iterations < 2
