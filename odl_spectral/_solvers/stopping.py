"""When the primal-dual solvers stop: "Stopping" in docs/method.md. The default method has its own rule, in `pwls`."""

import math
from collections.abc import Sequence

import numpy as np

from .._compute.arrays import distance, mix, norm, ratio
from .._compute.differences import gradient, magnitude
from .._physics.materials import PAPER_ENERGY, Material, attenuations
from .._types import State
from .constraints import Constraint, coefficients

ITERATIONS = 2000  # the default cap on a run
TOLERANCE = 5e-4  # the default, which is about 0.5 HU in water
FIRST_CHECK = 20  # iterations; earlier iterates say nothing about the distance still to go
ROUND = 5  # iterations; checks fall on multiples of this, where PDHG linearises

_LEAST_WINDOW = 10  # iterations between two checks
_BOUND_SLACK = 10  # times the tolerance; total variation settles later than the image, since it adds up every ripple
_CYCLE_ITERATIONS = 25  # the length of a run whose last fifth is five iterations
_ABSENT_SHARE = 0.01  # an absent material's image is nearly zero, so its change counts against this share of an object
_LEAST_OBJECT_RMS = 0.25  # of the basis images; fainter ones, as of an empty scan, count as an object of this RMS


class StoppingRule:
    """The test of whether the images have settled and the bounds hold.

    The images have settled if, over the last fifth of the run (at least 10 iterations), the 100 keV image and every
    constrained image changed by at most `tolerance` times their norms. A window that grows with the run estimates the
    distance still to go, whereas the change per iteration only shows that steps are short. A bound holds if it is
    exceeded by at most ten times `tolerance`.

    Parameters
    ----------
    tolerance
        The rule is never met if this is 0.
    start
        The images ``[material, *image]`` from which the run starts.
    watch_all
        Whether every basis image must settle too. Otherwise unconstrained combinations of materials are not watched,
        since they can go on fitting noise for thousands of iterations.
    may_cycle
        Whether the iteration may lack a fixed point, as with a denoiser, and keep a few pixels moving for ever.
        A change that has stopped halving between checks may then be `tolerance` for every five iterations.

    Attributes
    ----------
    due
        The iteration at which the solver should next call `check`.
    met
        Whether the last check found that the run has converged.
    last_images
        The images at the last check.
    change
        The largest relative change of a watched image at the last check.
    excesses
        TV / γ - 1 at the last check, for each bound γ that is given.
    """

    def __init__(
        self,
        materials: Sequence[Material],
        constraints: Sequence[Constraint],
        tolerance: float,
        start: np.ndarray,
        *,
        watch_all: bool = False,
        may_cycle: bool = False,
    ) -> None:
        watched = [coefficients(materials, constraint) for constraint in constraints]
        watched.append(attenuations(materials, PAPER_ENERGY))
        if watch_all:
            watched.extend(np.eye(len(materials)))
        self._watched = np.array(watched)  # [watched image, material], with the constrained images first
        self._constraints = constraints
        self._tolerance = tolerance
        self._may_cycle = may_cycle

        self.due = FIRST_CHECK
        self.met = False
        self.last_images = start.copy()
        self.change = math.inf
        self.excesses: list[float] = []

    def check(self, iteration: int, images: np.ndarray) -> None:
        """Decide whether the run has converged at these `images`, and set when the next check is due."""
        last_change = self.change
        self.change = self._measure_change(images)
        self.excesses = self._measure_excesses(images)

        slack = 1.0
        if self._may_cycle and self.change > last_change / 2:
            slack = max(iteration / _CYCLE_ITERATIONS, 1)
        errors = [self.change / slack] + [excess / _BOUND_SLACK for excess in self.excesses]
        self.met = self._tolerance > 0 and max(errors) <= self._tolerance

        self.last_images[...] = images
        # A quarter of the run so far will be a fifth of the run by then.
        rounds = iteration // 4 // ROUND
        self.due = iteration + max(_LEAST_WINDOW, rounds * ROUND)

    def _measure_change(self, images: np.ndarray) -> float:
        """Return the largest change of a watched image since the last check, relative to that image's norm."""
        object_norm = max(norm([images]), _LEAST_OBJECT_RMS * images[0].size ** 0.5)
        least_norms = _ABSENT_SHARE * np.linalg.norm(self._watched, axis=1) * object_norm
        current = mix(self._watched, images)
        previous = mix(self._watched, self.last_images)
        changes = []
        for new, old, least_norm in zip(current, previous, least_norms, strict=True):
            changes.append(ratio(distance([new], [old]), max(norm([new]), least_norm)))
        return max(changes)

    def _measure_excesses(self, images: np.ndarray) -> list[float]:
        """Return TV / γ - 1 of each constrained image whose bound γ is given and finite."""
        excesses = []
        for constraint, image in zip(self._constraints, mix(self._watched, images), strict=False):
            if constraint.gamma is not None and constraint.gamma != math.inf:
                total_variation = float(magnitude(gradient(image)).sum(dtype=float))
                excesses.append(total_variation / constraint.gamma - 1)
        return excesses

    def state(self) -> State:
        """Return the rule's entries in a checkpoint."""
        return {"checked": self.last_images, "change": self.change, "due": self.due, "met": self.met}

    def restore(self, state: State) -> None:
        """Resume from what `state` returned."""
        self.last_images = state["checked"]
        self.change = float(state["change"])
        self.due = int(state["due"])
        self.met = bool(state["met"])


def cap_message(iterations: int) -> str:
    """Return the warning for a run that did all its `iterations` and has not converged."""
    return (
        f"the solver reached its cap of {iterations} iterations before it met the tolerance; "
        "allow more iterations, or a larger tolerance"
    )


#: The warning for a run that ends with `PrimalDual.misses_minimum`.
MISSED_MINIMUM_MESSAGE = (
    "the run blew up, so rays with unphysical paths were fitted on a safer tangent, and the result is not the "
    "minimum of the stated objective. Make the penalties stronger, or keep the images non-negative"
)
