"""When the linearisation moves to the current tangent, and how far."""

from collections.abc import Sequence

import numpy as np

from ...._compute.arrays import dot, mix
from ...._physics.materials import PAPER_ENERGY, Material, attenuations
from ...stopping import FIRST_CHECK, ROUND

_FIRST_PHASE_SHARE = 0.5  # of the way to each new tangent; a whole step overshoots
_LAST_PHASE_SHARE = 0.3  # the same, on the stated problem
_LEAST_SHARE = 0.03  # oscillations do not lower the share below this
_OSCILLATION = 0.7  # a move that reverses the last one, and is at least this share of its length, is an oscillation


class Schedule:
    """The times and the lengths of the moves of the linearisation.

    A move costs about as much as an iteration, so it is made only at the end of a *round* of five iterations.

    Attributes
    ----------
    share
        The share of the way to the new tangent that each move goes.
    last_move
        The change of the 100 keV image between the last two checks of the stopping rule.
    """

    def __init__(self, materials: Sequence[Material], like: np.ndarray) -> None:
        """Prepare for basis images that have the shape and precision of `like`."""
        self._attenuations = attenuations(materials, PAPER_ENERGY)
        self.share = _FIRST_PHASE_SHARE
        self.last_move = np.zeros_like(like[0])

    def ends_round(self, iteration: int) -> bool:
        """Return whether the linearisation moves after this `iteration`."""
        # From empty images, the iterates before the first check are too far off to linearise at.
        return iteration % ROUND == 0 and iteration >= FIRST_CHECK

    def enter_last_phase(self) -> None:
        """Take the share of the last phase."""
        self.share = _LAST_PHASE_SHARE

    def slow_down(self) -> None:
        """Halve the share, after a blow-up."""
        self.share /= 2

    def damp_oscillation(self, move: np.ndarray, growth: float) -> None:
        """Halve the share if the images swing to and fro, as when tangents chase each other under a poor model.

        `move` is the change of the basis images since the last check, and `growth` is its size over that of the last.
        """
        monochromatic_move = mix(self._attenuations[None], move)[0]
        is_reversed = dot(monochromatic_move, self.last_move) < 0
        if is_reversed and growth > _OSCILLATION:
            self.share = max(self.share / 2, _LEAST_SHARE)
        self.last_move = monochromatic_move
