"""The progress bar."""

import math
import statistics
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from numba.core import event
from tqdm.auto import tqdm

from .forecast import SLOW

_LONG_RUN = 10.0  # seconds, after which a run shows how much longer it may take
_LIVE_SECONDS = 0.1  # between two updates in a terminal or a notebook
_LOGGED_SECONDS = 60.0  # between two updates that go to a file
_OVERDUE = 1.2  # a job that has passed even the slow solvers' usual iterations is given this many times its own


class _CompilingNotice(event.Listener):
    """Says once that kernels are being compiled. Numba signals only what is not in its cache, in many bursts."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar
        self._is_due = not bar.disable

    def on_start(self, _: event.Event) -> None:
        """Write the notice, the first time."""
        if self._is_due:
            self._is_due = False
            self._bar.write("compiling kernels, on first use only", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        """Do nothing."""


class Progress:
    """Counts the iterations of a lone job, and otherwise the jobs. Either way it soon shows the time that is left.

    A job takes `usual` iterations, and at most `cap`.
    """

    def __init__(self, bar: tqdm, counts_jobs: bool, usual: int, cap: int) -> None:
        self._bar = bar
        self._counts_jobs = counts_jobs
        self._usual = usual
        self._cap = cap
        self._began = monotonic()
        self._job_seconds: list[float] = []
        self._first_seen: tuple[float, int] | None = None  # when this job first reported, and which iteration

    def skip_job(self) -> None:
        """Count a job that a checkpoint has finished."""
        if self._counts_jobs:
            self._bar.update()

    def end_job(self) -> None:
        """Count a job that has just ended."""
        self._job_seconds.append(monotonic() - self._began - sum(self._job_seconds))
        self._first_seen = None
        self._bar.set_postfix_str("", refresh=False)
        self._bar.update(1 if self._counts_jobs else 0)

    def end_iteration(self, iteration: int) -> None:
        """Show that the job under way has done so many iterations."""
        now = monotonic()
        self._first_seen = self._first_seen or (now, iteration)
        first_time, first_iteration = self._first_seen
        if not self._bar.disable and now - self._began > _LONG_RUN and iteration > first_iteration:
            seconds_each = (now - first_time) / (iteration - first_iteration)
            text = f"about {tqdm.format_interval(self._seconds_left(iteration, seconds_each))} left"
            if self._counts_jobs:
                text = f"iteration {iteration}, {text}"
            self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(0 if self._counts_jobs else iteration - self._bar.n)

    def _seconds_left(self, iteration: int, seconds_each: float) -> float:
        """Estimate the time for the rest of this job, and for the jobs that wait."""
        expected = self._usual if iteration < self._usual else max(SLOW, _OVERDUE * iteration)
        this_job = seconds_each * (min(expected, self._cap) - iteration)
        if not self._counts_jobs:
            return this_job
        waiting = self._bar.total - self._bar.n - 1
        each_job = statistics.fmean(self._job_seconds) if self._job_seconds else seconds_each * self._usual
        return this_job + waiting * each_job


@contextmanager
def progress_of(jobs: int | None, usual: int, cap: int, is_shown: bool) -> Iterator[Progress]:
    """Show the progress of so many `jobs`, or with None that of a lone job's iterations."""
    total = jobs
    if jobs is None and usual == cap:
        total = cap
    is_live = is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    bar = tqdm(
        total=total,
        desc="reconstructing",
        unit=" it" if jobs is None else " jobs",
        disable=not is_shown,
        miniters=0,
        mininterval=_LIVE_SECONDS if is_live else _LOGGED_SECONDS,
        maxinterval=math.inf,
    )
    with bar, event.install_listener("numba:compile", _CompilingNotice(bar)):
        yield Progress(bar, jobs is not None, usual, cap)
