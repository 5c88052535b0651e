"""What a long run shows while it works."""

import pytest

from odl_spectral._pipeline import progress


@pytest.mark.parametrize(("jobs", "shown"), [(None, "about 01:10 left"), (3, "iteration 10, about 04:10 left")])
def test_the_time_left_shows_long_before_the_first_job_ends(jobs, shown, monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    with progress.progress_of(jobs, usual=45, cap=2000, is_shown=True) as bar:
        for iteration in range(1, 11):
            now += 2
            bar.end_iteration(iteration)
    assert shown in capsys.readouterr().err
