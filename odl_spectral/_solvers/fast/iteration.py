"""The iteration of the default solver."""

import dataclasses
import hashlib
import math
from typing import Any

import numpy as np

from ..._compute.arrays import dot, mix, norm, ratio
from ..._errors import DivergenceError, InputError
from ..._operators.images import total_variation
from ..._operators.model import SpectralModel, forward_of
from ..._physics.materials import PAPER_ENERGY, attenuations
from ..constraints import Constraint, coefficients
from ..paper.metrics import History
from ..stopping import FIRST_CHECK, StoppingRule
from .image_step import ImageStep
from .linearisation import Linearisation
from .penalty import noise_penalties
from .preconditioner import Preconditioner

_ROUND = 5  # iterations between linearisations
_RELAXATION = 1.5
_MARGIN = 1.4  # on the squared norm, which grows as the linearisation moves
_RHO_RANGE = (0.05, 100.0)
_DATA_RHO = 8.0  # the most that the data's duals alone can ask for
_STALL = 0.75  # the approach ends when a check finds more than this share of the last one's misfit
_RETREATS = 6


@dataclasses.dataclass
class _Progress:
    """The scalars of a run."""

    norm: float  # ‖F^½ D B T^½‖²
    estimate: float  # what that was when last measured
    iteration: int = 0
    exact: bool = False  # false during the approach
    rho: float = 3.0
    share: float = 0.5  # of the way to the new tangent, at each linearisation
    retreats: int = 0
    last_misfit: float = math.inf
    best_misfit: float = math.inf
    start_misfit: float = 0.0
    recent_misfit: float = math.inf


class PrimalDual:
    """The state of a run. With r(x) = B x - d the linearised residual, each step is

        x̃ = project(x - τ T Bᵀp),    p̃ = p + D ρF / (1 + ρF) D (r(2 x̃ - x) - p),

    and then x and p are over-relaxed towards x̃ and p̃. The dual step is the proximal of the data term in a
    metric Σ <= ρ D F D, so this converges for τ ρ ‖F^½ D B T^½‖² <= 1.

    That step barely damps low frequencies, where F is small, and from a poor start they ring for hundreds
    of iterations. So a run first *approaches* the solution on ramp-weighted least squares, whose dual step
    p̃ = (p + ρ D F D r) / (1 + s) damps all frequencies alike; with s ~ 1/n it is gradient descent with
    momentum. Consistent data have the same solution under any weights, so the approach goes on for as long
    as the misfit keeps falling. The stopping rule counts only afterwards.
    """

    def __init__(
        self,
        start: np.ndarray,
        model: SpectralModel,
        data: list[np.ndarray],
        weights: list[np.ndarray] | None,
        constraints: list[Constraint],
        support: np.ndarray,
        tolerance: float,
        history: History | None,
    ) -> None:
        if not np.isfinite(start).all():
            raise InputError("the start holds values that are not finite")
        if weights is not None and not all(weight.any() for weight in weights):
            raise InputError("the weights of a channel are all zero")
        self._model, self._acquisition, self._constraints = model, forward_of(model).acquisition, constraints
        self._support, self._history = support, history
        rows = [coefficients(model.materials, constraint) for constraint in constraints]
        self._rows = np.reshape(rows, (len(rows), len(start)))
        self._chosen = [constraint.gamma is None for constraint in constraints]
        self._linear = Linearisation(forward_of(model), data, weights)
        self._size = norm(data if self._linear.roots is None else map(np.multiply, data, self._linear.roots))
        self._steps = Preconditioner(self._acquisition, self._linear.slopes, support)
        estimate = _shared_norm(model, support) if weights is None else self._steps.squared_norm(self._linear.slopes)
        self._progress = _Progress(estimate, estimate)
        self._project = ImageStep(constraints, self._rows, support, start.dtype)
        self._good = start * support
        self._rule = StoppingRule(model.materials, constraints, tolerance, self._good)
        self._restart()
        self._checked_duals = [array.copy() for array in (*self._duals, self._project.duals)]
        self._last_move = np.zeros_like(start[0])  # of the 100 keV image, between the last two checks

    @property
    def iteration(self) -> int:
        return self._progress.iteration

    @property
    def converged(self) -> bool:
        return self._rule.met

    def _restart(self) -> None:
        #: The solution so far.
        self.images, self._x = self._good.copy(), self._good.copy()
        self._residuals = self._linear.residuals(self._acquisition.paths(self._x))
        self._project.duals[...] = 0
        self._duals = [np.zeros_like(residual) for residual in self._residuals]
        self._duals = [self._dual_step(n, residual) for n, residual in enumerate(self._residuals)]
        rounding = 1e-3 * math.sqrt(sum(residual.size for residual in self._residuals))  # an empty scan has only that
        self._progress.start_misfit = max(norm(self._residuals), self._size, rounding)

    def _dual_step(self, channel: int, residual: np.ndarray) -> np.ndarray:
        """p̃ - p."""
        ramp, dual = self._progress.rho * self._steps.ramps[channel], self._duals[channel]
        if self._progress.exact:
            return self._steps.filter(channel, residual - dual, ramp / (1 + ramp))
        damping = min(max(6 / (self.iteration + 1), 0.03), 1.0)
        return self._steps.filter(channel, residual, ramp / (1 + damping)) - damping / (1 + damping) * dual

    @np.errstate(over="ignore", invalid="ignore")
    def step(self) -> None:
        progress = self._progress
        progress.iteration += 1
        # The first iterates are too far off to linearise at.
        ends_round = progress.iteration % _ROUND == 0 and progress.iteration >= FIRST_CHECK
        # A round's last step is not relaxed, so that x is the point whose paths are known.
        relaxation = 1.0 if ends_round or progress.retreats else _RELAXATION
        metric = self._steps.whitening / (progress.rho * _MARGIN * progress.norm)
        descent = mix(metric, self._acquisition.backproject(self._linear.slopes, self._duals))
        self.images = self._project(self._x - descent, metric)
        paths = self._acquisition.paths(self.images)
        residuals = self._linear.residuals(paths)
        misfit = norm(residuals)
        if not misfit <= (3.0 if progress.iteration < FIRST_CHECK else 1.5) * progress.start_misfit:
            self._retreat()
            return
        move = self.images - self._x
        changes = [new - old for new, old in zip(residuals, self._residuals, strict=True)]
        if misfit > 1.1 * progress.recent_misfit or progress.iteration % (2 * _ROUND) == 2:
            self._check_step_length(move, changes)
        progress.recent_misfit = misfit
        self._x += relaxation * move
        for n, (ahead, change) in enumerate(zip(residuals, changes, strict=True)):
            ahead += change
            self._duals[n] += relaxation * self._dual_step(n, ahead)
            self._residuals[n] += relaxation * change
        if ends_round:
            del residuals, changes
            self._end_round(paths)

    def _check_step_length(self, move: np.ndarray, changes: list[np.ndarray]) -> None:
        """Any mode for which the step is too long soon rules the move, so this is a free power iteration."""
        if norm([move]) > 1000 * np.finfo(move.dtype).eps * norm([self.images]):
            gain = self._steps.data_energy(changes) / self._steps.image_energy(move)
            self._progress.norm = max(self._progress.norm, gain)

    def _end_round(self, paths: list[np.ndarray]) -> None:
        progress = self._progress
        self._linear.update(paths, progress.share)
        self._steps.rescale(self._linear.slopes)
        self._residuals = self._linear.residuals(paths)
        progress.recent_misfit = misfit = norm(self._residuals)
        if misfit < progress.best_misfit:
            progress.best_misfit, self._good = misfit, self.images
        if any(self._chosen) and progress.iteration % (2 * _ROUND) == 0:
            bounded = np.c_[[constraint.gamma != math.inf for constraint in self._constraints]]
            self._project.penalties[self._chosen] = noise_penalties(
                self._acquisition,
                self._linear.slopes,
                self._residuals,
                self._rows * bounded,
                self._steps.whitening,
                self._support,
                self._linear.water,
            )[self._chosen]
        if progress.iteration >= self._rule.due:
            self._check(misfit)

    def _check(self, misfit: float) -> None:
        progress, rule = self._progress, self._rule
        move, last_change = self.images - rule.images, rule.change
        rule.check(progress.iteration, self.images)
        if progress.exact:
            self._balance(self._steps.image_energy(move))
            if progress.norm > 2 * progress.estimate and not progress.retreats:  # perhaps only a passing tangent
                progress.norm = progress.estimate = self._steps.squared_norm(self._linear.slopes)
            # Where the model fits badly, tangents chase each other and the image swings to and fro.
            seen = mix(attenuations(self._model.materials, PAPER_ENERGY)[None], move)[0]
            if dot(seen, self._last_move) < 0 and rule.change > 0.7 * last_change:
                progress.share = max(progress.share / 2, 0.03)
            self._last_move[...] = seen
        elif rule.met or misfit > _STALL * progress.last_misfit or (any(self._chosen) and last_change < math.inf):
            progress.exact, progress.share = True, 0.3
            rule.met = False
        progress.last_misfit = misfit
        for kept, dual in zip(self._checked_duals, (*self._duals, self._project.duals), strict=True):
            kept[...] = dual
        if self._history is not None:
            self._history._record(
                iteration=progress.iteration,
                change=rule.change,
                D_g=ratio(misfit**2 / 2, self._size),
                **({"D_TV": max(map(abs, rule.excess))} if rule.excess else {}),
                **self._history._truth_error(self._model.domain, self.images),
            )

    def _balance(self, moved: float) -> None:
        """Move ρ halfway to the ratio of the dual to the primal distance covered, as the PDLP solver does."""
        progress = self._progress
        scale = _MARGIN * progress.norm
        *data, image = (
            now - then for now, then in zip((*self._duals, self._project.duals), self._checked_duals, strict=True)
        )
        # The data's duals also drift towards the part of the residual that no image explains, which needs no haste.
        dual = min(self._steps.dual_energy(data), _DATA_RHO**2 * moved * scale)
        dual += self._project.dual_energy(image, self._steps.whitening / scale)
        if moved > 0 and dual > 0:
            progress.rho = float(np.clip(math.sqrt(progress.rho * math.sqrt(dual / (moved * scale))), *_RHO_RANGE))

    def _retreat(self) -> None:
        """Go back to the best images so far, with shorter steps and no over-relaxation."""
        progress = self._progress
        progress.retreats += 1
        if progress.retreats > _RETREATS:
            raise DivergenceError(
                f"the solver diverged at iteration {self.iteration}, also with steps {3**_RETREATS} times "
                "shorter. Either a channel's own projector has a wrong adjoint, or the model is far from "
                "fitting the data: check the spectra, the units and the kind of data"
            )
        progress.norm *= 3
        progress.share /= 2
        self._restart()

    def bounds(self) -> tuple[Constraint, ...]:
        """The constraints, each chosen bound being the total variation at which its image arrived."""
        tiny = float(np.finfo(np.float32).tiny)
        return tuple(
            dataclasses.replace(constraint, gamma=constraint.gamma or max(total_variation(image), tiny))
            for constraint, image in zip(self._constraints, mix(self._rows, self.images), strict=True)
        )

    def _arrays(self) -> list[np.ndarray]:
        project, linear = self._project, self._linear
        lists = self._residuals, self._duals, self._checked_duals, linear.slopes, linear.targets
        return [
            self.images,
            self._x,
            self._good,
            project.duals,
            project.penalties,
            *(a for part in lists for a in part),
            self._last_move,
        ]

    def state(self) -> dict[str, Any]:
        arrays = {f"array{n}": array for n, array in enumerate(self._arrays())}
        return dataclasses.asdict(self._progress) | self._rule.state() | arrays

    def restore(self, state: dict[str, Any]) -> None:
        self._progress = _Progress(**{field.name: state[field.name].item() for field in dataclasses.fields(_Progress)})
        self._rule.restore(state)
        for n, array in enumerate(self._arrays()):
            array[...] = state[f"array{n}"]
        self._steps.rescale(self._linear.slopes)


def _shared_norm(model: SpectralModel, support: np.ndarray) -> float:
    """The squared norm for the model's slopes in air.

    T and D take out most of what depends on the object, so all slices and all values of γ start from this
    one estimate. Weights do change it, and get an estimate of their own.
    """
    key = hashlib.sha256(support.tobytes()).digest()
    if key not in forward_of(model).norms:
        slopes = forward_of(model).slopes_at_zero
        forward_of(model).norms[key] = Preconditioner(forward_of(model).acquisition, slopes, support).squared_norm(
            slopes
        )
    return forward_of(model).norms[key]
