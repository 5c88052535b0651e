"""The default solver, called as an ODL solver is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import DivergenceError, InputError, non_negative, size_text, whole
from .._findings import warn
from .._model.forward import ForwardModel
from .._preprocess.problem import Problem
from .._scan.readings import Readings
from .._scan.scan import ArrayScan
from .._solvers.choice import create_solver
from .._solvers.constraints import Constraint, fill_in_bounds
from .._solvers.elements import as_array, as_element, assign, leaves, stack_leaves
from .._solvers.given_priors import check_priors
from .._solvers.history import History, check_truth
from .._solvers.pdhg.iteration import PrimalDual
from .._solvers.pdhg.priors.denoiser import Denoise
from .._solvers.pdhg.priors.penalties import Penalty
from .._solvers.state import iterate
from .._solvers.stopping import ITERATIONS, MISSED_MINIMUM_MESSAGE, TOLERANCE, cap_message
from .._statistics.cramer_rao import cramer_rao_bound, undetermined_message
from .._statistics.likelihood import Likelihood
from .._statistics.separation import check_separable
from .._types import Callback, Element, PartsLike, Support
from .functionals import LeastSquares
from .model import SpectralModel, forward_of
from .tv_problem import check_one_problem

_DARKEST = 1e-12  # the least transmission that undoing a lag may leave, so that its logarithm is finite


@dataclass(frozen=True)
class SolverReport:
    """How a run of `preconditioned` ended.

    Parameters
    ----------
    iterations : int
        How many it did.
    converged : bool
        Whether it met the tolerance.
    constraints : tuple of Constraint
        The bounds that it used, with those that it chose from the data. The default method applies none, and these
        then give the total variation at which its images arrived.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> data = model(osp.paper_phantom("disc").basis(model.space))
    >>> report = osp.preconditioned(model.domain.zero(), model, data, niter=5, gamma=10.0, tolerance=0)
    >>> report.iterations, report.converged, report.constraints[0].gamma
    (5, False, 10.0)
    """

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
) -> SolverReport:
    """Fit basis images to the data, from `x` and in place, with no step size to set.

    With a prior or with weights, it solves::

        min_x  ½ ‖√w (model(x) - data)‖²  +  Σ_i g_i(L_i x)    subject to the constraints

    by the primal-dual hybrid gradient method on a Gauss–Newton linearisation, preconditioned across materials and
    along the detector. The sum over rays is plain, whatever the weighting of ``model.range``.

    With neither, it is the solver of `reconstruct`'s default method: penalised weighted least squares under the noise
    that the data show, with an edge-preserving penalty. Unlike `reconstruct`, it corrects no reading, and does not
    enlarge the image for an object that is wider.

    Parameters
    ----------
    x : element of ``model.domain``
        The start. It is updated in place, and holds the result.
    model : SpectralModel
        The model of one slice or volume.
    data : element of ``model.range``, or sequence of arrays
        -ln transmission, with one sinogram for each channel.
    niter : int, optional
        The most iterations to run, by default 2000. Reaching it with `tolerance` > 0 gives a warning.
    gamma : float, optional
        The paper's bound on the total variation of the 100 keV image, in 1/cm.
    constraints : sequence of Constraint, optional
        Bounds on other images, in place of `gamma`. With only `weights`, bounds are chosen from the data.
    penalties : sequence of (odl.functionals.Functional, odl.Operator), optional
        Pairs (g, L) of a convex functional with a proximal, and a linear operator on ``model.domain``.
    denoiser : callable, optional
        A function from an array ``[material, *image]`` to a cleaner one, as a plug-and-play prior. This and `penalties`
        replace the automatic prior, and combine with given bounds.
    support : "circle", bool array or None, optional
        The pixels that may differ from zero: by default the scanned circle, or a mask, or None for all.
    weights : element of ``model.range``, or sequence of arrays, optional
        w, with one value for each ray. 0 leaves a ray out.
    tolerance : float, optional
        The run stops when, over its last fifth, the 100 keV image and every constrained image changed by at most this
        share of their norms, and no bound is exceeded by more than ten times this share. The default method asks this
        of the change that it estimates is still to come. The default is 5e-4, and 0 turns the rule off.
    callback : callable, optional
        It is called with `x` after each iteration, as ODL's callbacks expect.
    history : History, optional
        It is filled with the convergence metrics.

    Returns
    -------
    SolverReport
        The number of iterations, whether they converged, and the bounds.

    Raises
    ------
    DivergenceError
        If the iteration diverges however far it backs off. `x` then holds its value from before the call.

    See Also
    --------
    reconstruct : The whole method, from a `Scan` to a `Result`.
    ncpd : The paper's algorithm.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=4)
    >>> truth = osp.paper_phantom("disc").basis(model.space)
    >>> gamma = osp.total_variation(osp.Monochromatic(model)(truth))
    >>> x = model.domain.zero()
    >>> report = osp.preconditioned(x, model, model(truth), gamma=gamma)
    >>> report.converged, bool((x - truth).norm() < 0.05 * truth.norm())
    (True, True)
    """
    check_one_problem(model)
    if x not in model.domain:
        raise InputError("x must be an element of model.domain, such as model.domain.zero()")
    if weights is not None:
        weights = as_element("weights", model.range, weights, "channels")
    # The functional refuses data and weights that are not finite.
    least_squares = LeastSquares(as_element("data", model.range, data, "channels"), weights=weights)
    whole("niter", niter, least=0)
    if not penalties:
        check_separable(forward_of(model))
    start = stack_leaves(x)
    if not np.isfinite(start).all():
        raise InputError("the start holds values that are not finite")
    priors = check_priors(
        forward_of(model),
        model.domain,
        gamma=gamma,
        constraints=constraints,
        penalties=penalties,
        denoiser=denoiser,
        has_weights=weights is not None,
    )
    check_truth(history, model.domain)
    pixels = resolve_support(model, support)
    tolerance = non_negative("tolerance", tolerance)

    scan = _scan_of_ideal_readings(forward_of(model), list(leaves(least_squares.data)))
    solver = create_solver(
        Problem.as_given(scan, pixels),
        priors,
        likelihood=_likelihood_with_warning(scan) if priors.is_automatic else None,
        weights=None if weights is None else list(leaves(weights)),
        start=start,
        tolerance=tolerance,
        history=history,
    )

    def hand_over() -> None:
        """Show the iterate to the user."""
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
    if isinstance(solver, PrimalDual) and solver.misses_minimum:
        warn(MISSED_MINIMUM_MESSAGE)
    bounds = fill_in_bounds(model.materials, priors.constraints, stack_leaves(x))
    return SolverReport(solver.iteration, solver.converged, bounds)


def _scan_of_ideal_readings(model: ForwardModel, data: list[np.ndarray]) -> ArrayScan:
    """Return the scan with its detectors' effects, but for blur, undone in copies of the `data`."""
    if model.detection is not None:
        transmissions = model.detection.undo([np.exp(-sinogram) for sinogram in data])
        data = [-np.log(np.maximum(transmission, _DARKEST)) for transmission in transmissions]
        model = model.with_blur_only()
    return ArrayScan(model, [Readings(sinogram) for sinogram in data])


def _likelihood_with_warning(scan: ArrayScan) -> Likelihood:
    """Return the scan's likelihood, and warn if it cannot determine a material."""
    likelihood = Likelihood(scan)
    message = undetermined_message(scan.model.materials, cramer_rao_bound(likelihood))
    if message:
        warn(message)
    return likelihood


def resolve_support(model: SpectralModel, support: Support) -> np.ndarray:
    """Return the user's `support` as a mask of the pixels of one slice or volume."""
    acquisition = forward_of(model).acquisition
    shape = model.space.shape[:2] if acquisition.is_stack else model.space.shape
    if support is None:
        return np.ones(shape, bool)
    if isinstance(support, str):
        if support.lower() != "circle":
            raise InputError(f"support must be 'circle', a boolean image or None, not {support!r}")
        return acquisition.scanned_circle()
    mask = as_array(support)
    if mask.shape != shape:
        raise InputError(f"support is {size_text(mask.shape)}, but images are {size_text(shape)}, after any bin")
    if not mask.any():
        raise InputError("support holds no pixels")
    return mask != 0
