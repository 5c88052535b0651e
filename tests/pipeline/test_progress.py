"""What is said of a run's time, before it and while it works."""

import re
import time

import numba
import pytest
from helpers import likelihood_for, small_scan

import odl_spectral as osp
from odl_spectral._pipeline import forecast, progress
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


def test_a_log_file_gets_the_first_line_and_the_last(capsys):
    with progress.progress_of(None, usual=45, cap=2000, is_shown=True) as bar:
        for iteration in range(1, 4):
            time.sleep(0.11)  # longer than a terminal's bar waits
            bar.end_iteration(iteration)
    assert re.findall(r"reconstructing: (\d+)", capsys.readouterr().err) == ["0", "3"]


@pytest.mark.parametrize(("is_shown", "kernels", "notices"), [(True, 2, 1), (True, 0, 0), (False, 1, 0)])
def test_compiling_is_announced_once_if_it_happens_under_a_bar(is_shown, kernels, notices, capsys):
    with progress.progress_of(None, usual=45, cap=2000, is_shown=is_shown):
        for _ in range(kernels):
            numba.njit(lambda: 1)()
    assert capsys.readouterr().err.count("compiling") == notices


def test_jobs_that_have_ended_or_were_skipped_set_the_time_left(monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    with progress.progress_of(5, usual=10, cap=2000, is_shown=True) as bar:
        bar.skip_job()
        now = 100.0
        bar.end_job()
        for iteration in (1, 2):
            now += 3
            bar.end_iteration(iteration)
    said = capsys.readouterr().err
    assert "2/5" in said and "about 03:44 left" in said  # 8 iterations of 3 s, and two more jobs of 100 s


def test_the_forecast_follows_the_time_of_a_projection(monkeypatch):
    def with_seconds(projection):
        times = iter([projection])
        monkeypatch.setattr(forecast, "_time", lambda _: next(times, 0.0))
        return forecast.forecast(likelihood_for(small_scan()))

    # Each iteration needs one pair of projections, and what else it projects is less than another.
    assert QUICK < with_seconds(1.0) - with_seconds(0.0) < 2 * QUICK


@pytest.mark.slow
@pytest.mark.parametrize(("pixels", "pattern"), [(24, "full"), (24, "switching"), (168, "full")])
def test_the_forecast_of_the_iterations_is_within_a_factor_of_two(pixels, pattern):
    scan = small_scan(1e6, pixels=pixels, views=pixels * 3 // 2, pattern=pattern)
    assert 0.5 < QUICK / osp.reconstruct(scan).iterations < 2
