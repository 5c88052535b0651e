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

_LONG = 10.0  # seconds, after which a run shows how much longer it may take
_LOGGED = 60.0  # seconds between two reports, where they go to a file


class _Compiling(event.Listener):
    """Numba signals only what it does not find in its cache. That comes in many bursts, and is said once."""

    def __init__(self, bar: tqdm) -> None:
        self._bar, self._is_said = bar, bar.disable

    def on_start(self, _: event.Event) -> None:
        if not self._is_said:
            self._is_said = True
            self._bar.write("compiling kernels, on first use only", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


class Progress:
    """Counts the iterations of a lone job, and otherwise the jobs. Either way it soon shows the time left."""

    def __init__(self, bar: tqdm, counts_jobs: bool, usual: int, cap: int) -> None:
        self._bar, self._counts_jobs, self._usual, self._cap = bar, counts_jobs, usual, cap
        self._began, self._finished = monotonic(), list[float]()
        self._first: tuple[float, int] | None = None  # when which iteration of this job ended

    def skip_job(self) -> None:
        self._bar.update(self._counts_jobs)

    def end_job(self) -> None:
        self._finished.append(monotonic() - self._began - sum(self._finished))
        self._first = None
        self._bar.set_postfix_str("", refresh=False)
        self._bar.update(self._counts_jobs)

    def end_iteration(self, iteration: int) -> None:
        bar, now = self._bar, monotonic()
        since, first = self._first = self._first or (now, iteration)
        if not bar.disable and now - self._began > _LONG and iteration > first:
            total = min(self._usual if iteration < self._usual else max(SLOW, 1.2 * iteration), self._cap)
            each, waiting = (now - since) / (iteration - first), bar.total - bar.n - 1 if self._counts_jobs else 0
            job = statistics.fmean(self._finished) if self._finished else each * self._usual
            left = f"about {tqdm.format_interval(each * (total - iteration) + waiting * job)} left"
            bar.set_postfix_str(f"iteration {iteration}, " * self._counts_jobs + left, refresh=False)
        bar.update(0 if self._counts_jobs else iteration - bar.n)


@contextmanager
def progress_of(jobs: int | None, usual: int, cap: int, is_shown: bool) -> Iterator[Progress]:
    """`jobs` is None for a lone one that reports its iterations, of which a job takes `usual`, and at most `cap`."""
    total, unit = (jobs, " jobs") if jobs else (cap if usual == cap else None, " it")
    is_live = is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    pace = {"miniters": 0, "mininterval": 0.1 if is_live else _LOGGED, "maxinterval": math.inf}
    with (
        tqdm(total=total, desc="reconstructing", unit=unit, disable=not is_shown, **pace) as bar,
        event.install_listener("numba:compile", _Compiling(bar)),
    ):
        yield Progress(bar, bool(jobs), usual, cap)
