"""Running a solver so that an interruption loses little: its state is stored now and then, and on Ctrl-C."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._io.stored.checkpoint import Checkpoint
from .._solvers.history import History
from .._solvers.state import Solver, add_prefix, iterate

CHECKPOINT_SECONDS = 10.0  # the least time between two checkpoints
_SAVING_SHARE = 0.05  # of the time, at most, goes into writing them


def iterate_with_checkpoints(
    solver: Solver,
    cap: int,
    history: History,
    checkpoint: Checkpoint | None,
    on_iteration: Callable[[int], object] | None,
) -> None:
    """Iterate until the solver converges or has done `cap` iterations, and call `on_iteration` after each."""
    due = time.monotonic() + CHECKPOINT_SECONDS
    interrupted = threading.Event()

    def after_step() -> None:
        """Report the iteration, and store the state if that is due."""
        nonlocal due
        if on_iteration is not None:
            on_iteration(solver.iteration)
        now = time.monotonic()
        if checkpoint is None or (now < due and not interrupted.is_set()):
            return
        checkpoint.save_state(add_prefix("solver", solver.state()) | add_prefix("history", dict(history)))
        saving_seconds = time.monotonic() - now
        due = now + max(CHECKPOINT_SECONDS, saving_seconds / _SAVING_SHARE)
        if interrupted.is_set():
            raise KeyboardInterrupt

    if checkpoint is None:
        iterate(solver, cap, after_step)
        return
    with _deferring_interrupt(interrupted):
        iterate(solver, cap, after_step)
    if interrupted.is_set():
        raise KeyboardInterrupt


@contextmanager
def _deferring_interrupt(interrupted: threading.Event) -> Iterator[None]:
    """Let a first Ctrl-C only set `interrupted`, so that the step under way can end. A second one acts at once.

    Nothing changes outside the main thread, or in a program that handles the signal itself.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note_interrupt(number: int, frame: object) -> None:
        """Note the signal, and leave the next one to Python."""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted.set()

    signal.signal(signal.SIGINT, note_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
