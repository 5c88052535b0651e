"""What the iteration asks of a prior."""

from collections.abc import Sequence

import numpy as np

from ...state import numbered
from ..terms.data_term import DataTerm


class Prior:
    """R(x) in the objective. This base is no prior at all, but for the support.

    A proximal with no closed form is found by a few steps of ascent on its dual, from the dual of the call before.

    Attributes
    ----------
    duals
        The multipliers that carry over between calls.
    ends_approach
        Whether the solution depends on how the data are weighed, so that the approach is no use beyond a rough image.
    is_stated
        Whether it is a term of an objective that the user states.
    fixes_steps
        Whether the proximal ignores the metric, so that the solution would move with the step sizes.
    blame
        What to say if the run diverges, where this prior is the likely cause.
    """

    ends_approach = False
    is_stated = False
    fixes_steps = False
    blame: str | None = None

    def __init__(self, support: np.ndarray, duals: Sequence[np.ndarray] = ()) -> None:
        self.support, self.duals, self._marked = support, duals, [dual.copy() for dual in duals]

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """argmin R(x) + ½‖x - point‖² in the metric T⁻¹, with T = `metric`, over images that vanish off the support."""
        return point * self.support

    def adapt(
        self, iteration: int, images: np.ndarray, term: DataTerm, residuals: Sequence[np.ndarray], whitening: np.ndarray
    ) -> None:
        """Choose what R leaves open. It is called after each linearisation."""

    def finished(self, images: np.ndarray) -> np.ndarray:
        """The last iterate as it is handed over."""
        return images

    def dual_energy(self, metric: np.ndarray) -> float:
        """The squared change of the duals since `mark`, over the step that one proximal in this metric amounts to."""
        return 0.0

    def dual_changes(self) -> list[np.ndarray]:
        return [now - then for now, then in zip(self.duals, self._marked, strict=True)]

    def mark(self) -> None:
        for marked, dual in zip(self._marked, self.duals, strict=True):
            marked[...] = dual

    def reset(self) -> None:
        """The run starts afresh from here."""
        for dual in self.duals:
            dual[...] = 0

    def arrays(self) -> dict[str, np.ndarray]:
        return numbered("duals", self.duals) | numbered("marked duals", self._marked)


def ascent_momentum(step: int) -> float:
    """Nesterov's."""
    return step / (step + 3)


def ascent_reach(steps: int) -> float:
    """How many plain steps this many with momentum amount to."""
    return steps**2 / 5
