"""Step control: how long the primal and the dual steps are."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from ..._compute.arrays import norm
from ..._model.forward import ForwardModel
from .preconditioner import Preconditioner
from .priors.prior import Prior
from .terms.data_term import MovingTerm

_MARGIN = 1.4  # on the squared norm, which grows as the linearisation moves
_FIRST_RHO = 3.0  # the fastest approach on the paper's scans
_RHO_RANGE = (0.05, 100.0)  # outside it, one of the two steps stands still
_DATA_RHO = 8.0  # the most that the data's duals alone can ask for
_STALE = 2.0  # a norm that has grown by this factor is measured again, since a passing tangent may have raised it
_SHORTENING = 3  # of the steps, at each retreat
_ROUNDING = 1000  # units in the last place, below which a move says nothing about the norm


@dataclass
class Steps:
    """The dual step ρ, and the primal step τ = 1 / (ρ · margin · `norm`).

    Attributes
    ----------
    norm
        ‖F^½ D B T^½‖², raised whenever a move shows it to be larger.
    estimate
        What that was when last measured.
    """

    norm: float
    estimate: float
    rho: float = _FIRST_RHO
    retreats: int = 0

    @property
    def shortening(self) -> int:
        return _SHORTENING**self.retreats

    def metric(self, preconditioner: Preconditioner) -> np.ndarray:
        """τ T."""
        return preconditioner.whitening / (self.rho * _MARGIN * self.norm)

    def watch(self, preconditioner: Preconditioner, images: np.ndarray, move: np.ndarray, energy: float) -> None:
        """Any mode for which the step is too long soon rules the move, so this is a free power iteration.

        `energy` is ‖F^½ D B `move`‖².
        """
        if norm([move]) > _ROUNDING * np.finfo(move.dtype).eps * norm([images]):
            self.norm = max(self.norm, energy / preconditioner.image_energy(move))

    def refresh(self, preconditioner: Preconditioner) -> None:
        if self.norm > _STALE * self.estimate and not self.retreats:
            self.norm = self.estimate = preconditioner.squared_norm()

    def balance(self, preconditioner: Preconditioner, move: np.ndarray, duals: float, prior: Prior) -> None:
        """Move ρ halfway to the ratio of the dual to the primal distance covered, as the PDLP solver does.

        `move` is the change of the images since the last call, and `duals` the energy of that of the data's duals.
        """
        scale, moved = _MARGIN * self.norm, preconditioner.image_energy(move)
        # The data's duals also drift towards the part of the residual that no image explains, which needs no haste.
        dual = min(duals, _DATA_RHO**2 * moved * scale)
        dual += prior.dual_energy(preconditioner.whitening / scale)
        if moved > 0 and dual > 0:
            self.rho = float(np.clip(math.sqrt(self.rho * math.sqrt(dual / (moved * scale))), *_RHO_RANGE))

    def shorten(self) -> None:
        self.retreats += 1
        self.norm *= _SHORTENING


def first_steps(model: ForwardModel, term: MovingTerm, preconditioner: Preconditioner, support: np.ndarray) -> Steps:
    """Where it can, this shares one estimate of the norm among all slices and all values of γ."""
    if (standard := term.standard()) is None:
        estimate = preconditioner.squared_norm()
    else:
        key = hashlib.sha256(support.tobytes()).digest()
        if key not in model.norms:
            model.norms[key] = Preconditioner(standard, support).squared_norm()
        estimate = model.norms[key]
    return Steps(estimate, estimate)
