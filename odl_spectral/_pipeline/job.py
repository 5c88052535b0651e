"""One reconstruction of one slice or volume."""

import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import threadpoolctl

from .._compute.arrays import mix
from .._errors import DivergenceError
from .._io.checkpoint import Checkpoint
from .._operators.images import total_variation
from .._operators.model import forward_of
from .._operators.spaces import leaves
from .._physics.materials import attenuations
from .._results.record import Record, Run
from .._scanner.diagnosis import measure_fit
from .._scanner.scan import Scan, ray_weights
from .._solvers.constraints import reached_bounds, resolve_constraints
from .._solvers.fast.data_term import WeightedLeastSquares
from .._solvers.fast.iteration import PrimalDual
from .._solvers.fast.priors.bounds import Bounds
from .._solvers.history import History, restored
from .._solvers.paper.run import PaperRun
from .._solvers.stopping import FIRST_CHECK, ITERATIONS, TOLERANCE, StoppingRule
from .._solvers.two_step import two_step
from .options import Options

Label = tuple[int, int]  # of a job: the number of its options, and of its slice
CHECKPOINT_SECONDS = 10.0
_SAVING_SHARE = 0.05  # of the time, at most, goes into writing checkpoints


def solve(
    scan: Scan, options: Options, checkpoint: Checkpoint | None = None, tick: Callable[[int], Any] | None = None
) -> Record:
    """`tick` is called with the number of each finished iteration."""
    model, history = scan.model, History()
    weights = ray_weights(scan, options.statistical)
    if options.method == "two-step":
        images = two_step(forward_of(model), list(leaves(scan.data)), weights, options.cutoff) * options.support
        outcome: tuple[int, bool, Any] = 0, True, ()
    else:
        # Idle BLAS threads spin, and would take a core from the kernels.
        with threadpoolctl.threadpool_limits(1, "blas"):
            solver = _solver(scan, weights, options, history)
            _iterate(solver, options.iterations, history, checkpoint, tick)
        images, outcome = (
            solver.images,
            (
                solver.iteration,
                solver.converged,
                solver.bounds()
                if isinstance(solver, PaperRun)
                else reached_bounds(model.materials, options.constraints, solver.images),
            ),
        )
        del solver
    fit, residuals = measure_fit(scan, images)
    is_wild = outcome[0] >= FIRST_CHECK and min(f.residual - 1.5 * f.signal for f in fit) > 1e-3
    if is_wild or not np.isfinite(images).all():
        raise DivergenceError(
            f'method "{options.method}" diverged: its images fit the data worse than empty ones would. '
            "The model is far from fitting; check the spectra, the units and the kind of data"
        )
    return Record(
        model.space, model.materials, options.method, images, (Run(*outcome, history, tuple(fit)),), residuals
    )


def _solver(scan: Scan, weights: list[np.ndarray] | None, options: Options, history: History) -> Any:
    model = scan.model

    def default(constraints: Any, tolerance: float, history: History | None) -> PrimalDual:
        forward = forward_of(model)
        term, prior = (
            WeightedLeastSquares(forward, list(leaves(scan.data)), weights),
            Bounds(forward, constraints, options.support),
        )
        rule = StoppingRule(model.materials, constraints, tolerance, forward.zeros())
        return PrimalDual(forward, forward.zeros(), term, prior, rule, history)

    if options.method == "preconditioned":
        return default(options.constraints, options.tolerance, history)
    (constraint,) = options.constraints
    if constraint.gamma is None:
        pilot = default(resolve_constraints(forward_of(model), None, None), TOLERANCE, None)
        _iterate(pilot, ITERATIONS, History(), None, None)
        image = mix(attenuations(model.materials, constraint.energy or 0), pilot.images)
        constraint = dataclasses.replace(constraint, gamma=max(total_variation(image), 1e-30))
    return PaperRun(model, scan.data, weights, constraint, options.method == "cpd", options.tolerance, history)


def _iterate(
    solver: Any, cap: int, history: History, checkpoint: Checkpoint | None, tick: Callable[[int], Any] | None
) -> None:
    if checkpoint is not None and (state := checkpoint.load_state()) is not None:
        solver.restore(state)
        restored(
            history, {name.removeprefix("history "): v for name, v in state.items() if name.startswith("history ")}
        )
    due = time.monotonic() + CHECKPOINT_SECONDS
    with _deferred_interrupt(checkpoint is not None) as interrupted:
        while solver.iteration < cap and not solver.converged:
            solver.step()
            if tick is not None:
                tick(solver.iteration)
            now = time.monotonic()
            if checkpoint is not None and (interrupted or now >= due):
                checkpoint.save_state(solver.state() | {f"history {name}": values for name, values in history.items()})
                due = now + max(CHECKPOINT_SECONDS, (time.monotonic() - now) / _SAVING_SHARE)
                if interrupted:
                    break
    if interrupted:
        raise KeyboardInterrupt


@contextmanager
def _deferred_interrupt(wanted: bool) -> Iterator[list[int]]:
    """Note a first Ctrl-C in the yielded list, so that the step under way can end. A second one acts at once."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not (wanted and is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield received
        return

    def note(number: int, frame: Any) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
