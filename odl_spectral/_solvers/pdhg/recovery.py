"""Noticing that a run has blown up, and keeping images to return to."""

import math
from collections.abc import Sequence

import numpy as np

from ..._compute.arrays import norm
from ..stopping import FIRST_CHECK

# A misfit this many times the start's is a blow-up. The first iterates overshoot by nature, and get more room.
_EARLY_BLOW_UP, _BLOW_UP = 3.0, 1.5
_RELAPSE = 5.0  # times the least misfit so far, which is a blow-up too if it also undoes half of all progress
_RISE = 1.1  # a misfit that grows by more in one iteration makes the step control look at the move
_ROUNDING = 1e-3  # per ray; the misfit of an empty scan is only rounding, and may grow to this
RETREATS = 6  # steps 729 times shorter would take longer than any user waits


class Recovery:
    """The misfits of a run.

    Attributes
    ----------
    images
        Those with the least misfit at the end of a round.
    """

    def __init__(self, start: np.ndarray) -> None:
        self.images = start
        self._misfits = np.array([0.0, math.inf, math.inf])  # at the start, the least, and the last

    def begin(self, residuals: Sequence[np.ndarray], size: float) -> None:
        self._misfits[0] = max(norm(residuals), size, _ROUNDING * math.sqrt(sum(part.size for part in residuals)))

    def has_blown_up(self, misfit: float, iteration: int) -> bool:
        start, least, _ = self._misfits
        limit = (_EARLY_BLOW_UP if iteration < FIRST_CHECK else _BLOW_UP) * start
        return not misfit <= min(limit, max(_RELAPSE * least, start / 2))

    def has_risen(self, misfit: float) -> bool:
        """Whether `misfit` is clearly above the one that this was last given."""
        last, self._misfits[2] = self._misfits[2], misfit
        return bool(misfit > _RISE * last)

    def offer(self, images: np.ndarray, misfit: float) -> None:
        self._misfits[2] = misfit
        if misfit < self._misfits[1]:
            self._misfits[1], self.images = misfit, images.copy()

    def arrays(self) -> dict[str, np.ndarray]:
        return {"images": self.images, "misfits": self._misfits}
