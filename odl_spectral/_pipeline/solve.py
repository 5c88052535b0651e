"""One reconstruction of one job, in three steps: prepare the problem, solve it, and judge the result."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import threadpoolctl

from .._calibration.registration import MISALIGNMENT, align_channels
from .._diagnostics.mistakes import find_likely_mistakes, find_wrong_geometry
from .._findings import Finding
from .._io.stored.checkpoint import Checkpoint
from .._odl.paper_run import PaperRun
from .._preprocess.prepare import Prepared, clean_scan, prepare
from .._results.record import Record, Run
from .._scan.lazy import InMemory, LazyScan
from .._scan.scan import ArrayScan
from .._scan.signature import signature
from .._solvers.choice import create_solver
from .._solvers.constraints import fill_in_bounds
from .._solvers.given_priors import Priors, check_priors
from .._solvers.history import History, restore_history
from .._solvers.pdhg.iteration import PrimalDual
from .._solvers.pwls.passes import Linearise, linearise_locally
from .._solvers.pwls.run import PWLS
from .._solvers.state import Solver, extract_part, iterate
from .._solvers.stopping import ITERATIONS, TOLERANCE
from .._solvers.two_step import two_step
from .._statistics.weights import ray_weights
from .._types import Cuts, State
from .checkpointing import iterate_with_checkpoints
from .job import Job
from .judge import Outcome, judge
from .options import PAPER_METHODS, Options


@dataclass
class Handover:
    """What one value of a sweep leaves to the next on the same job: the prepared problem, and its last images."""

    prepared: Prepared | None = None
    images: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What a run is tied into. None of it is needed.

    Attributes
    ----------
    checkpoint
        Where its state is stored, and from where it resumes.
    on_iteration
        What is called with the number of each finished iteration.
    linearise
        What passes over the rays for the default method, here or on a cluster.
    """

    checkpoint: Checkpoint | None = None
    on_iteration: Callable[[int], object] | None = None
    handover: Handover = field(default_factory=Handover)
    linearise: Linearise = linearise_locally


def solve(job: Job, options: Options, surroundings: Surroundings | None = None) -> Record:
    """Reconstruct one job, and return its images on the user's pixels with all that is known about them."""
    surroundings = surroundings or Surroundings()
    handover = surroundings.handover
    # Idle BLAS threads spin, and would take a core from the kernels.
    with threadpoolctl.threadpool_limits(1, "blas"):
        if handover.prepared is None:
            corrections = options.corrections and options.bin == 1  # binning has made its own
            handover.prepared = prepare_and_diagnose(
                job.scan,
                options.support,
                corrections=corrections,
                # Two-step needs shared rays, and the slabs of a volume would each find a pose of their own.
                may_move=options.corrections and options.method != "two-step" and options.slabs <= 1,
                may_grow=options.may_grow,
                cuts=options.cuts,
            )
        prepared = handover.prepared
        weights = None if options.uses_likelihood else ray_weights(job.scan, options.statistical)

        if options.method in PAPER_METHODS:
            options = _with_the_papers_bound(job, prepared, weights, options)
        if options.method == "two-step":
            outcome = _run_two_step(prepared, weights, options)
        else:
            outcome = _run_iterative(job, prepared, weights, options, surroundings)
        verdict = judge(prepared, outcome, options)

    model = prepared.problem.scan.model
    images = prepared.problem.cut_out(outcome.images)
    if options.method not in PAPER_METHODS:
        images *= options.support
    run = Run(
        iterations=outcome.iterations,
        converged=outcome.converged,
        constraints=fill_in_bounds(model.materials, options.priors.constraints, images),
        history=outcome.history,
        fit=tuple(verdict.fits),
        findings=tuple(verdict.findings),
        signature=signature(LazyScan(job.scan.model, InMemory(job.readings))),
        spectra=verdict.spectra,
    )
    return Record(job.space, model.materials, options.method, images, runs=(run,), residuals=verdict.residuals)


def prepare_and_diagnose(
    scan: ArrayScan, support: np.ndarray, *, corrections: bool, may_move: bool, may_grow: bool, cuts: Cuts | None = None
) -> Prepared:
    """Prepare the problem, and add the likely mistakes in the scan's description to its findings.

    With `may_move`, the rays of a channel that saw the object in another pose are moved. A band of rows, for which
    `cuts` are given, may only graze the object, and so is no witness of mistakes.
    """
    clean = clean_scan(scan, corrections)
    aligned = clean if cuts else align_channels(clean, may_move)
    if aligned is not clean and find_wrong_geometry(clean.scan) is not None:
        aligned = clean  # a wrong offset doubles the edges, and either copy can pass for a pose
    prepared = prepare(aligned, support, may_grow, cuts)
    mistakes: list[Finding] = [] if cuts else find_likely_mistakes(clean.scan, prepared.precision, prepared.reach)
    return dataclasses.replace(prepared, of_readings=[*prepared.of_readings, *mistakes])


def _run_two_step(prepared: Prepared, weights: list[np.ndarray] | None, options: Options) -> Outcome:
    """Decompose each ray, and reconstruct each material by filtered backprojection."""
    problem = prepared.problem
    likelihood = prepared.likelihood if options.uses_likelihood else None
    images = two_step(problem, likelihood, weights, cutoff=options.cutoff, cuts=options.cuts)
    is_band = options.cuts is not None  # its images are only a summand, which says nothing about the fit
    paths = [] if is_band else problem.scan.model.acquisition.paths(images)
    return Outcome(images, paths)


def _run_iterative(
    job: Job, prepared: Prepared, weights: list[np.ndarray] | None, options: Options, surroundings: Surroundings
) -> Outcome:
    """Run the options' solver to its end, from a checkpoint, from a sweep's last value, or from zero."""
    history = History()
    handover = surroundings.handover
    state = {} if surroundings.checkpoint is None else _load_state(surroundings.checkpoint, prepared, options)
    is_new_run = not state
    has_only_images = "start" in state  # nothing else of the stored state applies to this solver
    if has_only_images:
        handover.images = prepared.problem.start_from(state["start"])

    solver: Solver
    if options.method in PAPER_METHODS:
        solver = _create_papers_solver(job, weights, options, history)
    else:
        solver = create_solver(
            prepared.problem,
            options.priors,
            likelihood=prepared.likelihood if options.uses_likelihood else None,
            weights=weights,
            start=prepared.problem.scan.model.zeros() if handover.images is None else handover.images,
            tolerance=options.tolerance,
            history=history,
            linearise=surroundings.linearise,
        )
    if isinstance(solver, PWLS) and is_new_run and handover.images is not None:
        solver.skip_initial_rounds()
    if not (is_new_run or has_only_images):
        solver.restore(extract_part(state, "solver"))
        restore_history(history, extract_part(state, "history"))
    # Both are as large as the images, and the solver has taken what it needs of them.
    state.clear()
    handover.images = None

    iterate_with_checkpoints(solver, options.iterations, history, surroundings.checkpoint, surroundings.on_iteration)
    outcome = Outcome(
        solver.solution(),
        solver.fitted_paths(),
        iterations=solver.iteration,
        converged=solver.converged,
        history=history,
        misses_minimum=isinstance(solver, PrimalDual) and solver.misses_minimum,
    )
    if isinstance(solver, PWLS | PrimalDual):
        handover.images = solver.images
    return outcome


def _load_state(checkpoint: Checkpoint, prepared: Prepared, options: Options) -> State:
    """Return the stored state, or only its images as the entry "start" if the rest may not fit the problem.

    A checkpoint does not tell whether rays were moved for it, and earlier releases moved none. The default method's
    state does not depend on the rays, but its grid may.
    """
    state = checkpoint.load_state()
    has_moved_rays = any(finding.kind == MISALIGNMENT and finding.is_corrected for finding in prepared.findings)
    if not has_moved_rays or "solver: images" not in state:
        return state
    images = state["solver: images"]
    if options.priors.is_automatic and images.shape[1:] == prepared.problem.support.shape:
        return state
    return {"start": images}


def _create_papers_solver(job: Job, weights: list[np.ndarray] | None, options: Options, history: History) -> PaperRun:
    """Set up NCPD or CPD, which run on the user's own ODL spaces and on the readings as they are."""
    (bound,) = options.priors.constraints
    data = job.model.range.element([readings.data for readings in job.readings])
    return PaperRun(
        job.model,
        data,
        weights=weights,
        constraint=bound,
        linear=options.method == "cpd",
        tolerance=options.tolerance,
        history=history,
    )


def _with_the_papers_bound(job: Job, prepared: Prepared, weights: list[np.ndarray] | None, options: Options) -> Options:
    """Close an open bound, with the total variation at which least squares under automatic bounds arrives."""
    (bound,) = options.priors.constraints
    if bound.gamma is None:
        automatic_bounds = check_priors(
            job.scan.model, job.model.domain, smoothing=options.priors.smoothing, has_weights=True
        )
        pilot = create_solver(
            prepared.problem,
            automatic_bounds,
            likelihood=None,
            weights=weights,
            start=job.scan.model.zeros(),
            tolerance=TOLERANCE,
            history=History(),
        )
        iterate(pilot, ITERATIONS)
        (bound,) = fill_in_bounds(job.model.materials, [bound], pilot.solution())
    return dataclasses.replace(options, priors=Priors((bound,)))
