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
    """

    iteration: int = 0
    exact: bool = False
    share: float = _APPROACH_SHARE
    last_misfit: float = math.inf

    @property
    def ends_round(self) -> bool:
        """From empty images, iterates before the first check are too far off to linearise at."""
        return self.iteration % ROUND == 0 and self.iteration >= FIRST_CHECK

    @property
    def is_watched(self) -> bool:
        """Whether a routine look at the step length is due."""
        return self.iteration % _WATCH_EVERY == _WATCH_AT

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
