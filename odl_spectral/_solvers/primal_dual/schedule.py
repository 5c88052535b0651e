"""The schedule: when a run relinearises, how far, and when its approach ends."""

import math
from dataclasses import dataclass

import numpy as np

from ..._compute.arrays import dot
from ..stopping import FIRST_CHECK

ROUND = 5  # iterations between linearisations, each of which costs about as much as an iteration
_WATCH_EVERY = 2 * ROUND  # iterations between routine looks at the step length, which cost a filtering
_WATCH_AT = 2  # within those: just after a linearisation, where the norm changes
_MOMENTUM_DECAY = 6  # the approach damps its dual by this over the iteration: twice Nesterov's rate, against ringing
_LEAST_DAMPING = 0.03  # with less, a long approach rings again
_STALL = 0.75  # the approach ends when a check finds more than this share of the last one's misfit
_APPROACH_SHARE, _EXACT_SHARE = 0.5, 0.3  # a whole step to each new tangent overshoots
_LEAST_SHARE = 0.03
_SWING = 0.7  # a move that reverses the last one, and is at least this share of its length, is a swing


@dataclass
class Schedule:
    """Where a run stands.

    Attributes
    ----------
    exact
        False during the approach.
    share
        Of the way to the new tangent, at each linearisation.
    first_round
        The iteration of the first linearisation. From empty images, earlier iterates are too far off.
    """

    iteration: int = 0
    exact: bool = False
    share: float = _APPROACH_SHARE
    last_misfit: float = math.inf
    first_round: int = FIRST_CHECK

    @classmethod
    def without_approach(cls, iteration: int) -> "Schedule":
        return cls(iteration, exact=True, share=_EXACT_SHARE, first_round=iteration + ROUND)

    @property
    def ends_round(self) -> bool:
        return (self.iteration - self.first_round) % ROUND == 0 and self.iteration >= self.first_round

    @property
    def is_watched(self) -> bool:
        """Whether a routine look at the step length is due. With no approach, the first steps are all on trial."""
        since = self.iteration - self.first_round
        return since % _WATCH_EVERY == _WATCH_AT or (self.exact and since <= 0)

    @property
    def damping(self) -> float:
        """s in the dual step of the approach."""
        return min(max(_MOMENTUM_DECAY / (self.iteration + 1), _LEAST_DAMPING), 1.0)

    def has_stalled(self, misfit: float) -> bool:
        return misfit > _STALL * self.last_misfit

    def end_approach(self) -> None:
        self.exact, self.share = True, _EXACT_SHARE

    def damp_swings(self, move: np.ndarray, last_move: np.ndarray, growth: float) -> None:
        """Where the model fits badly, tangents chase each other and the image swings to and fro."""
        if dot(move, last_move) < 0 and growth > _SWING:
            self.share = max(self.share / 2, _LEAST_SHARE)
