"""The stopping rule of the primal-dual solvers."""

import math
from collections.abc import Sequence

import numpy as np

from .._compute.arrays import distance, mix, norm, ratio
from .._odl.images import total_variation
from .._physics.materials import PAPER_ENERGY, Material, attenuations
from .._types import State
from .constraints import Constraint, coefficients

ITERATIONS = 2000
TOLERANCE = 5e-4
FIRST_CHECK = 20  # earlier iterates say nothing about the distance still to go
_LEAST_WINDOW = 10  # iterations
_BOUND_SLACK = 10  # total variation settles later than the image does, since it adds up every ripple
_CYCLE_ITERATIONS = 25  # of a run, for which its last fifth is five
_ABSENT = 0.01  # an image of an absent material is nearly zero, so its change counts against this share of an object


class StoppingRule:
    """Met when the images have settled and the bounds hold.

    Settled means that over the last fifth of the run (at least 10 iterations), the 100 keV image and every
    constrained image changed by at most `tolerance` times their norms. A window that grows with the run
    estimates the distance still to go, where the change per iteration only shows that steps are short.
    A bound holds when it is exceeded by at most ten times `tolerance`.

    Unconstrained combinations of materials are not watched: they can go on fitting noise for thousands of
    iterations. With `watch_all`, every basis image is.

    A denoiser need not have a fixed point, and may keep a few pixels moving for ever. With `may_cycle`, a change
    that has stopped halving between checks may therefore be `tolerance` for every five iterations.
    """

    def __init__(
        self,
        materials: Sequence[Material],
        constraints: Sequence[Constraint],
        tolerance: float,
        start: np.ndarray,
        watch_all: bool = False,
        may_cycle: bool = False,
    ) -> None:
        rows = [coefficients(materials, constraint) for constraint in constraints]
        self._rows = np.array(
            [*rows, attenuations(materials, PAPER_ENERGY), *(np.eye(len(materials)) if watch_all else [])]
        )
        self._bounds, self._tolerance = [constraint.gamma for constraint in constraints], tolerance
        self._may_cycle = may_cycle
        #: The images at the last check, their relative change there, and each bound's relative excess.
        self.images, self.change = start.copy(), math.inf
        self.excess: list[float] = []
        self.due, self.met = FIRST_CHECK, False

    def _change(self, images: np.ndarray) -> float:
        now, before = mix(self._rows, images), mix(self._rows, self.images)
        floors = _ABSENT * np.linalg.norm(self._rows, axis=1) * max(norm([images]), images[0].size ** 0.5 / 4)
        return max(
            ratio(distance([a], [b]), max(norm([a]), floor)) for a, b, floor in zip(now, before, floors, strict=True)
        )

    def check(self, iteration: int, images: np.ndarray) -> None:
        last, self.change = self.change, self._change(images)
        slack = max(iteration / _CYCLE_ITERATIONS, 1) if self._may_cycle and self.change > last / 2 else 1
        given = zip(self._bounds, mix(self._rows, images), strict=False)
        self.excess = [total_variation(image) / gamma - 1 for gamma, image in given if gamma and gamma != math.inf]
        worst = max([self.change / slack, *(excess / _BOUND_SLACK for excess in self.excess)])
        self.met = self._tolerance > 0 and worst <= self._tolerance
        self.images[...] = images
        self.due = iteration + max(_LEAST_WINDOW, iteration // 20 * 5)  # a fifth of the run by then, in whole rounds

    def state(self) -> State:
        return {"checked": self.images, "change": self.change, "due": self.due, "met": self.met}

    def restore(self, state: State) -> None:
        self.images, self.change = state["checked"], float(state["change"])
        self.due, self.met = int(state["due"]), bool(state["met"])


def cap_message(iterations: int) -> str:
    return (
        f"the solver reached its cap of {iterations} iterations before it met the tolerance; "
        "allow more iterations, or a larger tolerance"
    )


BESIDE_THE_MINIMUM = (
    "the run blew up, so rays with unphysical paths were fitted on a safer tangent, and the result is not the "
    "minimum of the stated objective. Make the penalties stronger, or keep the images non-negative"
)
