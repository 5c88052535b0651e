"""What the iteration asks of a prior.

To add a kind of prior, subclass `Prior`, and append it to the parts in `given_priors.build_prior`. A penalty needs
only its `proximal`. This is all of R(x) = ½ λ ‖x‖²::

    class Tikhonov(Prior):
        def __init__(self, strength, support):
            super().__init__(support)
            self._strength = strength

        def proximal(self, point, metric):
            shrinkage = np.linalg.inv(np.eye(len(metric)) + self._strength * metric)
            return mix(shrinkage, point) * self.support

If the proximal has no closed form, subclass `DualAscentPrior`. What a user chooses reaches `build_prior` as a field
of `Priors`, in the same module.
"""

from collections.abc import Sequence

import numpy as np

from ...state import number_arrays
from ..linearisation.linear_map import LinearMap


class Prior:
    """The term R(x) of the objective, for basis images x ``[material, *image]``.

    A subclass must define `proximal`. The class attributes and the other methods have the defaults that suit a convex
    penalty which keeps no state.

    Attributes
    ----------
    support
        The boolean image of the pixels that may differ from zero.
    """

    #: Whether R is a term of an objective that the user states. The run must then end at its minimum, or warn.
    is_penalty = True
    #: Whether even consistent data give another solution under other weights. The first phase is then kept short.
    depends_on_data_weights = True
    #: Whether nothing says which mixes of materials R controls. The stopping rule then watches every basis image.
    may_act_on_any_material = True
    #: Whether `proximal` ignores the metric, so that the solution would move with the step sizes.
    needs_fixed_steps = False
    #: Whether the iteration may have no fixed point, for which the stopping rule then allows.
    may_cycle = False
    #: What to say if the run blows up twice, where this prior is the likely cause.
    divergence_message: str | None = None

    def __init__(self, support: np.ndarray) -> None:
        self.support = support

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Return, as a new array, the images x that vanish off the support and minimise::

            R(x) + ½ Σ_pixels (x - z)ᵀ M⁻¹ (x - z)

        z is the `point` ``[material, *image]``. M is the `metric` ``[material, material]``: the primal step, which is
        positive definite. During a run, M changes only by a factor.
        """
        raise NotImplementedError

    def adapt(self, iteration: int, linear: LinearMap, residuals: Sequence[np.ndarray], whitening: np.ndarray) -> None:
        """Choose from the data whatever R leaves open.

        This is called after each linearisation, with the new model, its `residuals` and the preconditioner's T.
        """

    def finish(self, images: np.ndarray) -> np.ndarray:
        """Return the last iterate as it is handed to the user. Do not change `images`."""
        return images

    # The remaining methods are for a prior that carries state from one call of `proximal` to the next.

    def reset(self) -> None:
        """Forget the state, because the run starts afresh."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the state, by its names in a checkpoint. A run is resumed by overwriting these arrays."""
        return {}

    def mark_duals(self) -> None:
        """Remember the prior's dual variables, for `dual_energy`."""

    def dual_energy(self, metric: np.ndarray) -> float:
        """Return the squared change of the duals since `mark_duals`, over their step in one `proximal` in `metric`.

        The step sizes are balanced by it.
        """
        return 0.0


class DualAscentPrior(Prior):
    """A prior whose proximal is found by a few steps of accelerated ascent on its dual problem.

    Each call starts from the duals of the call before. A subclass defines `proximal` and `dual_energy`.

    Attributes
    ----------
    duals
        The dual variables, which must be changed only in place.
    """

    def __init__(self, support: np.ndarray, duals: Sequence[np.ndarray]) -> None:
        super().__init__(support)
        self.duals = duals
        self._marked_duals = [dual.copy() for dual in duals]

    def reset(self) -> None:
        """Set the duals to zero."""
        for dual in self.duals:
            dual[...] = 0

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the duals and their marked copies, by their names in a checkpoint."""
        return number_arrays("duals", self.duals) | number_arrays("marked duals", self._marked_duals)

    def mark_duals(self) -> None:
        """Remember the duals, for `dual_changes`."""
        for marked, dual in zip(self._marked_duals, self.duals, strict=True):
            marked[...] = dual

    def dual_changes(self) -> list[np.ndarray]:
        """Return the change of each of the duals since `mark_duals`."""
        return [dual - marked for dual, marked in zip(self.duals, self._marked_duals, strict=True)]


def nesterov_momentum(step: int) -> float:
    """Return Nesterov's factor of extrapolation after a `step` of ascent, which counts from 0."""
    return step / (step + 3)


def equivalent_plain_steps(steps: int) -> float:
    """Return how many plain steps of ascent go about as far as this many `steps` with momentum."""
    return steps**2 / 5
