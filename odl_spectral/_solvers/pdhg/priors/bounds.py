"""Bounds on the total variation (TV) and the sign of images, as a prior."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...._compute import threads
from ...._compute.arrays import dot, mix
from ...._compute.projections import l1_threshold
from ...._model.equivalent import waterlike
from ...._model.forward import ForwardModel
from ...constraints import Constraint, coefficients
from ..automatic_bounds import estimate_multipliers
from ..linearisation.linear_map import LinearMap
from .bounds_kernels import Ascent, PrimalMap, ascend, clip_and_extrapolate, compute_primal
from .prior import DualAscentPrior, equivalent_plain_steps, nesterov_momentum

_ASCENT_STEPS = 8  # in each proximal; together they cost a fraction of a ray transform
_ADAPT_EVERY = 10  # iterations between choices of the automatic multipliers, each of which costs a backprojection
_SIGN_SHARE = 0.15  # of the dual step, for non-negativity; the rest is for total variation


class Bounds(DualAscentPrior):
    """The indicator of the images that meet all constraints, whose proximal is a projection.

    The constrained images are f = C x. Each has a dual field q for its gradient, and a dual image r for its sign.
    The projection of z in the metric M⁻¹ is x = z - M Cᵀ (∇ᵀq + r), at the duals that this ascent converges to::

        q ← q + s ∇f,  and then shortened to a length of at most λ in each pixel
        r ← min(r + s′ f, 0)

    λ is the Lagrange multiplier of the TV bound. For a given bound γ it is the threshold at which the lengths that
    are cut off add up to s γ. For a bound that is left open, it is chosen from the data.
    """

    is_penalty = False
    may_act_on_any_material = False

    def __init__(
        self, model: ForwardModel, constraints: Sequence[Constraint], support: np.ndarray, smoothing: float
    ) -> None:
        """Impose the `constraints`, of which there may be none. `smoothing` scales the multipliers that are chosen."""
        count = len(constraints)
        dtype = model.grid.dtype
        self._constraints = constraints
        self._smoothing = smoothing
        self._water = waterlike(model)
        rows = [coefficients(model.materials, constraint) for constraint in constraints]
        self._mixing = np.reshape(rows, (count, len(model.materials)))  # C
        self._is_open = np.array([constraint.gamma is None for constraint in constraints], bool)
        self._multipliers = np.zeros(count)  # λ
        self._squared_gradient_norm = 4 * support.ndim  # an upper bound of ‖∇‖²
        self.depends_on_data_weights = bool(self._is_open.any())

        # The kernels take every image as [line, sample].
        self._support_lines = support.reshape(-1, support.shape[-1]).astype(dtype)
        image_shape = self._support_lines.shape
        duals = np.zeros((count, support.ndim + 1, *image_shape), dtype)
        self._ascent = Ascent(
            duals=duals,
            extrapolated=np.empty_like(duals),
            images=np.empty((count, *image_shape), dtype),
            lengths=np.empty((count, *image_shape), dtype),
            lines_per_plane=support.shape[1] if support.ndim == 3 else 1,
        )
        super().__init__(support, [duals])

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Return the projection of `point`, as far as a few more steps of ascent find it."""
        lines = point.reshape(len(point), *self._support_lines.shape)
        if self._constraints:
            self._improve_duals(mix(self._mixing, lines), self._coupling(metric))
        result = np.empty_like(lines)
        to_basis_images = self._primal_map(lines, metric @ self._mixing.T)
        self._run_kernel(compute_primal, to_basis_images, self._ascent.duals, result)
        return result.reshape(point.shape)

    def adapt(self, iteration: int, linear: LinearMap, residuals: Sequence[np.ndarray], whitening: np.ndarray) -> None:
        """Set the multipliers of the bounds that are left open, from the noise in the `residuals`."""
        if not self._is_open.any() or iteration % _ADAPT_EVERY != 0:
            return
        has_bound = np.array([constraint.gamma != math.inf for constraint in self._constraints])
        multipliers = estimate_multipliers(
            linear,
            residuals,
            mixing=self._mixing * has_bound[:, None],
            whitening=whitening,
            support=self.support,
            water=self._water,
        )
        self._multipliers[self._is_open] = self._smoothing * multipliers[self._is_open]

    def dual_energy(self, metric: np.ndarray) -> float:
        """Return the sum over the constraints of the squared change of their duals, over their step in one proximal."""
        squared_norms = self._squared_gradient_norm * np.diag(self._coupling(metric))
        steps = equivalent_plain_steps(_ASCENT_STEPS) / squared_norms
        changes = self.dual_changes()[0]
        return sum(dot(change, change) / step for change, step in zip(changes, steps, strict=True))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the duals and the multipliers, by their names in a checkpoint."""
        return super().arrays() | {"multipliers": self._multipliers}

    def _coupling(self, metric: np.ndarray) -> np.ndarray:
        """Return C M Cᵀ ``[constraint, constraint]``, by which one constraint's duals move another's image."""
        return self._mixing @ metric @ self._mixing.T

    def _improve_duals(self, constrained: np.ndarray, coupling: np.ndarray) -> None:
        """Take the steps of accelerated ascent, for the point whose `constrained` images C z are given."""
        dtype = constrained.dtype
        ascent = self._ascent
        steps = self._choose_steps(coupling).astype(dtype)
        to_constrained_images = self._primal_map(constrained, coupling)

        ascent.extrapolated[...] = ascent.duals
        for step_number in range(_ASCENT_STEPS):
            self._run_kernel(compute_primal, to_constrained_images, ascent.extrapolated, ascent.images)
            self._run_kernel(ascend, ascent, steps)
            self._find_multipliers_of_given_bounds(gradient_steps=steps[:, 0])
            momentum = dtype.type(nesterov_momentum(step_number))
            self._run_kernel(clip_and_extrapolate, ascent, self._multipliers.astype(dtype), momentum)

    def _choose_steps(self, coupling: np.ndarray) -> np.ndarray:
        """Return the steps s and s′ of each constraint, ``[constraint, 2]``, at which the ascent converges.

        They share the step 1 / (c ‖N‖), where c is the constraint's own `coupling`, and N is the coupling scaled to a
        unit diagonal.
        """
        diagonal = np.diag(coupling)
        normalised = coupling / np.sqrt(np.outer(diagonal, diagonal))
        whole_steps = 1 / (diagonal * np.linalg.eigvalsh(normalised)[-1])
        shares = np.array([self._share_step(constraint) for constraint in self._constraints])
        return shares * whole_steps[:, None]

    def _share_step(self, constraint: Constraint) -> tuple[float, float]:
        """Return s and s′ of a `constraint` as shares of its whole step. What it does not impose gets none."""
        if constraint.gamma == math.inf:
            return 0.0, (1.0 if constraint.nonnegative else 0.0)
        sign_share = _SIGN_SHARE if constraint.nonnegative else 0.0
        return (1 - sign_share) / self._squared_gradient_norm, sign_share

    def _find_multipliers_of_given_bounds(self, gradient_steps: np.ndarray) -> None:
        """Set λ of each given bound γ so that Σ_pixels max(|q| - λ, 0) = s γ, or to 0 if that sum is less anyway."""
        for number, constraint in enumerate(self._constraints):
            if constraint.gamma is not None and constraint.gamma != math.inf:
                radius = float(gradient_steps[number]) * constraint.gamma
                guess = self._multipliers[number]
                self._multipliers[number] = l1_threshold(self._ascent.lengths[number], radius, guess)

    def _primal_map(self, start: np.ndarray, coupling: np.ndarray) -> PrimalMap:
        """Return the map from duals to the images `start` - `coupling` (∇ᵀq + r), for `compute_primal`."""
        return PrimalMap(start, coupling.astype(start.dtype), self._support_lines, self._ascent.lines_per_plane)

    def _run_kernel(self, kernel: Callable[..., None], *arguments: object) -> None:
        """Run a `kernel` on all lines of the images, which are shared among the threads."""
        work = self._ascent.duals.size / 2
        threads.run(kernel, len(self._support_lines), work, *arguments)
