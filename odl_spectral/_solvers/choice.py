"""Which iterative solver a problem gets. Every door comes through here, so they all get the same one."""

from collections.abc import Sequence

import numpy as np

from .._preprocess.problem import Problem
from .._statistics.likelihood import Likelihood
from .given_priors import Priors, set_up_primal_dual
from .history import History
from .pdhg.iteration import PrimalDual
from .pdhg.linearisation.least_squares import WeightedLeastSquares
from .pdhg.linearisation.likelihood import LikelihoodTerm
from .pwls.passes import Linearise, linearise_locally
from .pwls.run import PWLS
from .pwls.settings import Settings


def create_solver(
    problem: Problem,
    priors: Priors,
    *,
    likelihood: Likelihood | None,
    weights: Sequence[np.ndarray] | None,
    start: np.ndarray,
    tolerance: float,
    history: History | None,
    linearise: Linearise = linearise_locally,
) -> PWLS | PrimalDual:
    """Return the default method if the priors are automatic, and otherwise preconditioned PDHG under those priors.

    Parameters
    ----------
    likelihood
        The data term. The default method needs it. None means least squares, with any `weights` on the rays.
    start
        The first basis images, which the solver may overwrite.
    linearise
        What passes over the rays for the default method, here or on a cluster.
    """
    if priors.is_automatic:
        assert likelihood is not None
        settings = Settings(
            support=problem.support,
            tolerance=tolerance,
            smoothing=priors.smoothing,
            window=problem.window,
            linearise=linearise,
        )
        return PWLS(likelihood, start, settings, history)

    model = problem.scan.model
    term: WeightedLeastSquares | LikelihoodTerm
    if likelihood is None:
        term = WeightedLeastSquares(model, [readings.data for readings in problem.scan.readings], weights)
    else:
        term = LikelihoodTerm(likelihood)
    return set_up_primal_dual(
        model, term, priors, start=start, support=problem.support, tolerance=tolerance, history=history
    )
