"""The default solver, called as an ODL solver is."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._errors import DivergenceError, InputError, non_negative, size_text, warn, whole
from .._solvers.constraints import Constraint, reached_bounds
from .._solvers.elements import as_array, assign, checked_element, leaves, stacked
from .._solvers.history import History, check_truth
from .._solvers.pdhg.iteration import PrimalDual
from .._solvers.pdhg.priors.denoiser import Denoise
from .._solvers.pdhg.priors.penalties import Penalty
from .._solvers.pdhg.terms.data_term import WeightedLeastSquares
from .._solvers.problem import checked_priors, primal_dual_run
from .._solvers.pwls.run import AutomaticRun
from .._solvers.state import iterate
from .._solvers.stopping import BESIDE_THE_MINIMUM, ITERATIONS, TOLERANCE, cap_message
from .._statistics.information import precision, undetermined_message
from .._statistics.likelihood import Likelihood
from .._statistics.noise import Readings
from .._statistics.separation import check_separable
from .._types import Callback, Element, PartsLike, Support
from .functionals import LeastSquares
from .model import SpectralModel, forward_of
from .tv_problem import check_one_problem


@dataclasses.dataclass(frozen=True)
class Report:
    """How a run of `preconditioned` ended. `constraints` holds the bounds used, chosen ones included."""

    iterations: int
    converged: bool
    constraints: tuple[Constraint, ...]


def preconditioned(
    x: Element,
    model: SpectralModel,
    data: PartsLike,
    niter: int = ITERATIONS,
    *,
    gamma: float | None = None,
    constraints: Sequence[Constraint] | None = None,
    penalties: Sequence[Penalty] | None = None,
    denoiser: Denoise | None = None,
    support: Support = "circle",
    weights: PartsLike | None = None,
    tolerance: float = TOLERANCE,
    callback: Callback | None = None,
    history: History | None = None,
) -> Report:
    """Minimise ½‖√w (model(x) - data)‖² + Σ g(L x) under constraints, starting from `x` and updating it in place.

    There are no step sizes to set. The sum over rays is plain, whatever the weighting of ``model.range``. With no
    prior and no weights at all, this is the automatic method of `reconstruct`, which estimates the noise itself.

    Parameters
    ----------
    niter
        The most iterations to run. Reaching it with `tolerance` > 0 gives a warning.
    gamma, constraints
        A number for `gamma` is the paper's bound at 100 keV. With only `weights`, bounds are chosen from the data.
    penalties
        Pairs (g, L) of a convex ODL functional with a proximal, and a linear operator on ``model.domain``.
    denoiser
        A function from an array ``[material, *image]`` to a cleaner one, for plug-and-play. This and `penalties`
        replace the automatic prior, and combine with given bounds.
    support
        Pixels outside it are held at zero: ``"circle"`` for the scanned circle, a boolean image, or None.
    weights
        One for each ray; 0 leaves a ray out.
    tolerance
        Stop when, over the last fifth of the run, the 100 keV image and every constrained image changed by
        at most this share of their norms, and no bound is exceeded by more than ten times this share.
        The automatic method asks this of the change that it estimates is still to come.
        0 turns the rule off.
    callback
        Called with `x` after each iteration.

    Raises
    ------
    DivergenceError
        If the iteration diverges however far it backs off. `x` then holds its value from before the call.
    """
    check_one_problem(model)
    if x not in model.domain:
        raise InputError("x must be an element of model.domain, such as model.domain.zero()")
    if weights is not None:
        weights = checked_element("weights", model.range, weights, "channels")
    term = LeastSquares(checked_element("data", model.range, data, "channels"), weights=weights)
    whole("niter", niter, least=0)
    if not penalties:
        check_separable(forward_of(model))
    start = stacked(x)
    if not np.isfinite(start).all():
        raise InputError("the start holds values that are not finite")
    priors = checked_priors(model, gamma, constraints, penalties, denoiser, 1.0, weights is not None)
    check_truth(history, model.domain)
    forward, arrays, pixels = forward_of(model), list(leaves(term.data)), resolve_support(model, support)
    if forward.detection is not None:
        arrays = [-np.log(np.maximum(t, 1e-12)) for t in forward.detection.undone([np.exp(-g) for g in arrays])]
        forward = forward.with_blur_only()
    tolerance = non_negative("tolerance", tolerance)
    solver: AutomaticRun | PrimalDual
    if priors.is_automatic:
        likelihood = Likelihood(forward, [Readings(np.exp(-part)) for part in arrays])
        if message := undetermined_message(model.materials, precision(likelihood)):
            warn(message)
        solver = AutomaticRun(likelihood, start, pixels, priors.smoothing, tolerance, history)
    else:
        given = None if weights is None else list(leaves(weights))
        least_squares = WeightedLeastSquares(forward, arrays, given)
        solver = primal_dual_run(forward, start, least_squares, priors, pixels, tolerance, history)

    def hand_over() -> None:
        assign(x, solver.images)
        if callback is not None:
            callback(x)

    try:
        iterate(solver, niter, hand_over)
    except (DivergenceError, InputError):
        assign(x, start)
        raise
    if solver.iteration:
        assign(x, solver.solution())
    if tolerance > 0 and not solver.converged:
        warn(cap_message(niter))
    if isinstance(solver, PrimalDual) and solver.is_beside_the_minimum:
        warn(BESIDE_THE_MINIMUM)
    return Report(solver.iteration, solver.converged, reached_bounds(model.materials, priors.constraints, stacked(x)))


def resolve_support(model: SpectralModel, support: Support) -> np.ndarray:
    shape = model.space.shape[: 2 if forward_of(model).acquisition.is_stack else None]
    if support is None:
        return np.ones(shape, bool)
    if isinstance(support, str):
        if support.lower() != "circle":
            raise InputError(f"support must be 'circle', a boolean image or None, not {support!r}")
        return forward_of(model).acquisition.scanned_circle()
    mask = as_array(support)
    if mask.shape != shape:
        raise InputError(f"support is {size_text(mask.shape)}, but images are {size_text(shape)}, after any bin")
    if not mask.any():
        raise InputError("support holds no pixels")
    return mask != 0
