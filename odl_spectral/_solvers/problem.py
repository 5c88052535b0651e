"""The priors that a user gives, checked and set up for the iteration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError, positive
from .._model.forward import ForwardModel
from .._odl.model import SpectralModel, forward_of
from .constraints import Constraint, resolve_constraints
from .history import History
from .pdhg.iteration import PrimalDual
from .pdhg.priors.bounds import Bounds
from .pdhg.priors.combined import Combined
from .pdhg.priors.denoiser import Denoise, Denoiser, checked_denoiser
from .pdhg.priors.penalties import Penalties, Penalty, checked_penalties
from .pdhg.priors.prior import Prior
from .pdhg.terms.data_term import MovingTerm
from .stopping import StoppingRule


@dataclass(frozen=True, eq=False)
class Priors:
    """What a user gives, checked.

    Attributes
    ----------
    smoothing
        Scales whatever is chosen from the data.
    is_automatic
        Whether no prior is given, and no weights but the noise model's. The method is then `AutomaticRun`, and
        `constraints` only names the images whose total variation is reported.
    """

    constraints: tuple[Constraint, ...] = ()
    penalties: tuple[Penalty, ...] = ()
    denoiser: Denoise | None = None
    smoothing: float = 1.0
    is_automatic: bool = False


def checked_priors(
    model: SpectralModel,
    gamma: float | None,
    constraints: Sequence[Constraint] | None,
    penalties: Sequence[Penalty] | None,
    denoiser: Denoise | None,
    smoothing: float,
    has_weights: bool,
) -> Priors:
    """Penalties or a denoiser replace the automatic bounds, and combine with given ones."""
    is_open, is_own = gamma is None and constraints is None, penalties is not None or denoiser is not None
    bounds = resolve_constraints(forward_of(model), gamma, [] if is_open and is_own else constraints)
    if positive("smoothing", smoothing) != 1 and all(bound.gamma is not None for bound in bounds):
        raise InputError(
            "smoothing scales the automatic choice, so it does not go with gamma, "
            "bounded constraints, penalties or a denoiser"
        )
    own = checked_penalties(penalties, model.domain), checked_denoiser(denoiser)
    return Priors(tuple(bounds), *own, float(smoothing), is_open and not is_own and not has_weights)


def primal_dual_run(
    model: ForwardModel,
    start: np.ndarray,
    term: MovingTerm,
    priors: Priors,
    support: np.ndarray,
    tolerance: float,
    history: History | None,
) -> PrimalDual:
    parts: list[Prior] = [] if priors.denoiser is None else [Denoiser(priors.denoiser, support)]
    if priors.penalties:
        parts.append(Penalties(priors.penalties, support))
    # Nothing says which combinations of materials a user's own prior controls, so the rule then watches all.
    rule = StoppingRule(
        model.materials, priors.constraints, tolerance, start * support, bool(parts), priors.denoiser is not None
    )
    if priors.constraints or not parts:
        parts.append(Bounds(model, priors.constraints, support, priors.smoothing))
    prior = parts[0] if len(parts) == 1 else Combined(parts, start)
    return PrimalDual(model, start, term, prior, rule, history)
