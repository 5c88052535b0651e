"""The priors that a user gives: their checks, and how they become a run of the preconditioned primal-dual solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError, positive
from .._model.forward import ForwardModel
from .._physics.materials import PAPER_ENERGY
from .._types import Space
from .constraints import Constraint, coefficients
from .history import History
from .pdhg.automatic_bounds import choose_constraints
from .pdhg.iteration import PrimalDual
from .pdhg.linearisation.data_term import DataTerm
from .pdhg.priors.bounds import Bounds
from .pdhg.priors.combined import Combined
from .pdhg.priors.denoiser import Denoise, Denoiser, check_denoiser
from .pdhg.priors.penalties import Penalties, Penalty, check_penalties
from .pdhg.priors.prior import Prior
from .stopping import StoppingRule


@dataclass(frozen=True, eq=False)
class Priors:
    """The user's choice of priors, after `check_priors`. The fields are part of a checkpoint's fingerprint.

    Attributes
    ----------
    constraints
        The given constraints, or those of the automatic bounds.
    penalties
        Pairs (g, L), each of which adds g(L x) to the objective.
    denoiser
        The function for plug-and-play, if there is one.
    smoothing
        The factor on whatever strength of prior is chosen from the data.
    is_automatic
        Whether no prior is given, and no weights but the noise model's. The default method then runs, and
        `constraints` only names the images whose total variation is reported.
    """

    constraints: tuple[Constraint, ...] = ()
    penalties: tuple[Penalty, ...] = ()
    denoiser: Denoise | None = None
    smoothing: float = 1.0
    is_automatic: bool = False


def check_priors(
    model: ForwardModel,
    domain: Space,
    *,
    gamma: float | None = None,
    constraints: Sequence[Constraint] | None = None,
    penalties: Sequence[Penalty] | None = None,
    denoiser: Denoise | None = None,
    smoothing: float = 1.0,
    has_weights: bool = False,
) -> Priors:
    """Check a user's arguments, and return the priors that they mean.

    Penalties or a denoiser replace the automatic bounds, and combine with given ones. `domain` is the ODL space of the
    basis images, on which penalties must act. `has_weights` says whether the user asked for least squares with certain
    weights, in place of the likelihood.
    """
    gives_bounds = gamma is not None or constraints is not None
    gives_prior = gives_bounds or penalties is not None or denoiser is not None
    if gives_bounds:
        bounds = _check_bounds(model, gamma, constraints)
    elif gives_prior:
        bounds = []
    else:
        bounds = choose_constraints(model)

    smoothing = positive("smoothing", smoothing)
    if smoothing != 1 and all(bound.gamma is not None for bound in bounds):
        raise InputError(
            "smoothing scales the automatic choice, so it does not go with gamma, "
            "bounded constraints, penalties or a denoiser"
        )
    return Priors(
        constraints=tuple(bounds),
        penalties=check_penalties(penalties, domain),
        denoiser=check_denoiser(denoiser),
        smoothing=smoothing,
        is_automatic=not gives_prior and not has_weights,
    )


def _check_bounds(
    model: ForwardModel, gamma: float | None, constraints: Sequence[Constraint] | None
) -> list[Constraint]:
    """Return the constraints that a user means by `gamma`, which is the paper's bound, or by `constraints`."""
    if constraints is None:
        return [Constraint(energy=PAPER_ENERGY, gamma=gamma)]
    if gamma is not None:
        raise InputError("give either gamma or constraints; each constraint has its own gamma")
    if not isinstance(constraints, list | tuple) or not all(isinstance(item, Constraint) for item in constraints):
        raise InputError("constraints must be a list of Constraint objects")
    for constraint in constraints:
        coefficients(model.materials, constraint)  # raises for a material or an energy that the model lacks
    return list(constraints)


def build_prior(model: ForwardModel, priors: Priors, support: np.ndarray, start: np.ndarray) -> Prior:
    """Return the sum of all the given `priors`, for images like `start`. A new kind of `Prior` is added here."""
    parts: list[Prior] = []
    if priors.denoiser is not None:
        parts.append(Denoiser(priors.denoiser, support))
    if priors.penalties:
        parts.append(Penalties(priors.penalties, support))
    # Bounds come last, so that the images meet them. With no constraints they only impose the support.
    if priors.constraints or not parts:
        parts.append(Bounds(model, priors.constraints, support, priors.smoothing))

    if len(parts) == 1:
        return parts[0]
    return Combined(parts, like=start)


def set_up_primal_dual(
    model: ForwardModel,
    term: DataTerm,
    priors: Priors,
    *,
    start: np.ndarray,
    support: np.ndarray,
    tolerance: float,
    history: History | None = None,
) -> PrimalDual:
    """Return a solver that is ready to minimise the data `term` plus the `priors`.

    It begins at the images `start` ``[material, *image]``, and holds the pixels outside the boolean `support` at zero.
    """
    prior = build_prior(model, priors, support, start)
    rule = StoppingRule(
        model.materials,
        priors.constraints,
        tolerance,
        start * support,
        watch_all=prior.may_act_on_any_material,
        may_cycle=prior.may_cycle,
    )
    return PrimalDual(model, term, prior, start=start, rule=rule, history=history)
