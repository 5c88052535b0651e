"""One reconstruction of one slice or volume."""

import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import threadpoolctl

from .._diagnostics.fit import measure_fit
from .._diagnostics.misfit.verdict import misfit_findings
from .._errors import DivergenceError
from .._findings import Finding
from .._io.stored.checkpoint import Checkpoint
from .._model.equivalent import spectra_behind
from .._odl.paper_run import PaperRun
from .._odl.scan import Scan, ray_weights
from .._preprocess.readout import deconvolved
from .._results.record import Record, Run
from .._scan.signature import signature
from .._solvers.constraints import Constraint, reached_bounds
from .._solvers.history import History, restored
from .._solvers.pdhg.iteration import PrimalDual
from .._solvers.pdhg.priors.denoiser import Denoiser
from .._solvers.pdhg.terms.data_term import WeightedLeastSquares
from .._solvers.pdhg.terms.likelihood_term import LikelihoodTerm
from .._solvers.problem import Priors, checked_priors, primal_dual_run
from .._solvers.pwls.passes import Linearise, linearised
from .._solvers.pwls.run import AutomaticRun
from .._solvers.state import Solver, iterate, part_of, prefixed
from .._solvers.stopping import BESIDE_THE_MINIMUM, FIRST_CHECK, ITERATIONS, TOLERANCE, cap_message
from .._solvers.two_step import filtered_images, least_squares_paths, likely_paths
from .options import Options
from .preparation import Prepared, prepared

Label = tuple[int, int]  # of a job: the number of its options, and of its slice
CHECKPOINT_SECONDS = 10.0
_SETTLED = 40  # iterations, after which the misfit is the model's
_SAVING_SHARE = 0.05  # of the time, at most, goes into writing checkpoints


@dataclass
class Last:
    """What a job leaves to the next value of a sweep over the same scan."""

    scan: Scan
    ready: Prepared | None = None
    images: np.ndarray | None = None


def solve(
    scan: Scan,
    options: Options,
    checkpoint: Checkpoint | None = None,
    tick: Callable[[int], object] | None = None,
    last: Last | None = None,
    linearise: Linearise = linearised,
) -> Record:
    """`tick` is called with the number of each finished iteration."""
    model, history, is_two_step, last = scan.model, History(), options.method == "two-step", last or Last(scan)
    # Idle BLAS threads spin, and would take a core from the kernels.
    with threadpoolctl.threadpool_limits(1, "blas"):
        ready = last.ready = last.ready or prepared(
            scan, options.support, options.corrections and options.bin == 1, options.may_grow, options.cuts
        )
        problem, findings = ready.problem, list(ready.findings)
        if options.priors.penalties:  # they may settle what the data leave open
            findings = [finding for finding in findings if finding.kind != "undetermined material"]
        weights = None if options.is_likely else ray_weights(scan, options.statistical)
        if is_two_step:
            images = _two_step(ready, weights, options)
            iterations, converged, fitted = 0, True, [] if options.cuts else problem.model.acquisition.paths(images)
        else:
            if options.method != "preconditioned":
                options = dataclasses.replace(options, priors=Priors((_papers_bound(scan, ready, weights, options),)))
            state = {} if checkpoint is None else checkpoint.load_state()
            start = problem.resampled(state["start"]) if "start" in state else last.images
            solver = _solver(scan, ready, weights, options, history, start, linearise)
            if isinstance(solver, AutomaticRun) and last.images is not None and not state:
                solver.skip_first_round()
            if "start" not in state and state:
                solver.restore(part_of(state, "solver"))
                restored(history, part_of(state, "history"))
            state.clear()
            start = last.images = None
            _iterate(solver, options.iterations, history, checkpoint, tick)
            images, iterations, converged, fitted = (
                solver.solution(),
                solver.iteration,
                solver.converged,
                solver.fitted_paths(),
            )
            if isinstance(solver, PrimalDual) and solver.is_beside_the_minimum:
                findings.append(Finding("not converged", BESIDE_THE_MINIMUM))
            last.images = solver.images if isinstance(solver, AutomaticRun | PrimalDual) else None
            del solver
        fit, residuals = measure_fit(problem, ready.likelihood, fitted) if fitted else ([], [])
        is_wild = iterations >= FIRST_CHECK and min(f.residual - 1.5 * f.signal for f in fit) > 1e-3
        if is_wild or not np.isfinite(images).all():
            raise _divergence(options, findings)
        if options.tolerance > 0 and not converged:
            findings.append(Finding("not converged", cap_message(options.iterations)))
        # Early iterates and CPD miss the data for reasons that are not the model's.
        if options.method != "cpd" and (converged or (options.method == "preconditioned" and iterations >= _SETTLED)):
            findings += misfit_findings(problem, ready.likelihood, fitted, fit, findings, options.solver)
    images = problem.cut(images)
    images *= options.support if options.method in ("preconditioned", "two-step") else 1
    spectra = spectra_behind(problem.model, fitted) if fitted else None
    bounds = reached_bounds(model.materials, options.priors.constraints, images)
    run = Run(iterations, converged, bounds, history, tuple(fit), tuple(findings), signature(scan), spectra)
    return Record(model.space, model.materials, options.method, images, (run,), residuals)


def _divergence(options: Options, findings: list[Finding]) -> DivergenceError:
    cause = "; ".join(finding.text for finding in findings if not finding.is_corrected)
    cause = cause or "the model is far from fitting; check the spectra, the units and the kind of data"
    return DivergenceError(
        f'method "{options.method}" diverged, and its images fit the data worse than empty ones would: '
        + (cause if options.priors.denoiser is None else Denoiser.blame)
    )


def _two_step(ready: Prepared, weights: list[np.ndarray] | None, options: Options) -> np.ndarray:
    problem = ready.problem
    channels = deconvolved(problem.model, problem.channels)
    if options.is_likely:
        paths = likely_paths(
            ready.likelihood.of([c.readings() for c in channels]) if problem.model.detection else ready.likelihood
        )
    else:
        paths = least_squares_paths(problem.model, [channel.data for channel in channels], weights)
    return filtered_images(problem.model, paths, options.cutoff, options.cuts) * problem.support


def _solver(
    scan: Scan,
    ready: Prepared,
    weights: list[np.ndarray] | None,
    options: Options,
    history: History,
    start: np.ndarray | None = None,
    linearise: Linearise = linearised,
) -> Solver:
    if options.method != "preconditioned":
        (constraint,) = options.priors.constraints
        return PaperRun(scan.model, scan.data, weights, constraint, options.method == "cpd", options.tolerance, history)
    problem, model, priors = ready.problem, ready.problem.model, options.priors
    start = model.zeros() if start is None else start
    if priors.is_automatic:
        given = priors.smoothing, options.tolerance, history, problem.window, linearise
        return AutomaticRun(ready.likelihood, start, problem.support, *given)
    data = [channel.data for channel in problem.channels]
    term = LikelihoodTerm(ready.likelihood) if options.is_likely else WeightedLeastSquares(model, data, weights)
    return primal_dual_run(model, start, term, priors, problem.support, options.tolerance, history)


def _papers_bound(scan: Scan, ready: Prepared, weights: list[np.ndarray] | None, options: Options) -> Constraint:
    """An open bound becomes the total variation at which least squares with automatic bounds arrives."""
    if (constraint := options.priors.constraints[0]).gamma is not None:
        return constraint
    priors = checked_priors(scan.model, None, None, None, None, options.priors.smoothing, has_weights=True)
    default = dataclasses.replace(options, method="preconditioned", priors=priors, tolerance=TOLERANCE)
    pilot = _solver(scan, ready, weights, default, History())
    iterate(pilot, ITERATIONS)
    return reached_bounds(scan.model.materials, [constraint], pilot.solution())[0]


def _iterate(
    solver: Solver, cap: int, history: History, checkpoint: Checkpoint | None, tick: Callable[[int], object] | None
) -> None:
    due = time.monotonic() + CHECKPOINT_SECONDS

    def after_step() -> None:
        nonlocal due
        if tick is not None:
            tick(solver.iteration)
        now = time.monotonic()
        if checkpoint is not None and (interrupted or now >= due):
            checkpoint.save_state(prefixed("solver", solver.state()) | prefixed("history", dict(history)))
            due = now + max(CHECKPOINT_SECONDS, (time.monotonic() - now) / _SAVING_SHARE)
            if interrupted:
                raise KeyboardInterrupt

    with _deferred_interrupt(checkpoint is not None) as interrupted:
        iterate(solver, cap, after_step)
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

    def note(number: int, frame: object) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
