"""When the automatic prior takes its edges from the iterates."""

import math
from collections.abc import Callable

import numpy as np

_TIMES = 4  # each sharpens the edges further, and by less
_DRAINED = 0.02  # of the noise; a round that lowers the mean jump by less has little more to remove
_SLOW_SPACING = 10  # iterations
_LATEST = 30  # iterations from the start


class EdgeTiming:
    """The first edges wait until the noise has drained from the images, since it would look like edges too.

    The others follow round by round. A `Stage` that `is_slow` gets more time for each.

    Attributes
    ----------
    numbers
        How often edges were taken, the iteration of the last time or of the start, and the roughness a round ago.
    """

    def __init__(self, is_slow: bool) -> None:
        self._is_slow = is_slow
        self.numbers = np.array([0, 0, math.inf])

    @property
    def taken(self) -> int:
        return int(self.numbers[0])

    def reset(self, iteration: int) -> None:
        self.numbers[...] = 0, iteration, math.inf

    def is_due(self, iteration: int, roughness: Callable[[], float]) -> bool:
        """To be asked after every round. `roughness` gives the images' typical jump over their noise."""
        waited = iteration - int(self.numbers[1])
        if self.taken:
            return self.taken < _TIMES and (not self._is_slow or waited >= _SLOW_SPACING)
        if self._is_slow or waited >= _LATEST:
            return waited >= _LATEST
        before, self.numbers[2] = self.numbers[2], roughness()
        return bool(before - self.numbers[2] < _DRAINED)

    def note_taken(self, iteration: int) -> None:
        self.numbers[:2] = self.taken + 1, iteration

    def has_just_begun(self, iteration: int) -> bool:
        return self.taken == 1 and iteration == self.numbers[1]

    def is_over(self, iteration: int) -> bool:
        return self.taken >= _TIMES and iteration > self.numbers[1]
