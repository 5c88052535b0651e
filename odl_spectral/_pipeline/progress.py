"""The progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event
from tqdm.auto import tqdm

from .forecast import SLOW

_LONG = 10.0  # seconds, after which a run shows how much longer it may take


class _Compiling(event.Listener):
    """Numba signals only what it does not find in its cache."""

    def __init__(self, bar: tqdm) -> None:
        self._bar, self._depth = bar, 0

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._bar.set_description_str("compiling kernels, on first use only")

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self._bar.set_description_str("reconstructing")


@contextmanager
def progress_bar(total: int | None, counts_jobs: bool, is_shown: bool) -> Iterator[tqdm]:
    with (
        tqdm(total=total, desc="reconstructing", unit=" jobs" if counts_jobs else " it", disable=not is_shown) as bar,
        event.install_listener("numba:compile", _Compiling(bar)),
    ):
        yield bar


def count_iteration(bar: tqdm, usual: int, iteration: int) -> None:
    """With a total, the bar estimates the time left by itself."""
    status = bar.format_dict
    if not bar.disable and bar.total is None and status["elapsed"] > _LONG and status["rate"]:
        left = ((usual if iteration < usual else max(SLOW, 1.2 * iteration)) - iteration) / status["rate"]
        bar.set_postfix_str(f"about {tqdm.format_interval(left)} left", refresh=False)
    bar.update(iteration - bar.n)
